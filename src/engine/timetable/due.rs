//! When an entry is next to be refreshed. This follows from its record and its inputs alone, so it is the same
//! after a restart and on every daemon of a fleet.

use std::time::Duration;

use super::entry::Entry;
use super::state::State;
use crate::policy::{Mode, Moment, Now, Severity};
use crate::store::{Kind, Used};

/// The cron scheduler ticks twice a second. A firing that has not come this long after its time is made up.
pub const CRON_GRACE: Duration = Duration::from_millis(700);

pub struct Due {
    pub at: Moment,
    pub by_cron: bool,
    /// It is due because it has no value, or something has changed, and so cannot be late.
    pub is_at_once: bool,
}

fn next_cron_firing(entry: &Entry, now: Now) -> Moment {
    let risks_lockout = entry.failure().is_some_and(|failure| failure.severity == Severity::RisksLockout);
    match (&entry.spec.timing.cron, entry.progress.started_at) {
        (Some(cron), Some(started)) if !risks_lockout => now.to_steady(cron.next_after(now.to_wall(started))),
        _ => Moment::NEVER,
    }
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
        let (timing, progress, at_once) = (&entry.spec.timing, &entry.progress, Moment::default());
        let is_done =
            entry.cell.kind == Kind::Family || (timing.mode == Mode::Manual && progress.shape.is_some());
        let backoff = entry.backoff_ends();
        let needs_person =
            backoff == Some(Moment::NEVER) && !(has_newer_inputs && entry.may_have_new_refresh_token());
        if is_done || needs_person {
            return Due { at: Moment::NEVER, by_cron: false, is_at_once: false };
        }
        let ordinary = match (backoff, entry.fetched(), progress.started_at) {
            _ if entry.retries_at_once || has_newer_inputs => at_once,
            (Some(retry), ..) => retry,
            (None, Some(value), Some(started)) => timing.next_refresh(started, value.life, progress.draws),
            _ => at_once,
        };
        let by_cron = next_cron_firing(entry, now);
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

    /// The end of whatever keeps even an entry that is due from being fetched.
    pub fn not_before(&self, entry: &Entry) -> Moment {
        let held_until = entry.hold.as_ref().map(|hold| hold.until).unwrap_or_default();
        entry.gap_ends().max(self.paused_until(entry)).max(held_until)
    }

    /// The end of the latest pause that covers `entry`; it may be in the past. Tokens heed only their own.
    pub fn paused_until(&self, entry: &Entry) -> Moment {
        let covering = [entry.progress.account, entry.progress.quota].into_iter().flatten();
        let shared =
            covering.filter(|_| !entry.cell.is_secret()).filter_map(|account| self.pauses.get(&account));
        shared.copied().fold(entry.progress.paused_until, Moment::max)
    }

    /// Whether an input that was missing is there now, or one that it follows has changed.
    pub fn has_newer_inputs(&self, entry: &Entry, now: Moment) -> bool {
        let is_newer = |used: &Used, input: &Entry| match used.value {
            None => input.live(now).is_some(),
            Some(hash) => input.is_followed() && input.fetched().is_some_and(|value| value.hash() != hash),
        };
        entry
            .progress
            .used
            .iter()
            .any(|used| self.entries.get(&used.name).is_some_and(|input| is_newer(used, input)))
    }

    /// Whether it takes a read to refresh the entry just now.
    pub fn waits_for_read(&self, entry: &Entry) -> bool {
        entry.is_on_read() && !self.watchers.contains_key(&entry.cell.key)
    }

    /// When the schedule starts a refresh; `None` if that is not up to it just now. Until `cron_fired`, a cron
    /// time gets some grace.
    pub fn scheduled_start(&self, entry: &Entry, cron_fired: bool) -> Option<Moment> {
        let is_busy = entry.waits_for_lane || self.flights.contains_key(&entry.cell);
        if !self.startup.is_polling || is_busy || self.waits_for_read(entry) {
            return None;
        }
        let due = self.due(entry, self.now);
        let grace = if due.by_cron && !cron_fired { CRON_GRACE } else { Duration::ZERO };
        Some(entry.paced_until.max(due.at + grace))
    }
}
