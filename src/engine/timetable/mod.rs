//! The engine's core: which entries exist, what each waits for, and when it is next due.
//!
//! It is synchronous, and has no clock, task or I/O. Inputs go in, and actions come out for the shell to carry out.
//! `message` defines both. `state` holds the `parts`, and the other folders are its methods, from the lowest level to
//! the highest: `rules`, `topology`, `records`, `writes` and `fetches`. Every input ends with `review`.

mod describe;
mod fetches;
#[cfg(test)]
mod invariants;
mod message;
mod parts;
mod records;
mod review;
mod rules;
mod state;
#[cfg(test)]
mod tests;
mod topology;
mod writes;

use std::sync::Arc;

use rand::rngs::SmallRng;

pub use message::{
    Action, Answer, Cause, CronSchedule, Deferral, Delivery, Demand, FetchResult, Fetched, Input, ItemCount,
    Job, Outcome, Output, Plan, Report, Source, Ticket, WaiterId,
};
pub use parts::{Health, HealthGroup, HealthIndex, hook_of};
pub use records::Unshared;
pub use rules::{Exchange, NoExchange, Refused, fingerprint_of};
pub use topology::Snapshot;

use super::error::EngineError;
use super::status::Status;
use super::write::{Done, Operation};
use crate::common::secret::{Fingerprint, Secret};
use crate::config::EntrySpec;
use crate::policy::{Life, Moment, Now};
use crate::store::{Cell, Key, Memory, Position, Record, RecordId, Stored};
use parts::Replica;
use state::State;

pub struct Timetable(State);

impl Timetable {
    pub fn new(memory: Arc<Memory>, daemon_id: Arc<str>, is_in_fleet: bool, random: SmallRng) -> Self {
        Self(State::new(memory, daemon_id, is_in_fleet, random))
    }

    pub fn handle(&mut self, input: Input<'_>, now: Now, actions: &mut Vec<Action>) {
        self.step(now, actions, |state| match input {
            Input::Configured(config) => state.configure(config),
            Input::ReloadBegan(config) => state.begin_reload(config),
            Input::Edited(edits) => state.apply_edits(edits),
            Input::ReloadEnded(config) => state.end_reload(config),
            Input::Restored(changes) => state.restore(changes),
            Input::RestoreEnded => state.end_restore(),
            Input::PollingStarted => state.start_polling(),
            Input::Woke => state.serve_deadlines(),
            Input::CronFired(cells) => {
                for cell in cells {
                    state.start_if_due(cell, true);
                }
            }
            Input::Wanted { key, waiter, demand } => state.want(key, waiter, demand),
            Input::GaveUp { key, waiter } => state.waiters.remove(key, waiter),
            Input::Read(cell) => {
                state.refresh_if_due(cell);
                state.entries.mark(&cell.key);
            }
            Input::Watched(key) => state.waiters.watch(key),
            Input::Unwatched(key) => state.unwatch(key),
            Input::PauseAsked { key, pause, covered } => state.take_pause(key, pause, covered),
            Input::PauseLifted(covered) => state.lift_pause(covered, Source::Local),
            Input::ForwardPaused { covered, length } | Input::RateSpent { covered, length } => {
                state.merge_pause(covered, now.at + length, Source::Local);
            }
            Input::ForwardWritten { path, kept_for } => state.share_forwarded_write(path, kept_for),
            Input::PathRefused { credential, path } => state.refused_paths.insert(credential, path, now.at),
            Input::PathAccepted(path) => state.refused_paths.remove(path),
            Input::ItemsCounted(cell, count) => state.flights.count_items(&cell.key, count, now.at),
            Input::FetchEnded(cell, ended) => state.end_fetch(cell, *ended),
            Input::Landed(cell) => state.land(cell),
            Input::Written(plan, source) => state.carry_out(plan, source),
            Input::WriteFailed => state.evictable.forget(),
            Input::CredentialChanged(change, source) => {
                state.merge(vec![change], source);
            }
            Input::Joined { records, position, epoch_age } => state.join(records, position, epoch_age),
            Input::FleetChanged(changes, reached) => state.follow(changes, reached),
            Input::Shared(receipt) => state.note_shared(receipt),
            Input::OutputEnded(cell, output, result) => state.end_output(cell, output, result),
            Input::Stopping => {
                state.save_after_clock_step();
                state.save_read_times();
            }
            Input::CountersReset => state.entries.reset_fetch_counts(),
        });
    }

    /// The flight is about to fetch. `None` if that is no longer needed.
    pub fn begin_fetch(&mut self, cell: &Cell, now: Now, actions: &mut Vec<Action>) -> Option<Job> {
        self.step(now, actions, |state| state.begin(cell))
    }

