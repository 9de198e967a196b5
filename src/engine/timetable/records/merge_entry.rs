//! An entry's record, from the disk or another daemon, against the state that this daemon has.

use std::time::Duration;

use crate::common::secret::Fingerprint;
use crate::engine::timetable::message::{Cause, Source};
use crate::engine::timetable::parts::{Entry, Version, cleared};
use crate::engine::timetable::state::State;
use crate::policy::Moment;
use crate::store::{Cell, Kind, Progress, SavedEntry, SavedValue};

/// A daemon whose clock is further ahead than this polls for itself alone.
const MAX_SKEW: Duration = Duration::from_secs(5);

impl State {
    /// The entry that a record is for. A member is made for it, unless it has been idle too long.
    pub fn entry_for(&mut self, key: &str, identity: Fingerprint, saved: &SavedEntry) -> Option<Cell> {
        let owner = self.entries.owner_of(key)?;
        let (spec, is_ours) = (owner.spec().clone(), owner.identity == identity);
        if saved.progress.secret {
            self.make_secret_by_default(&spec.name);
        }
        let known = self
            .entries
            .get(key)
            .filter(|entry| entry.cell.kind != Kind::Family)
            .map(|entry| entry.cell.clone());
        let Some((family, read_at)) = spec.family.as_ref().zip(saved.progress.read_at).filter(|_| is_ours)
        else {
            return known.filter(|_| is_ours);
        };
        let read_at = read_at.min(self.now.at);
        match known {
            Some(cell) => Some(cell).inspect(|cell| cell.touch(cell.last_read().max(read_at))),
            None if read_at + family.idle <= self.now.at => None,
            None => self.find_or_add(key).ok().inspect(|cell| cell.touch(read_at)),
        }
    }

    /// Returns whether the fleet should get this daemon's record in place of `saved`.
    pub fn merge_entry(&mut self, cell: &Cell, saved: SavedEntry, source: Source) -> bool {
        let Some(entry) = self.entries.get(&cell.key) else { return false };
        let theirs = saved.progress.clone();
        let Some(saved) = self.valid_part(entry, saved, source) else {
            return self.is_own(&theirs)
                && entry.has_record()
                && Version::of(&entry.progress) != Version::of(&theirs);
        };
        if Version::of(&saved.progress) > Version::of(&entry.progress)
            || (source == Source::Disk && !entry.has_record())
        {
            let is_outcome = saved.progress.started_at != entry.progress.started_at;
            self.set_entry_state(cell, saved, source);
            if is_outcome && source == Source::Fleet {
                self.yield_to_other_daemon(cell);
            }
        }
        let Some(ours) = self.entries.get(&cell.key).map(|entry| &entry.progress) else { return false };
        let ours_is_newer = Version::of(ours) > Version::of(&theirs);
        // A later refresh may have been asked to pause, although it has no newer value.
        if source == Source::Fleet
            && theirs.started_at > ours.started_at
            && let Some(entry) = self.entries.get_mut(&cell.key)
        {
            entry.progress.paused_until = entry.progress.paused_until.max(theirs.paused_until);
        }
        ours_is_newer
    }

    pub fn is_own(&self, progress: &Progress) -> bool {
        progress.fetched_by.as_ref().is_none_or(|daemon| **daemon == *self.daemon_id)
    }

    /// The record without what was removed since, and without times that cannot be right. `None` if nothing is left.
    fn valid_part(&self, entry: &Entry, mut saved: SavedEntry, source: Source) -> Option<SavedEntry> {
        let (now, is_own, started_at) =
            (self.now.at, self.is_own(&saved.progress), saved.progress.started_at);
        if source == Source::Disk && started_at > Some(if is_own { now } else { now + MAX_SKEW }) {
            saved = of_unknown_age(saved, now);
        }
        let removed_before = self.tombstones.removed_before(&entry.cell.key, &entry.spec().tags);
        if saved.value.is_some() && saved.progress.succeeded_at < Some(removed_before) {
            saved = cleared(saved.progress, removed_before);
        }
        // After this daemon's clock has been set back, an old record of its own can look like a new one.
        let is_suspect = source == Source::Fleet
            && (started_at > Some(now + MAX_SKEW) || (is_own && self.now.wall_clock_offset != 0));
        let is_older = saved.progress.started_at < entry.progress.started_at;
        let invalidation =
            saved.progress.cleared_at.filter(|&at| Some(at) > Version::of(&entry.progress).value_as_of);
        match invalidation {
            Some(at) if is_suspect || is_older => Some(entry.cleared(at)),
            _ => (!is_suspect).then_some(saved),
        }
    }

    /// Another daemon has refreshed the entry. That serves the callers who asked before it began.
    fn yield_to_other_daemon(&mut self, cell: &Cell) {
        let Some(entry) = self.entries.get(&cell.key) else { return };
        let is_waiting = entry.waiting().is_some();
        let (started_at, failure) = (entry.progress.started_at, entry.failure());
        for (_, waiter) in self.waiters.iter_mut(&cell.key) {
            if !is_waiting && started_at >= Some(waiter.asked_at) && !waiter.demand.needs_own_fetch() {
                waiter.outcome.get_or_insert(failure.cloned().map_or(Ok(()), Err));
            }
        }
        let is_overtaken =
            self.flights.get(&cell.key).is_some_and(|flight| match (flight.began_at, &flight.cause) {
                (Some(began_at), _) => started_at >= Some(began_at),
                (None, Cause::Demand(_, demand)) => !demand.needs_own_fetch(),
                (None, _) => true,
            });
        if is_overtaken {
            self.abandon_flight(cell);
        }
    }
}

/// The clock was set back while the daemon was down, so only a value that never expires can be kept.
fn of_unknown_age(SavedEntry { value, progress, .. }: SavedEntry, now: Moment) -> SavedEntry {
    let pause = progress.paused_until.since(progress.started_at.unwrap_or(now));
    let value =
        value.filter(|value| value.expires_at.is_none()).map(|value| SavedValue { fetched_at: now, ..value });
    let succeeded_at = value.as_ref().map(|_| now);
    let (paused_until, has_had_final_reply) = (now + pause, progress.has_had_final_reply);
    SavedEntry::new(
        value,
        Progress { paused_until, succeeded_at, has_had_final_reply, ..Progress::default() },
    )
}
