//! What the end of a fetch makes of its entry.

use rand::RngExt;
use thin_vec::ThinVec;

use crate::common::failure::Failure;
use crate::common::secret::Fingerprint;
use crate::engine::timetable::message::{Action, Cause, FetchResult, Fetched, Outcome, Report, Source};
use crate::engine::timetable::parts::{Attempt, Entry, Map};
use crate::engine::timetable::state::State;
use crate::policy::{Draws, Moment, Severity};
use crate::process::Product;
use crate::store::{Cell, Key, LastError, SavedEntry, SavedValue, Used};
use crate::upstream::{PROCESSING_VERSION, Shape};

const MAX_REFUSED: usize = 32;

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
        let Some(entry) = self.entries.get_mut(&cell.key) else { return };
        let result = match std::mem::replace(&mut ended.outcome, Outcome::Skipped) {
            Outcome::Fetched(fetched) => Ok(fetched),
            Outcome::Failed(failure, refused) => Err((failure, refused)),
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
        entry.recent.push(Attempt { at: ended.started_at, took, ok: result.is_ok() });

        let Some(mut saved) = self.after_attempt(cell, &mut ended, used) else { return };
        match result {
            Ok(fetched) => self.succeed(cell, &mut saved, fetched, &ended),
            Err((failure, refused)) => self.fail(cell, &mut saved, failure, refused, &ended),
        }
        let outcome = saved.progress.error.as_ref().map_or(Ok(()), |error| Err(error.failure.clone()));
        self.set_entry_state(cell, saved, Source::Local);
        self.tell_waiters(cell, &cause, ended.started_at, outcome);
        self.trim_if_over();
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
        SavedEntry { value, progress }: &mut SavedEntry,
        fetched: Fetched,
        ended: &FetchResult,
    ) {
        let Fetched {
            product: Product { content, life, reply_lifetime, notes },
            shape,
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

        let unchanged = value.take().filter(|old| old.content == content);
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
