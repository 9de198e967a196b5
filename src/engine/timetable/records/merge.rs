//! Takes on records, from the disk, a write or the fleet.
//!
//! Each kind of record has an order, and the newer state wins wherever it comes from. So the order of arrival
//! cannot matter, and daemons that have seen the same records agree. Where ours is the newer, the fleet gets it.

use crate::engine::timetable::message::Source;
use crate::engine::timetable::state::State;
use crate::policy::Moment;
use crate::store::{Change, Definition, Key, Record, RecordId, SavedValue, Scope, Tombstone};

/// What one batch of records leaves to be done.
#[derive(Default)]
struct Pending {
    tombstones: Vec<(Scope, Key, Moment)>,
    redefined: Vec<Key>,
    /// Records of entries that this daemon does not have.
    unmatched: Vec<Change>,
}

impl State {
    /// Gives back the records of entries that this daemon does not have.
    pub fn merge(&mut self, changes: Vec<Change>, source: Source) -> Vec<Change> {
        let mut pending = Pending::default();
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
            self.merge_one(change, source, &mut pending);
        }
        self.sweep_definitions(&mut pending);
        if !pending.redefined.is_empty() {
            self.definitions_changed(&pending.redefined);
        }
        for change in others {
            self.merge_one(change, source, &mut pending);
        }
        // This comes last, so that a value which the batch replaces is never missing in between.
        for (scope, key, _) in &pending.tombstones {
            match scope {
                Scope::Key => self.sweep_key(key),
                Scope::Prefix => self.sweep_prefix(key),
                Scope::Tag | Scope::Definition => {}
            }
        }
        // A restore comes in many batches, and sweeps tags once at its end.
        if source != Source::Disk && pending.tombstones.iter().any(|(scope, ..)| *scope == Scope::Tag) {
            self.sweep_tags();
        }
        pending.unmatched
    }

    fn merge_one(&mut self, Change { id, record }: Change, source: Source, pending: &mut Pending) {
        let was_unshared = source == Source::Fleet && self.unmark_unshared(&id);
        let ours_is_newer = match (&id, record) {
            (RecordId::Plain(key), Some(Record::Plain(value))) => self.merge_plain(key, value, source),
            (RecordId::Entry(key, identity), Some(Record::Entry(saved))) => {
                match self.entry_for(key, *identity, &saved) {
                    Some(cell) => self.merge_entry(&cell, *saved, source),
                    None => return pending.unmatched.push(Change::put(id, Record::Entry(saved))),
                }
            }
            (RecordId::Definition(name), Some(Record::Definition(definition))) => {
                self.merge_definition(name, definition, source, pending)
            }
            (RecordId::Credential(..), Some(Record::Credential(credential))) => {
                self.merge_credential(id.clone(), credential, source)
            }
            (RecordId::Pause(covered), Some(Record::Pause(until))) => {
                self.merge_pause(*covered, until, source)
            }
            (RecordId::Tombstone(scope, key), Some(Record::Tombstone(tombstone))) => {
                self.merge_tombstone(*scope, key, tombstone, source, pending)
            }
            // The fleet has deleted a state that came before ours.
            (_, None) if was_unshared => self.current_record(&id).is_some(),
            (_, None) => return self.delete(id, source, pending),
            (_, Some(_)) => false,
        };
        if ours_is_newer && source == Source::Fleet {
            self.mark_unshared(id);
        } else if ours_is_newer && source == Source::Disk {
            self.save(Change { record: self.current_record(&id), id });
        }
    }

    fn delete(&mut self, id: RecordId, source: Source, pending: &mut Pending) {
        match &id {
            RecordId::Plain(key) => self.remove_plain(key, source),
            RecordId::Pause(covered) => self.lift_pause(*covered, source),
            RecordId::Definition(name) if self.definitions.remove(name).is_some() => {
                pending.redefined.push(name.clone());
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
            RecordId::Pause(covered) => self.pauses.get(*covered).map(Record::Pause),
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
            // Of two copies of a sliding value, the one that expires later wins. What reads have added since
            // it was stored does not count here, because that is shared half-way through its life.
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
        pending: &mut Pending,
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
            pending.redefined.push(name.clone());
        }
        false
    }

    fn merge_tombstone(
        &mut self,
        scope: Scope,
        key: &Key,
        theirs: Tombstone,
        source: Source,
        pending: &mut Pending,
    ) -> bool {
        let held = self.tombstones.get(scope, key);
        let merged = held.map_or(theirs, |held| held.merged(theirs));
        if held != Some(merged) {
            self.tombstones.insert(scope, key, merged);
            self.record(
                Change::put(RecordId::Tombstone(scope, key.clone()), Record::Tombstone(merged)),
                source,
            );
            pending.tombstones.push((scope, key.clone(), merged.at));
            if source == Source::Fleet {
                self.follow_tombstone_in_caches(scope, key);
            }
        }
        if let Some(surplus) = self.tombstones.pop_surplus() {
            self.record(Change::delete(surplus), Source::Local);
        }
        merged != theirs
    }

    fn sweep_definitions(&mut self, pending: &mut Pending) {
        for (_, name, at) in pending.tombstones.iter().filter(|(scope, ..)| *scope == Scope::Definition) {
            if self.definitions.get(name).is_some_and(|held| held.declared_at < *at) {
                self.definitions.remove(name);
                self.record(Change::delete(RecordId::Definition(name.clone())), Source::Local);
                pending.redefined.push(name.clone());
            }
        }
    }
}
