//! Callers who want a value or a refresh: they join the fetch in flight, wait out `min_gap`, or are turned away.

use std::time::Duration;

use crate::common::text;
use crate::engine::error::EngineError;
use crate::engine::read::Served;
use crate::engine::timetable::message::{Action, Answer, Cause, Demand, WaiterId};
use crate::engine::timetable::parts::{Entry, Waiter, WaiterQueue};
use crate::engine::timetable::state::State;
use crate::policy::{Moment, NotYet};
use crate::store::{Cell, Kind};

/// Lets a fetch that fails at its `timeout` tell its waiters why.
const GRACE: Duration = Duration::from_millis(250);

type Reply = Result<Option<Served>, EngineError>;

enum Next {
    Answer(Reply),
    Launch,
    Wait,
}

impl State {
    pub fn want(&mut self, key: &str, id: WaiterId, demand: Demand) {
        if matches!(demand, Demand::Refresh { force: true })
            && let Some(entry) = self.entries.get_mut(key)
        {
            (entry.progress.paused_until, entry.deferral) = (Moment::default(), None);
        } else if matches!(demand, Demand::Login(_))
            && let Some(entry) = self.entries.get(key)
        {
            self.abandon_flight(&entry.cell.clone());
        }
        let waiter = Waiter { demand, asked_at: self.now.at, outcome: None, steps: Vec::new() };
        if let Some(waiter) = self.serve(key, id, waiter) {
            // A later waiter has a later deadline, unless the progress of a list or a `repeat` extends those of
            // earlier waiters. During "not yet", a refresh can also start sooner than they can.
            let first = self.waiters.get(key).and_then(|waiters| waiters.values().next());
            let has_refresh = first.into_iter().chain([&waiter]).any(|waiter| waiter.demand.is_explicit());
            let is_waiting = || self.entries.get(key).is_some_and(|entry| entry.waiting().is_some());
            let may_time_out_first = self.last_advance(key).is_some() || (has_refresh && is_waiting());
            self.waiters.insert(key, id, waiter, may_time_out_first);
        }
    }

    /// When a list that is being fetched last got further.
    fn last_advance(&self, key: &str) -> Option<Moment> {
        self.flights.get(key)?.items.map(|(_, at)| at)
    }

    /// When the waiter times out. While the items of a list keep coming, only reads and renewals time out.
    /// A trial stays until `repeat` has ended.
    fn deadline(&self, entry: &Entry, waiter: &Waiter) -> Moment {
        let stays =
            waiter.demand.is_explicit() || matches!(waiter.demand, Demand::Use { .. } | Demand::CatchUp);
        let advance = self.last_advance(&entry.cell.key).filter(|_| stays);
        let is_trial = matches!(waiter.demand, Demand::Trial);
        let repeat = entry.waiting().filter(|waiting| {
            is_trial
                && entry.spec().timing.repeat.is_some()
                && matches!(waiting.reason, NotYet::Unfinished | NotYet::Accepted)
        });
        let advance = advance.max(repeat.and_then(|waiting| waiting.next_at));
        waiter.asked_at.max(advance.unwrap_or_default()) + entry.spec().request.timeout + GRACE
    }

    pub fn unwatch(&mut self, key: &str) {
        self.waiters.unwatch(key);
        if !self.waiters.is_watched(key)
            && let Some(entry) = self.entries.get(key)
        {
            entry.cell.touch(self.now.at);
        }
    }

    pub fn serve_waiters(&mut self, key: &str) {
        let Some((key, waiters)) = self.waiters.take(key) else { return };
        let left = waiters.into_iter().filter_map(|(id, waiter)| Some((id, self.serve(&key, id, waiter)?)));
        let left: WaiterQueue = left.collect();
        self.waiters.put_back(key, left);
    }

    /// When the entry's waiters must next be looked at, if nothing happens before.
    pub fn waiters_deadline(&self, entry: &Entry) -> Moment {
        let Some(waiters) = self.waiters.get(&entry.cell.key) else { return Moment::NEVER };
        let is_staggered = self.last_advance(&entry.cell.key).is_some() || entry.waiting().is_some();
        let is_in_flight = self.flights.contains(&entry.cell.key);
        let next_look = |waiter| {
            let start =
                (!is_in_flight).then(|| self.asks_again_for(entry, waiter).unwrap_or(entry.gap_ends()));
            self.deadline(entry, waiter).min(start.unwrap_or(Moment::NEVER))
        };
        let may_be_first = if is_staggered { waiters.len() } else { 1 };
        waiters.values().take(may_be_first).map(next_look).min().unwrap_or(Moment::NEVER)
    }

    /// When the request is made again after "not yet". `None` if this caller need not wait for that.
    fn asks_again_for(&self, entry: &Entry, waiter: &Waiter) -> Option<Moment> {
        let waiting = entry.waiting().filter(|_| !self.has_newer_inputs(entry, self.now.at))?;
        let is_forced = matches!(waiter.demand, Demand::Refresh { force: true });
        let is_new_refresh = waiter.demand.is_explicit() && entry.progress.started_at < Some(waiter.asked_at);
        if is_new_refresh && (is_forced || !waiting.is_retry_after) {
            return None;
        }
        Some(waiting.next_at?.max(entry.gap_ends()).max(self.paused_until(entry)))
    }

