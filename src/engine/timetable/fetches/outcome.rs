//! What the end of a fetch makes of its entry.

use std::time::Duration;

use rand::RngExt;
use thin_vec::ThinVec;

use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::engine::timetable::message::{
    Action, Cause, Deferral, FetchResult, Fetched, Outcome, Report, Source,
};
use crate::engine::timetable::parts::{Attempt, Entry, Map};
use crate::engine::timetable::state::State;
use crate::policy::{Draws, Moment, Severity, Waiting};
use crate::process::Product;
use crate::store::{Cell, Key, LastError, SavedEntry, SavedValue, Used};
use crate::upstream::{PROCESSING_VERSION, Shape};

const MAX_REFUSED: usize = 32;
/// A deferral ends early when the input gets its value, so it need not look again often.
const MIN_DEFERRAL: Duration = Duration::from_secs(1);

/// The outcome of an attempt that has had an answer, or has failed to get one.
enum Reply {
    Value(Fetched),
    NotYet(Waiting),
    Failure(Failure, Option<Fingerprint>),
}

impl State {
    pub fn end_fetch(&mut self, cell: &Cell, mut ended: FetchResult) {
        let Some(flight) = self.flights.end(cell) else { return };
        let (cause, is_abandoned) = (flight.cause.clone(), flight.is_abandoned);
        if let Cause::Demand(id, _) = &cause
            && let Some((_, waiter)) = self.waiters.iter_mut(&cell.key).find(|(waiting, _)| *waiting == id)
        {
            waiter.steps = std::mem::take(&mut ended.steps);
        }
        self.note_refusals(cell, &ended);
        let Some(used) = self.entries.get(&cell.key).map(|entry| self.used_by(entry, ended.inputs.take()))
        else {
            return;
        };
        let Some(entry) = self.entries.get_mut(&cell.key).filter(|entry| entry.cell.is(cell)) else { return };
        entry.progress.account = ended.account.or(entry.progress.account);
        entry.progress.quota = ended.quota;
        if is_abandoned {
            return;
        }
        self.entries.note_attempt(&cell.key);
        let outcome = self.deferred_for_input(cell, std::mem::replace(&mut ended.outcome, Outcome::Skipped));
        let Some(entry) = self.entries.get_mut(&cell.key) else { return };
        let reply = match outcome {
            Outcome::Fetched(fetched) => Reply::Value(fetched),
            Outcome::NotYet(waiting) => Reply::NotYet(waiting),
            Outcome::Failed(failure, refused) => Reply::Failure(failure, refused),
            Outcome::Deferred(deferral) => return entry.deferral = Some(deferral.into()),
            Outcome::Skipped => {
                // The attempt has found that the new inputs give the same credentials that were refused.
                if !entry.refused_credentials().is_empty() {
                    (entry.progress.used, entry.retries_at_once) = (used, false);
                }
                return entry.deferral = None;
            }
        };
        let took = self.now.at.since(ended.started_at);
        entry.fetches = entry.fetches.saturating_add(1);
        entry.recent.push(Attempt { at: ended.started_at, took, ok: !matches!(reply, Reply::Failure(..)) });
        let was_scheduled = matches!(cause, Cause::Schedule { due: Some(_) }) && entry.waiting().is_none();

        let Some(mut saved) = self.after_attempt(cell, &mut ended, used) else { return };
        let outcome = match reply {
            Reply::Value(fetched) => {
                self.succeed(cell, &mut saved, fetched, &ended);
                Some(Ok(()))
            }
            Reply::NotYet(waiting) => {
                saved.progress.update_cadence(|cadence| cadence.waiting = Some(waiting));
                self.actions.push(Action::Report(Report::NotYet { key: cell.clone(), took }));
                None
            }
            Reply::Failure(failure, refused) => {
                self.fail(cell, &mut saved, failure, refused, &ended);
                saved.progress.error.as_ref().map(|error| Err(error.failure.clone()))
            }
        };
        if let Some(entry) = self.entries.get(&cell.key) {
            let pacing = self.next_pacing(entry, &saved.progress, ended.readings, was_scheduled);
            saved.progress.update_cadence(|cadence| cadence.pacing = pacing);
        }
        self.set_entry_state(cell, saved, Source::Local);
        if let Some(outcome) = outcome {
            self.tell_waiters(cell, &cause, ended.started_at, outcome);
        }
        self.trim_if_over();
    }

    /// It is no failure to lack an input that has only said "not yet", or that is outside its `active` hours.
    fn deferred_for_input(&self, cell: &Cell, outcome: Outcome) -> Outcome {
        let Outcome::Failed(Failure { kind: FailureKind::Dependency, .. }, _) = outcome else {
            return outcome;
        };
        let Some(entry) = self.entries.get(&cell.key) else { return outcome };
        let (missing, _) = self.reachable_inputs(entry.spec(), |_, input| input.live(self.now.at).is_none());
        let deferral = missing.into_iter().find_map(|input| {
            let until = input.spec().timing.resumes_at(self.now).or(input.asks_again_at())?;
            let reason = format!("`{}` has no value yet", input.cell.key);
            Some(Deferral { until: until.max(self.now.at + MIN_DEFERRAL), reason })
        });
        deferral.map_or(outcome, Outcome::Deferred)
    }

    /// An attempt that could not gather its inputs is noted with those that are there now.
    fn used_by(&self, entry: &Entry, gathered: Option<Vec<(Key, u64)>>) -> ThinVec<Used> {
        let gathered: Option<Map<Key, u64>> = gathered.map(Map::from_iter);
        let used = |name: &str| {
            let input = self.entries.get(name);
            let value = match &gathered {
                Some(gathered) => gathered.get(name).copied(),
                None => input.and_then(|input| input.live(self.now.at)).map(|value| value.hash()),
            };
            Used { name: name.into(), value, principal: input.and_then(|input| input.progress.principal) }
        };
        entry.spec().dependencies.iter().map(|dependency| used(&dependency.name)).collect()
    }