    /// The flight is about to trade a refresh token of the chain `id`, or else the configured `seed`.
    pub fn begin_exchange(
        &mut self,
        cell: &Cell,
        (id, seed): (&RecordId, Option<Secret>),
        now: Now,
        actions: &mut Vec<Action>,
    ) -> Result<Exchange, NoExchange> {
        self.step(now, actions, |state| state.begin_exchange(cell, id, seed))
    }

    /// Decides each operation in turn. Nothing shows until [`Input::Written`], and no other plan may come between.
    pub fn plan<'a>(
        &mut self,
        operations: impl Iterator<Item = &'a Operation>,
        now: Now,
        actions: &mut Vec<Action>,
    ) -> (Plan, Vec<Result<Done, EngineError>>) {
        self.step(now, actions, |state| state.plan(operations))
    }

    fn step<T>(&mut self, now: Now, actions: &mut Vec<Action>, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut self.0;
        std::mem::swap(&mut state.actions, actions);
        // Cron times, active hours and learnt hours are the wall clock's, so they move when it is set back.
        if std::mem::replace(&mut state.now, now).wall_clock_offset != now.wall_clock_offset {
            state.entries.mark_where(|entry| entry.spec().timing.follows_wall_clock());
        }
        let revision = state.fleet.as_ref().map(Replica::revision);
        let result = change(state);
        state.review_marked();
        state.save_position();
        state.evict_cached_replies_if_over();
        if state.fleet.as_ref().map(Replica::revision) != revision {
            state.actions.push(Action::Share);
        }
        std::mem::swap(&mut state.actions, actions);
        result
    }

    /// When it next needs [`Input::Woke`].
    pub fn next_deadline(&self) -> Moment {
        self.0.deadlines.first().min(self.0.tombstones.first_end())
    }

    /// Whether [`Input::Woke`] would find anything to do: a deadline has come, or the clock has been set back.
    pub fn needs_waking(&self, now: Now) -> bool {
        self.next_deadline() <= now.at || self.0.saved_with_offset != now.wall_clock_offset
    }

    #[cfg(test)]
    pub fn check_invariants(&self) -> Result<(), String> {
        self.0.check_invariants()
    }

    /// Whether each entry's first attempt has ended. Once true, it stays so.
    pub fn is_ready(&self) -> bool {
        self.0.startup.is_ready()
    }

    pub fn spec(&self, name: &str) -> Option<Arc<EntrySpec>> {
        self.0.entries.get(name).map(|entry| entry.spec().clone())
    }

    pub fn health_index(&self) -> &HealthIndex {
        self.0.entries.health()
    }

    pub fn cron_schedules(&self) -> Vec<CronSchedule> {
        self.0.entries.cron_schedules().cloned().collect()
    }

    pub fn on_cron(&self, schedule: &CronSchedule) -> Vec<Cell> {
        self.0.entries.on_cron(schedule)
    }

    pub fn paused_until(&self, covered: Fingerprint) -> Option<Moment> {
        self.0.pauses.get(covered)
    }

    pub fn is_fetching(&self, name: &str) -> bool {
        self.0.entries.get(name).is_some_and(|entry| self.0.flights.contains(&entry.cell.key))
    }

    pub fn may_renew(&self, name: &str, life: Life, refused: Refused<'_>, now: Moment) -> bool {
        self.0.may_renew(name, life, refused, now)
    }

    pub fn max_memory(&self) -> u64 {
        self.0.limits.max_memory
    }

    /// The values of the entries that a computed one uses, or else the name of an entry that it must wait for.
    pub fn inputs_of(
        &self,
        spec: &EntrySpec,
        may_wait_for: impl Fn(&str) -> bool,
    ) -> Result<Vec<Stored>, Key> {
        self.0.inputs_of(spec, may_wait_for)
    }

    pub fn record(&self, id: &RecordId) -> Option<Record> {
        self.0.current_record(id)
    }

    pub fn position(&self) -> Option<Position> {
        self.0.fleet.as_ref()?.position().cloned()
    }

    pub fn unshared(&self) -> Option<Unshared> {
        self.0.unshared()
    }

    pub fn health(&self, cell: &Cell, now: Moment) -> Health {
        self.0.health(cell, now)
    }

    pub fn describe(&self, cell: &Cell, now: Now) -> Status {
        self.0.describe(cell, now)
    }

    pub fn explain_miss(&self, key: &str) -> EngineError {
        self.0.explain_miss(key)
    }

    /// Adds a few more declarations to `snapshot`. Returns `false` once it has them all.
    pub fn extend_snapshot(&self, snapshot: &mut Snapshot) -> bool {
        self.0.extend_snapshot(snapshot)
    }

    pub fn clashes(&self) -> Vec<String> {
        self.0.clashes()
    }
}
