//! When an entry is next to be refreshed. This follows from its record and its inputs alone, so it is the same
//! after a restart and on every daemon of a fleet.

use std::time::Duration;

use crate::config::{Dependency, EntrySpec};
use crate::engine::timetable::message::Demand;
use crate::engine::timetable::parts::Entry;
use crate::engine::timetable::state::State;
use crate::policy::{Life, Mode, Moment, Now, Severity};
use crate::store::{Kind, Used};

/// The cron scheduler ticks twice a second. A firing that has not come this long after its time is made up.
pub const CRON_GRACE: Duration = Duration::from_millis(700);

pub struct Due {
    pub at: Moment,
    pub by_cron: bool,
    /// It is due because it has no value, or something has changed, and so cannot be late.
    pub is_at_once: bool,
}

/// What the schedule counts from. A refresh for a list's new items does not put off that of the others.
fn schedule_start(entry: &Entry) -> Option<Moment> {
    let round = entry.progress.round.as_ref().filter(|_| entry.failure().is_none());
    round.map(|round| round.started_at).or(entry.progress.started_at)
}

fn next_cron_firing(entry: &Entry, after: Option<Moment>, now: Now) -> Moment {
    let risks_lockout = entry.failure().is_some_and(|failure| failure.severity == Severity::RisksLockout);
    match (&entry.spec().timing.cron, after) {
        (Some(cron), Some(started)) if !risks_lockout => now.to_steady(cron.next_after(now.to_wall(started))),
        _ => Moment::NEVER,
    }
}

fn next_refresh(entry: &Entry, started: Moment, life: Life) -> Moment {
    let (timing, draws) = (&entry.spec().timing, entry.progress.draws);
    match entry.spec().computed {
        None => timing.next_refresh(started, life, draws),
        // Its inputs have their own schedules.
        Some(_) if timing.every.or(timing.ttl).is_none() => Moment::NEVER,
        Some(_) => timing.next_refresh(started, Life::new(started, timing.ttl), draws),
    }
}

/// Whether a change of `input` makes `user` due. For a computed value or a list of items, even a secret's does.
pub fn follows(user: &EntrySpec, input: &Entry) -> bool {
    let gives_items = |used: &Dependency| used.as_items && used.name == input.spec().name;
    input.is_followed() || user.computed.is_some() || user.dependencies.iter().any(gives_items)
}

impl State {
    pub fn due(&self, entry: &Entry, now: Now) -> Due {
        self.due_given(self.has_newer_inputs(entry, now.at), entry, now)
    }

    /// Whether it would not be due if its inputs had stayed as they were.
    pub fn is_due_only_for_inputs(&self, entry: &Entry) -> bool {
        self.has_newer_inputs(entry, self.now.at) && self.due_given(false, entry, self.now).at > self.now.at
    }

    fn due_given(&self, has_newer_inputs: bool, entry: &Entry, now: Now) -> Due {
        let (timing, progress, at_once) = (&entry.spec().timing, &entry.progress, Moment::default());
        let is_done =
            entry.cell.kind == Kind::Family || (timing.mode == Mode::Manual && progress.shape.is_some());
        let backoff = entry.backoff_ends();
        let needs_person =
            backoff == Some(Moment::NEVER) && !(has_newer_inputs && entry.may_have_new_refresh_token());
        if is_done || needs_person {
            return Due { at: Moment::NEVER, by_cron: false, is_at_once: false };
        }
        let ordinary = match (backoff, entry.fetched(), schedule_start(entry)) {
            _ if entry.retries_at_once || has_newer_inputs => at_once,
            (Some(retry), ..) => retry,
            (None, Some(value), Some(started)) => next_refresh(entry, started, value.life),
            _ => at_once,
        };
        let by_cron = next_cron_firing(entry, schedule_start(entry), now);
        let earliest = self.not_before(entry);
        Due {
            at: ordinary.min(by_cron).max(earliest),
            by_cron: by_cron < ordinary && by_cron >= earliest,
            is_at_once: ordinary == at_once,
        }
    }

    pub fn is_due(&self, entry: &Entry) -> bool {
        self.due(entry, self.now).at <= self.now.at
    }

    /// Whether a refresh of a list is for all its items: because their time has come, or a caller asks for that.
    pub fn starts_round(&self, entry: &Entry, demand: Option<&Demand>) -> bool {
        let Some(round) = &entry.progress.round else { return true };
        let is_asked_for = match demand {
            None | Some(Demand::Use { .. } | Demand::CatchUp) => false,
            Some(Demand::Read(wants)) => wants.are_any(),
            Some(_) => true,
        };
        let life = match entry.fetched().filter(|_| entry.failure().is_none()) {
            Some(value) => value.life,
            None => Life::new(round.started_at, entry.progress.reply_lifetime().or(entry.spec().timing.ttl)),
        };
        let by_cron = next_cron_firing(entry, Some(round.started_at), self.now);
        let is_due = next_refresh(entry, round.started_at, life).min(by_cron) <= self.now.at;
        // A list that is longer than a quota would otherwise never get to its end.
        is_asked_for || (is_due && !round.is_cut_short)
    }

    /// The earliest time at which `min_gap`, pauses and a deferral allow a fetch, even of an entry that is due.
    pub fn not_before(&self, entry: &Entry) -> Moment {
        let held_until = entry.deferral.as_ref().map(|deferral| deferral.until).unwrap_or_default();
        entry.gap_ends().max(self.paused_until(entry)).max(held_until)
    }

    /// The end of the latest pause that covers `entry`; it may be in the past. Tokens heed only their own.
    pub fn paused_until(&self, entry: &Entry) -> Moment {
        let covering = [entry.progress.account, entry.progress.quota].into_iter().flatten();
        let shared =
            covering.filter(|_| !entry.cell.is_secret()).filter_map(|account| self.pauses.get(account));
        shared.fold(entry.progress.paused_until, Moment::max)
    }

    /// Whether an input that was missing is there now, or one that it follows has changed.
    pub fn has_newer_inputs(&self, entry: &Entry, now: Moment) -> bool {
        let is_newer = |used: &Used, input: &Entry| match used.value {
            None => input.live(now).is_some(),
            Some(hash) => {
                follows(entry.spec(), input) && input.fetched().is_some_and(|value| value.hash() != hash)
            }
        };
        entry
            .progress
            .used
            .iter()
            .any(|used| self.entries.get(&used.name).is_some_and(|input| is_newer(used, input)))
    }

    /// Whether it takes a read to refresh the entry just now.
    pub fn waits_for_read(&self, entry: &Entry) -> bool {
        entry.is_on_read() && !self.waiters.is_watched(&entry.cell.key)
    }

    /// When the schedule starts a refresh; `None` if that is not up to it just now. Until `cron_fired`, a cron
    /// time gets some grace.
    pub fn scheduled_start(&self, entry: &Entry, cron_fired: bool) -> Option<Moment> {
        let is_busy = entry.waits_for_slot || self.flights.contains(&entry.cell.key);
        if !self.startup.is_polling() || is_busy || self.waits_for_read(entry) {
            return None;
        }
        let due = self.due(entry, self.now);
        let grace = if due.by_cron && !cron_fired { CRON_GRACE } else { Duration::ZERO };
        Some(entry.paced_until.max(due.at + grace))
    }
}
