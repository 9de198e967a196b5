//! A fetch from its launch to its landing. An entry never has two.

use std::time::Duration;

use crate::common::secret::Fingerprint;
use crate::engine::timetable::message::{Action, Cause, Demand, Job, Ticket};
use crate::engine::timetable::parts::{Entry, HostId, Set, Version};
use crate::engine::timetable::state::State;
use crate::store::{Cell, Kind};

/// Frequent polls that have no deadline, or have long missed it, are a backlog, and are started at a steady pace.
/// If they all started at once, they would all fall due at once again. Rarer polls need no pacing, because jitter
/// spreads them, unless all polls together come to `BUSY` a second.
const FREQUENT: Duration = Duration::from_mins(5);
const BUSY: u64 = 1000;
const LONG_MISSED: Duration = Duration::from_secs(1);

impl State {
    /// Does nothing if the entry has a flight.
    pub fn launch(&mut self, cell: &Cell, cause: Cause, host: Option<HostId>) {
        let Some(entry) = self.entries.get(&cell.key) else { return };
        let is_scheduled = matches!(cause, Cause::Schedule { .. });
        if !self.flights.launch(&entry.cell, cause, host) {
            return;
        }
        self.actions.push(Action::Fetch(Ticket {
            cell: entry.cell.clone(),
            record: entry.record_id(),
            is_scheduled,
            spends_refresh_token: entry.spends_refresh_token(),
            is_first: entry.progress.started_at.is_none(),
        }));
    }

    /// After a read has been served, refreshes the `on_read` entries behind it that are due.
    pub fn refresh_if_due(&mut self, cell: &Cell) {
        let Some(entry) = self.entries.get(&cell.key) else { return };
        let read = self.sources_of(entry).into_iter().chain([entry]);
        let due = read.filter(|entry| self.waits_for_read(entry) && self.is_due(entry));
        for cell in due.map(|entry| entry.cell.clone()).collect::<Vec<_>>() {
            self.launch(&cell, Cause::Due, None);
        }
    }

    /// Starts a scheduled fetch if its time has come, or else gives it a place in line.
    pub fn start_if_due(&mut self, cell: &Cell, cron_fired: bool) {
        let (Some(entry), now) = (self.entries.get(&cell.key), self.now.at) else { return };
        let is_idle = entry.idle_at().is_some_and(|at| at <= now) && !self.waiters.is_pinned(&cell.key);
        // A caller who waits through "not yet" starts each request, so that its result is the caller's own.
        let is_up_to_callers = entry.waiting().is_some() && self.waiters.get(&cell.key).is_some();
        if is_idle
            || is_up_to_callers
            || self.scheduled_start(entry, cron_fired).is_none_or(|start| start > now)
        {
            return;
        }
        let due = Some(self.due(entry, self.now)).filter(|due| !due.is_at_once).map(|due| due.at);
        // Tokens go ahead of everything, and there are few of them.
        if cell.is_secret() {
            return self.launch(cell, Cause::Schedule { due }, None);
        }
        let polls_a_second = self.entries.polls_a_second();
        let Some(entry) = self.entries.get_mut(&cell.key) else { return };
        let is_frequent =
            polls_a_second >= BUSY || entry.spec().timing.every.is_some_and(|every| every < FREQUENT);
        let was_paced = entry.paced_until > entry.last_start;
        if is_frequent && due.is_none_or(|due| due + LONG_MISSED < now) && !was_paced {
            let start = self.slots.next_backlog_start(now, polls_a_second);
            if start > now {
                entry.paced_until = start;
                return;
            }
        }
        let host = HostId::of(entry.spec());
        entry.waits_for_slot = !self.slots.enter(host, cell);
        if !entry.waits_for_slot {
            self.launch(cell, Cause::Schedule { due }, Some(host));
        }
    }

