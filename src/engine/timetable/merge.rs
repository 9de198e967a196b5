//! Takes on records, from the disk, a write or the fleet.
//!
//! Each kind of record has an order, and the newer state wins wherever it comes from. So the order of arrival
//! cannot matter, and daemons that have seen the same records agree. Where ours is the newer, the fleet gets it.

use std::time::Duration;

use super::entry::{Version, cleared};
use super::message::{Cause, Source};
use super::state::State;
use crate::policy::Moment;
use crate::secret::Fingerprint;
use crate::store::{
    Cell, Change, Definition, Key, Kind, Progress, Record, RecordId, SavedEntry, SavedValue, Scope, Tombstone,
};

/// A daemon whose clock is further ahead than this polls for itself alone.
const MOST_SKEW: Duration = Duration::from_secs(5);

/// What one batch of records leaves to be done.
#[derive(Default)]
struct Batch {
    tombstones: Vec<(Scope, Key, Moment)>,
    redefined: Vec<Key>,
    /// Records of entries that this daemon does not have.
    unmatched: Vec<Change>,
}

impl State {
    /// Gives back the records of entries that this daemon does not have.
    pub fn merge(&mut self, changes: Vec<Change>, source: Source) -> Vec<Change> {
        let mut batch = Batch::default();
        let (mut tombstones, mut definitions, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for change in changes {
            match change.id {
                RecordId::Tombstone(..) => tombstones.push(change),
                RecordId::Definition(_) => definitions.push(change),
                _ => others.push(change),
            }
        }
        // Tombstones say which records still count, and definitions which entries there are to take them.
        for change in tombstones.into_iter().chain(definitions) {
            self.merge_one(change, source, &mut batch);
        }
        self.sweep_definitions(&mut batch);
        if !batch.redefined.is_empty() {
            self.definitions_changed(&batch.redefined);
        }
        for change in others {
            self.merge_one(change, source, &mut batch);
        }
        // Last, so that a value which the batch replaces is never missing in between.
        for (scope, key, at) in batch.tombstones {
            self.sweep_values(scope, &key, at);
        }
        batch.unmatched
    }

    fn merge_one(&mut self, Change { id, record }: Change, source: Source, batch: &mut Batch) {
        let was_unshared = source == Source::Fleet && self.unmark_unshared(&id);
        let ours_is_newer = match (&id, record) {
            (RecordId::Plain(key), Some(Record::Plain(value))) => self.merge_plain(key, value, source),
            (RecordId::Entry(key, identity), Some(Record::Entry(saved))) => {
                match self.entry_for(key, *identity, &saved) {
                    Some(cell) => self.merge_entry(&cell, *saved, source),
                    None => return batch.unmatched.push(Change::put(id, Record::Entry(saved))),
                }
            }
            (RecordId::Definition(name), Some(Record::Definition(definition))) => {
                self.merge_definition(name, definition, source, batch)
            }
            (RecordId::Credential(..), Some(Record::Credential(credential))) => {
                self.merge_credential(id.clone(), credential, source)
            }
            (RecordId::Pause(covered), Some(Record::Pause(until))) => {
                self.merge_pause(*covered, until, source)
            }
            (RecordId::Tombstone(scope, key), Some(Record::Tombstone(tombstone))) => {
                self.merge_tombstone(*scope, key, tombstone, source, batch)
            }
            // The fleet has deleted a state that came before ours.
            (_, None) if was_unshared => self.current_record(&id).is_some(),
            (_, None) => return self.delete(id, source, batch),
            (_, Some(_)) => false,
        };
        if ours_is_newer && source == Source::Fleet {
            self.mark_unshared(id);
        } else if ours_is_newer && source == Source::Disk {
            self.save(Change { record: self.current_record(&id), id });
        }
    }

    fn delete(&mut self, id: RecordId, source: Source, batch: &mut Batch) {
        match &id {
            RecordId::Plain(key) => self.remove_plain(key, source),
            RecordId::Pause(covered) => self.lift_pause(*covered, source),
            RecordId::Definition(name) if self.definitions.remove(name).is_some() => {
                batch.redefined.push(name.clone());
                self.record(Change::delete(id), source);
            }
            RecordId::Tombstone(scope, key) => {
                self.tombstones.remove(*scope, key);
                self.record(Change::delete(id), source);
            }
            // An entry's record goes with its definition, and a credential never does.
            _ => {}
        }
    }

    /// The state of a record as this daemon has it.
    pub fn current_record(&self, id: &RecordId) -> Option<Record> {
        match id {
            RecordId::Plain(key) => self.plain_value(key).map(Record::Plain),
            RecordId::Entry(key, identity) => {
                self.entries
                    .get(key)
                    .filter(|entry| entry.identity == *identity && entry.has_record())?
                    .change()
                    .record
            }
            RecordId::Definition(name) => self.definitions.get(name).cloned().map(Record::Definition),
            RecordId::Credential(..) => self.credentials.get(id).cloned().map(Record::Credential),
            RecordId::Pause(covered) => self.pauses.get(covered).copied().map(Record::Pause),
            RecordId::Tombstone(scope, key) => self.tombstones.get(*scope, key).map(Record::Tombstone),
            RecordId::Token(_) | RecordId::OwedHook(_) | RecordId::Position => None,
        }
    }

    fn merge_plain(&mut self, key: &str, value: SavedValue, source: Source) -> bool {
        let is_own = matches!(source, Source::Local | Source::Committed);
        if !is_own && value.fetched_at < self.tombstones.removed_before(key, &[]) {
            return true;
        }
        if let Some(held) = self.plain_value(key).filter(|_| !is_own) {
            // Of one sliding value, the longer life wins. What reads have added since is shared in its own time.
            let held_expiry =
                self.plain_cell(key).and_then(|cell| cell.stored_expiry()).unwrap_or(held.life().expires_at);
            let ours = (held.fetched_at, held.sliding.map(|_| held_expiry));
            let theirs = (value.fetched_at, value.sliding.map(|_| value.life().expires_at));
            let is_same = held_expiry == value.life().expires_at && held.content == value.content;
            if ours > theirs || (ours == theirs && is_same) {
                return ours > theirs;
            }
        }
        self.set_plain(key, value, source);
        false
    }

    fn merge_definition(
        &mut self,
        name: &Key,
        definition: Definition,
        source: Source,
        batch: &mut Batch,
    ) -> bool {
        let held = self.definitions.get(name);
        let is_outdated = definition.declared_at < self.tombstones.undeclared_before(name)
            || held.is_some_and(|held| held.declared_at > definition.declared_at);
        if is_outdated && source != Source::Committed {
            return true;
        }
        if held != Some(&definition) {
            self.definitions.insert(name.clone(), definition.clone());
            self.record(
                Change::put(RecordId::Definition(name.clone()), Record::Definition(definition)),
                source,
            );
            batch.redefined.push(name.clone());
        }
        false
    }

    fn merge_tombstone(
        &mut self,
        scope: Scope,
        key: &Key,
        theirs: Tombstone,
        source: Source,
        batch: &mut Batch,
    ) -> bool {
        let held = self.tombstones.get(scope, key);
        let merged = held.map_or(theirs, |held| held.merged(theirs));
        if held != Some(merged) {
            self.tombstones.insert(scope, key, merged);
            self.record(
                Change::put(RecordId::Tombstone(scope, key.clone()), Record::Tombstone(merged)),
                source,
            );
            batch.tombstones.push((scope, key.clone(), merged.at));
        }
        if let Some(surplus) = self.tombstones.pop_surplus() {
            self.record(Change::delete(surplus), Source::Local);
        }
        merged != theirs
    }

    fn sweep_definitions(&mut self, batch: &mut Batch) {
        for (_, name, at) in batch.tombstones.iter().filter(|(scope, ..)| *scope == Scope::Definition) {
            if self.definitions.get(name).is_some_and(|held| held.declared_at < *at) {
                self.definitions.remove(name);
                self.record(Change::delete(RecordId::Definition(name.clone())), Source::Local);
                batch.redefined.push(name.clone());
            }
        }
    }

    /// Removes the values that a tombstone covers, and keeps fetches that began before it from bringing them back.
    fn sweep_values(&mut self, scope: Scope, key: &Key, at: Moment) {
        let (cells, mut plain): (Vec<_>, Vec<_>) = match scope {
            Scope::Key => (self.memory.get(key).into_iter().collect(), vec![key.clone()]),
            Scope::Prefix => (
                self.memory.scan(key, None).collect(),
                self.hidden.keys().filter(|hidden| hidden.starts_with(&**key)).cloned().collect(),
            ),
            Scope::Tag => {
                (self.entries.cells_where(|entry| entry.spec.tags.iter().any(|tag| tag == key)), Vec::new())
            }
            Scope::Definition => return,
        };
        for cell in cells {
            let Some(entry) = self.entries.get(&cell.key) else {
                plain.push(cell.key.clone());
                continue;
            };
            if entry.fetched().is_some() && entry.progress.succeeded_at < Some(at) {
                self.adopt(&cell, entry.cleared(at), Source::Local);
            } else if self
                .flights
                .get(&cell)
                .and_then(|flight| flight.began_at)
                .is_some_and(|began| began <= at)
            {
                self.abandon_flight(&cell);
            }
        }
        for key in plain {
            if self.plain_value(&key).is_some_and(|value| value.fetched_at < at) {
                self.remove_plain(&key, Source::Local);
            }
        }
    }

    /// The entry that a record is for. A member is made for it, unless it has been idle too long.
    pub fn entry_for(&mut self, key: &str, identity: Fingerprint, saved: &SavedEntry) -> Option<Cell> {
        let owner = self.entries.owner_of(key)?;
        let (spec, is_ours) = (owner.spec.clone(), owner.identity == identity);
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

    /// Answers whether the entry ends up newer than `saved`.
    pub fn merge_entry(&mut self, cell: &Cell, mut saved: SavedEntry, source: Source) -> bool {
        let Some(entry) = self.entries.get(&cell.key) else { return false };
        let (theirs, now) = (saved.progress.clone(), self.now.at);
        let is_own = theirs.fetched_by.as_ref().is_none_or(|daemon| *daemon == self.daemon_id);
        let latest_credible = if is_own { now } else { now + MOST_SKEW };
        if source == Source::Disk && theirs.started_at > Some(latest_credible) {
            saved = of_unknown_age(saved, now);
        }
        // After this daemon's clock has been set back, an old record of its own can look like a new one.
        let is_suspect = source == Source::Fleet
            && (theirs.started_at > Some(now + MOST_SKEW) || (is_own && self.now.lead != 0));
        let removed_before = self.tombstones.removed_before(&cell.key, &entry.spec.tags);
        if saved.value.is_some() && saved.progress.succeeded_at < Some(removed_before) {
            saved = cleared(saved.progress, removed_before);
        }
        let ours = Version::of(&entry.progress);
        if is_suspect || saved.progress.started_at < entry.progress.started_at {
            // Of such a record, an invalidation counts without the rest.
            if let Some(at) = saved.progress.cleared_at.filter(|&at| Some(at) > ours.value_as_of) {
                saved = entry.cleared(at);
            } else if is_suspect {
                return is_own && entry.has_record();
            }
        }
        if Version::of(&saved.progress) > ours || (source == Source::Disk && !entry.has_record()) {
            let is_outcome = saved.progress.started_at != entry.progress.started_at;
            self.adopt(cell, saved, source);
            if is_outcome && source == Source::Fleet {
                self.yield_to_other_daemon(cell);
            }
        } else if theirs.started_at > entry.progress.started_at
            && theirs.paused_until > entry.progress.paused_until
        {
            self.entries
                .get_mut(&cell.key)
                .into_iter()
                .for_each(|entry| entry.progress.paused_until = theirs.paused_until);
        }
        let is_newer = |progress| Version::of(progress) > Version::of(&theirs);
        self.entries.get(&cell.key).is_some_and(|entry| is_newer(&entry.progress))
    }

    /// Another daemon has refreshed the entry. That serves the callers who asked before it began.
    fn yield_to_other_daemon(&mut self, cell: &Cell) {
        let Some(entry) = self.entries.get(&cell.key) else { return };
        let (started_at, failure) = (entry.progress.started_at, entry.failure());
        for waiter in self.waiters.get_mut(&cell.key).into_iter().flat_map(|waiters| waiters.values_mut()) {
            if started_at >= Some(waiter.asked_at) && !waiter.demand.needs_own_fetch() {
                waiter.outcome.get_or_insert(failure.cloned().map_or(Ok(()), Err));
            }
        }
        let is_overtaken =
            self.flights.get(cell).is_some_and(|flight| match (flight.began_at, &flight.cause) {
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
fn of_unknown_age(SavedEntry { value, progress }: SavedEntry, now: Moment) -> SavedEntry {
    let pause = progress.paused_until.since(progress.started_at.unwrap_or(now));
    let value =
        value.filter(|value| value.expires_at.is_none()).map(|value| SavedValue { fetched_at: now, ..value });
    let succeeded_at = value.as_ref().map(|_| now);
    SavedEntry {
        value,
        progress: Progress { paused_until: now + pause, succeeded_at, ..Progress::default() },
    }
}