    /// The entry's record, with what any attempt changes.
    fn after_attempt(
        &mut self,
        cell: &Cell,
        ended: &mut FetchResult,
        used: ThinVec<Used>,
    ) -> Option<SavedEntry> {
        let entry = self.entries.get(&cell.key)?;
        let mut saved = entry.saved();
        let progress = &mut saved.progress;
        progress.round =
            ended.round.take().or(progress.round.take().filter(|_| !self.has_other_principal(entry)));
        // Outcomes are told apart by their start, even within one tick of the clock.
        progress.started_at = Some(ended.started_at).max(progress.started_at.map(Moment::just_after));
        progress.draws = Draws { gap: self.random.random(), window: self.random.random() };
        progress.resent = ended.resent;
        progress.used = used;
        progress.fetched_by = self.fleet.as_ref().map(|_| Box::new(Key::new(&self.daemon_id)));
        Some(saved)
    }

    fn succeed(
        &mut self,
        cell: &Cell,
        SavedEntry { value, progress, .. }: &mut SavedEntry,
        fetched: Fetched,
        ended: &FetchResult,
    ) {
        let Fetched {
            product: Product { content, life, reply_lifetime, notes, next_refresh },
            shape,
            is_final,
            validators,
            principal,
        } = fetched;
        let Some(entry) = self.entries.get(&cell.key) else { return };
        let removed_before = self.tombstones.removed_before(&cell.key, &entry.spec().tags);
        let took = self.now.at.since(ended.started_at);
        self.actions.push(Action::Report(Report::Refreshed {
            key: cell.clone(),
            took,
            has_recovered: progress.failures > 0,
        }));

        let timing = &entry.spec().timing;
        let has_changed = value.as_ref().is_some_and(|old| old.content != content);
        let last_poll = progress.succeeded_at.filter(|_| has_changed && timing.adaptive);
        progress.update_cadence(|cadence| {
            cadence.note_success(timing, next_refresh);
            if let Some(last_poll) = last_poll {
                cadence.note_change(last_poll, ended.started_at, self.now);
            }
        });
        progress.has_had_final_reply |= is_final;

        let unchanged = value.take().filter(|_| !has_changed);
        // A list is as old as its oldest result, which may be older than this change.
        let changed_at = if progress.round.is_some() { self.now.at } else { life.fetched_at };
        *value = Some(SavedValue::new(content, life, unchanged.map_or(changed_at, |old| old.changed_at)));
        progress.succeeded_at = Some(entry.stamp(ended.started_at.max(removed_before.just_after())));
        (progress.failures, progress.error, progress.cleared_at) = (0, None, None);
        progress.reply_lifetime = reply_lifetime.map(Box::new);
        progress.shape = shape.or(progress.shape).or(Some(Shape::Empty));
        progress.validators = validators.map(Box::new);
        progress.principal = principal;
        progress.processing_version = PROCESSING_VERSION;
        if let Some(notes) = notes {
            progress.notes = notes.into();
        }
    }

    fn fail(
        &mut self,
        cell: &Cell,
        saved: &mut SavedEntry,
        mut failure: Failure,
        refused: Option<Fingerprint>,
        ended: &FetchResult,
    ) {
        let progress = &mut saved.progress;
        // An upstream that names a time has said that trying again is worth it.
        if ended.was_asked_to_pause && failure.severity == Severity::Lasting {
            failure.severity = Severity::Passing;
        }
        if let Some((waiting, entry)) = progress.cadence().waiting.zip(self.entries.get(&cell.key)) {
            let waiting = waiting.after_failure(&entry.spec().timing, self.now.at);
            let is_same_request = !self.has_newer_inputs(entry, self.now.at);
            progress.update_cadence(|cadence| cadence.waiting = waiting.filter(|_| is_same_request));
        }
        let last = progress.error.take();
        // Daemons of a fleet may each have other wrong credentials, which must not count as new to each other.
        let mut all_refused =
            last.as_ref().filter(|_| refused.is_some()).map(|last| last.refused.clone()).unwrap_or_default();
        let new = refused.filter(|credentials| !all_refused.contains(credentials));
        all_refused.extend(new);
        all_refused.drain(..all_refused.len().saturating_sub(MAX_REFUSED));
        // New credentials start their own count, since the wait protects the account from repeats.
        progress.failures = if new.is_some() { 1 } else { progress.failures.saturating_add(1) };
        self.actions.push(Action::Report(Report::Failed {
            key: cell.clone(),
            took: self.now.at.since(ended.started_at),
            is_news: last.is_none_or(|last| last.failure != failure),
            failure: failure.clone(),
            failures: progress.failures,
        }));
        progress.error = Some(LastError { failure, at: self.now.at, refused: all_refused }.into());
    }

    fn tell_waiters(&mut self, cell: &Cell, cause: &Cause, started_at: Moment, outcome: Result<(), Failure>) {
        for (id, waiter) in self.waiters.iter_mut(&cell.key) {
            let counts = if waiter.demand.needs_own_fetch() {
                matches!(cause, Cause::Demand(by, _) if by == id)
            } else {
                // A caller who asks for a refresh may know of a change that an earlier fetch has missed.
                !waiter.demand.is_explicit() || started_at >= waiter.asked_at
            };
            if counts {
                waiter.outcome.get_or_insert_with(|| outcome.clone());
            }
        }
    }
}