    /// `None` if the fetch is no longer needed, as when another daemon has made it meanwhile.
    pub fn begin(&mut self, cell: &Cell) -> Option<Job> {
        let cause = self.flights.get(&cell.key).filter(|flight| !flight.is_abandoned)?.cause.clone();
        let entry =
            self.entries.get(&cell.key).filter(|entry| cause.demand().is_some() || self.is_due(entry))?;
        let heeds_backoff =
            !cause.demand().is_some_and(Demand::is_explicit) && entry.retry_at() > Some(self.now.at);
        let only_follows_inputs = cause.demand().is_none() && self.is_due_only_for_inputs(entry);
        let mut progress = entry.progress.clone();
        progress.round.take_if(|_| self.has_other_principal(entry));
        if progress.cadence().waiting.is_some() && self.has_newer_inputs(entry, self.now.at) {
            progress.update_cadence(|cadence| cadence.waiting = None);
        }
        if let Some((waiting, last_try)) = progress.cadence().waiting.zip(progress.started_at)
            && entry.spec().timing.has_reopened_since(last_try, self.now)
        {
            progress.update_cadence(|cadence| cadence.waiting = Some(waiting.restarted(self.now.at)));
        }
        if cell.kind == Kind::Member {
            progress.has_had_final_reply |=
                self.entries.owner_of(&cell.key).is_some_and(|family| family.progress.has_had_final_reply);
        }
        let asked_at = match &cause {
            Cause::Demand(id, demand) if demand.wants_newer_value() => {
                self.waiters.get(&cell.key).and_then(|waiters| waiters.get(id)).map(|waiter| waiter.asked_at)
            }
            _ => None,
        };
        let job = Job {
            starts_round: self.starts_round(entry, cause.demand(), asked_at),
            feeds_secret: cell.is_secret()
                || self.entries.all_users_of(&cell.key).any(|user| user.cell.is_secret()),
            asked_at,
            heeds_active_hours: entry.spec().timing.active.is_some()
                && !cause.demand().is_some_and(|demand| self.is_for_explicit_refresh(entry, demand)),
            basis: entry.spec().request.pages.as_ref().map(|_| self.basis_of(entry)),
            cell: entry.cell.clone(),
            spec: entry.spec().clone(),
            cause,
            progress,
            previous: entry.fetched(),
            refused: if heeds_backoff { entry.refused_credentials().to_vec() } else { Vec::new() },
            only_follows_inputs,
        };
        self.flights.begin(&cell.key, self.now.at);
        self.entries.note_fetch_start(&cell.key, self.now.at);
        Some(job)
    }

    /// Whether `demand` asks for a refresh as such, or comes from a fetch that does, by way of any number of entries.
    pub fn is_for_explicit_refresh(&self, entry: &Entry, demand: &Demand) -> bool {
        let (mut seen, mut left) = (Set::default(), vec![(entry.cell.clone(), demand)]);
        while let Some((cell, demand)) = left.pop() {
            if demand.is_explicit() {
                return true;
            }
            if matches!(demand, Demand::Use { .. } | Demand::Renewal(_)) && seen.insert(cell.clone()) {
                for user in self.entries.users_and_members(&cell.key) {
                    let demand = self.flights.get(&user.key).and_then(|flight| flight.cause.demand());
                    left.extend(demand.map(|demand| (user, demand)));
                }
            }
        }
        false
    }

    /// See [`Job::basis`].
    fn basis_of(&self, entry: &Entry) -> Fingerprint {
        let inputs = entry.spec().dependencies.iter().filter_map(|used| self.entries.get(&used.name));
        let principals = inputs.filter_map(|input| input.progress.principal);
        let value_as_of = Version::of(&entry.progress).value_as_of.unwrap_or_default().micros().to_string();
        Fingerprint::of(principals.chain([entry.identity]).map(|part| part.to_string()).chain([value_as_of]))
    }

    /// Gives up all that the flight held.
    pub fn land(&mut self, cell: &Cell) {
        let Some(flight) = self.flights.land(cell) else { return };
        if flight.token.is_some() {
            let marked = self.credentials.marked_as_sent();
            for id in marked.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
                self.unmark_if_orphaned(&id, false);
            }
        }
        if let Some(host) = flight.host {
            self.slots.leave(host);
            while let Some(next) = self.slots.next_in_queue(host) {
                if let Some(entry) = self.entries.get_mut(&next.key).filter(|entry| entry.cell.is(&next)) {
                    entry.waits_for_slot = false;
                    self.start_if_due(&next, true);
                }
            }
        }
    }
}