    /// Gives the waiter back if it has to wait.
    fn serve(&mut self, key: &str, id: WaiterId, waiter: Waiter) -> Option<Waiter> {
        let found = match waiter.demand {
            Demand::Use { .. } | Demand::CatchUp | Demand::Renewal(_) => self
                .memory
                .get(key)
                .filter(|cell| cell.kind == Kind::Entry)
                .ok_or_else(|| EngineError::unknown(key)),
            _ => self.find_or_add(key),
        };
        let result = match found.map(|cell| (self.next_for(&cell, &waiter), cell)) {
            Err(error) => Err(error),
            Ok((Next::Wait, _)) => return Some(waiter),
            Ok((Next::Launch, cell)) => {
                self.launch(&cell, Cause::Demand(id, waiter.demand.clone()), None);
                return Some(Waiter { outcome: None, ..waiter });
            }
            Ok((Next::Answer(result), cell)) => {
                if matches!(waiter.demand, Demand::Read(_) | Demand::Use { counts_as_read: true }) {
                    self.count_as_read(&cell, result.is_ok() && waiter.outcome.is_none());
                }
                result
            }
        };
        self.actions.push(Action::Answer(id, Answer { result, steps: waiter.steps }));
        None
    }

    fn count_as_read(&mut self, cell: &Cell, may_be_due: bool) {
        if cell.kind != Kind::Plain {
            cell.touch(self.now.at);
        }
        if may_be_due {
            self.refresh_if_due(cell);
        }
    }

    fn next_for(&self, cell: &Cell, waiter: &Waiter) -> Next {
        let Some(entry) = self.entries.get(&cell.key) else {
            return Next::Answer(self.plain_reply(cell, waiter));
        };
        let is_late = self.deadline(entry, waiter) <= self.now.at;
        let flight = self.flights.get(&cell.key);
        if let Some(outcome) = waiter.outcome.as_ref().filter(|_| waiter.demand.is_explicit()) {
            // The answer waits until the fleet has the result, and the lease is free for the caller's next step.
            if flight.is_some_and(|flight| flight.has_ended) && !is_late {
                return Next::Wait;
            }
            let served = || Served::from(cell, self.now.at);
            return Next::Answer(outcome.clone().map(|()| served()).map_err(EngineError::Failed));
        }
        if let Some(served) = self.acceptable_value(entry, waiter) {
            return Next::Answer(Ok(Some(served)));
        }
        let next = match &waiter.outcome {
            Some(Err(_)) => Err(self.unavailable(entry, format!("`{}` could not be fetched", cell.key))),
            Some(Ok(())) if entry.fetched().is_some() => {
                Err(EngineError::unmet(&cell.key, Some(entry.gap_ends().since(self.now.at))))
            }
            _ if is_late => {
                let reason =
                    format!("`{}` was not fetched within its `timeout`; the fetch goes on", cell.key);
                Err(EngineError::unavailable(reason, Duration::from_secs(1)))
            }
            _ if flight.is_some() => Ok(Next::Wait),
            _ => self.check_may_fetch(entry, waiter),
        };
        next.unwrap_or_else(|refusal| Next::Answer(self.fallback(entry, waiter).map(Some).ok_or(refusal)))
    }

    fn plain_reply(&self, cell: &Cell, waiter: &Waiter) -> Reply {
        let key = &cell.key;
        let Demand::Read(wants) = &waiter.demand else {
            return Err(EngineError::Conflict(format!(
                "`{key}` is a stored value, with no request to refresh it by"
            )));
        };
        let served = Served::from(cell, self.now.at).ok_or_else(|| EngineError::unknown(key))?;
        if wants.are_met_by(&served, waiter.asked_at) {
            Ok(Some(served))
        } else {
            Err(EngineError::unmet(key, None))
        }
    }

    fn acceptable_value(&self, entry: &Entry, waiter: &Waiter) -> Option<Served> {
        let served = Served::from(&entry.cell, self.now.at)?;
        let is_good = match &waiter.demand {
            Demand::Read(wants) => wants.are_met_by(&served, waiter.asked_at),
            Demand::Use { counts_as_read } => {
                let will_change = *counts_as_read && self.is_about_to_change(entry, waiter);
                entry.live(self.now.at).is_some() && !will_change && !self.awaits_computation(entry, waiter)
            }
            Demand::CatchUp => !self.has_newer_inputs(entry, self.now.at),
            // Its life is that of its oldest input, which need not be the one that was renewed.
            Demand::Renewal(_) if entry.spec().computed.is_some() && waiter.outcome == Some(Ok(())) => true,
            Demand::Renewal(refused) => entry.fetched().is_some_and(|value| value.life != *refused),
            Demand::Refresh { .. } | Demand::Trial | Demand::Login(_) => false,
        };
        is_good.then_some(served)
    }

