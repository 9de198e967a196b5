//! When an entry is next to be refreshed. This follows from its record and its inputs alone, so it is the same
//! after a restart and on every daemon of a fleet.

use std::time::Duration;

use crate::config::{Dependency, EntrySpec};
use crate::engine::timetable::message::Demand;
use crate::engine::timetable::parts::Entry;
use crate::engine::timetable::state::State;
use crate::policy::{Due, LastAttempt, Life, Mode, Moment, Now, Schedule, Severity};
use crate::store::{Kind, Used};

/// The cron scheduler ticks twice a second. A firing that has not come this long after its time is made up.
pub const CRON_GRACE: Duration = Duration::from_millis(700);

/// What the schedule counts from. A refresh for a list's new items does not put off that of the others.
fn schedule_start(entry: &Entry) -> Option<Moment> {
    let round = entry.progress.round.as_ref().filter(|_| entry.failure().is_none());
    round.map(|round| round.started_at).or(entry.progress.started_at)
}

fn after_success(entry: &Entry, started: Moment, life: Life) -> LastAttempt {
    let timing = &entry.spec().timing;
    match entry.spec().computed {
        None => LastAttempt::Succeeded { started, life },
        Some(_) if timing.every.or(timing.ttl).is_none() => LastAttempt::Computed { started },
        // Its inputs have their own schedules, so only its own `ttl` gives it a window.
        Some(_) => LastAttempt::Succeeded { started, life: Life::new(started, timing.ttl) },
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

    pub fn schedule<'a>(&self, entry: &'a Entry, now: Now) -> Schedule<'a> {
        let (timing, progress, is_paced) =
            (&entry.spec().timing, &entry.progress, self.pacing_of(entry).is_some());
        Schedule { timing, cadence: progress.cadence(), is_paced, draws: progress.draws, now }
    }

    fn due_given(&self, has_newer_inputs: bool, entry: &Entry, now: Now) -> Due {
        let (backoff, asks_again_at) = (entry.backoff_ends(), entry.asks_again_at());
        let is_manual = entry.spec().timing.mode == Mode::Manual && entry.progress.shape.is_some();
        let is_done = entry.cell.kind == Kind::Family || (is_manual && asks_again_at.is_none());
        let needs_person =
            backoff == Some(Moment::NEVER) && !(has_newer_inputs && entry.may_have_new_refresh_token());
        if is_done || needs_person {
            return Due::NEVER;
        }
        let last = match (asks_again_at, backoff, entry.fetched(), schedule_start(entry)) {
            _ if entry.retries_at_once || has_newer_inputs => LastAttempt::Outdated,
            (Some(next_at), ..) => LastAttempt::NotYet { next_at },
            (_, Some(retry_at), _, started) => LastAttempt::Failed {
                started: started.unwrap_or(retry_at),
                retry_at,
                risks_lockout: entry.failure().is_some_and(|it| it.severity == Severity::RisksLockout),
            },
            (.., Some(value), Some(started)) => after_success(entry, started, value.life),
            _ => LastAttempt::Outdated,
        };
        self.schedule(entry, now).due(last, self.not_before(entry))
    }

    pub fn is_due(&self, entry: &Entry) -> bool {
        self.due(entry, self.now).at <= self.now.at
    }

    /// Whether a refresh of a list is for all its items: because their time has come, or a caller asks for that.
    pub fn starts_round(&self, entry: &Entry, demand: Option<&Demand>, asked_at: Option<Moment>) -> bool {
        let Some(round) = &entry.progress.round else { return true };
        let is_asked_for = match demand {
            None | Some(Demand::Use { .. } | Demand::CatchUp) => false,
            Some(Demand::Read(wants)) => wants.are_any(),
            Some(_) => true,
        };
        // A caller who waits through "not yet" has had its round begun.
        let is_under_way = entry.asks_again_at().is_some() && asked_at <= Some(round.started_at);
        let life = match entry.fetched().filter(|_| entry.failure().is_none()) {
            Some(value) => value.life,
            None => Life::new(round.started_at, entry.progress.reply_lifetime().or(entry.spec().timing.ttl)),
        };
        let last = after_success(entry, round.started_at, life);
        let is_due = self.schedule(entry, self.now).due(last, Moment::default()).at <= self.now.at;
        let is_due = is_due || (entry.retries_at_once && entry.has_new_next_refresh());
        // A list that is longer than a quota would otherwise never get to its end.
        (is_asked_for && !is_under_way) || (is_due && !round.is_cut_short)
    }

    /// The earliest time at which `min_gap`, pauses, a deferral and a quota's reserve allow a fetch, even of an entry that is due.
    pub fn not_before(&self, entry: &Entry) -> Moment {
        let held_until = entry.deferral.as_ref().map(|deferral| deferral.until).unwrap_or_default();
        entry.gap_ends().max(self.paused_until(entry)).max(held_until).max(self.reserve_reached_until(entry))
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
        entry.is_on_read() && !self.waiters.is_watched(&entry.cell.key) && entry.asks_again_at().is_none()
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