    /// A use that counts as a read refreshes an `on_read` input that is due. The user waits for that: if it went
    /// ahead with the old value, the new one would make it due again.
    fn is_about_to_change(&self, input: &Entry, waiter: &Waiter) -> bool {
        let is_refreshing = self.flights.get(&input.cell.key).is_some_and(|flight| !flight.has_ended);
        let matters = self.waits_for_read(input) && !input.cell.is_secret() && waiter.outcome.is_none();
        matters && (is_refreshing || self.is_due(input))
    }

    /// A header that is computed from a token must not be sent with the token that has just been replaced.
    fn awaits_computation(&self, input: &Entry, waiter: &Waiter) -> bool {
        input.spec().computed.is_some()
            && waiter.outcome.is_none()
            && self.has_newer_inputs(input, self.now.at)
    }

    /// A request may use a stale value that readers are still served, unless that value is a credential.
    fn fallback(&self, entry: &Entry, waiter: &Waiter) -> Option<Served> {
        let is_allowed = matches!(waiter.demand, Demand::Use { .. }) && !entry.cell.is_secret();
        Served::from(&entry.cell, self.now.at).filter(|_| is_allowed)
    }

    /// Whether a fetch may start for this caller, who may have to wait for `min_gap` first.
    fn check_may_fetch(&self, entry: &Entry, waiter: &Waiter) -> Result<Next, EngineError> {
        let (key, now, demand) = (&entry.cell.key, self.now.at, &waiter.demand);
        if matches!(demand, Demand::Login(_)) {
            return Ok(Next::Launch);
        }
        if let Err(refusal) = self.check_may_spend(entry)
            && !self.is_for_explicit_refresh(entry, demand)
        {
            return Err(refusal);
        }
        if let Some((waiting, at)) = entry.waiting().zip(self.asks_again_for(entry, waiter))
            && at > now
        {
            let stays = at < self.deadline(entry, waiter) && self.fallback(entry, waiter).is_none();
            let reason = format!("`{key}` is waiting: {}", waiting.reason);
            return if stays { Ok(Next::Wait) } else { Err(EngineError::unavailable(reason, at.since(now))) };
        }
        let is_forced = matches!(demand, Demand::Refresh { force: true });
        let pause = self.paused_until(entry).since(now);
        if !pause.is_zero() && !is_forced {
            let left = text::duration(pause);
            let reason = format!(
                "the upstream of `{key}` asked for a pause, which has {left} left; `freshd refresh {key} --force` ends it"
            );
            return Err(self.unavailable(entry, reason));
        }
        if let Some(deferral) = entry.deferral.as_ref().filter(|deferral| deferral.until > now) {
            return Err(EngineError::unavailable(
                format!("`{key}` is waiting: {}", deferral.reason),
                deferral.until.since(now),
            ));
        }
        match (entry.backoff_ends(), entry.failure()) {
            (Some(end), _) if end > now && !demand.is_explicit() => {
                return Err(self.unavailable(entry, format!("`{key}` could not be fetched")));
            }
            (Some(Moment::NEVER), Some(failure)) if !is_forced && !entry.may_have_new_refresh_token() => {
                return Err(EngineError::Failed(failure.clone()));
            }
            _ => {}
        }
        let gap_ends = entry.gap_ends();
        if gap_ends <= now || matches!(demand, Demand::Renewal(_)) {
            Ok(Next::Launch)
        } else if gap_ends < self.deadline(entry, waiter) {
            Ok(Next::Wait)
        } else {
            let reason = format!("`{key}` cannot be fetched again until its `min_gap` has passed");
            Err(EngineError::unavailable(reason, gap_ends.since(now)))
        }
    }

    /// Fails outside the `active` hours, and where only a quota's reserve is left.
    fn check_may_spend(&self, entry: &Entry) -> Result<(), EngineError> {
        let (key, now) = (&entry.cell.key, self.now.at);
        let reset = self.reserve_reached_until(entry).max(self.family_reserve_reached_until(entry));
        let (why, until) = match (entry.spec().timing.resumes_at(self.now), reset) {
            (Some(start), _) => ("is outside its `active` hours", start),
            (None, reset) if reset > now && self.paused_until(entry) <= now => {
                ("has only the reserve of its quota left", reset)
            }
            _ => return Ok(()),
        };
        let left = until.since(now);
        let reason =
            format!("`{key}` {why} for {}; `freshd refresh {key}` fetches it anyway", text::duration(left));
        Err(EngineError::unavailable(reason, left))
    }

    fn unavailable(&self, entry: &Entry, reason: String) -> EngineError {
        let free_at = entry.retry_at().unwrap_or_default().max(self.not_before(entry));
        let retry_after = free_at.finite().map_or(Duration::from_secs(60), |at| at.since(self.now.at));
        EngineError::Unavailable { reason, cause: entry.failure().cloned(), retry_after: Some(retry_after) }
    }
}
