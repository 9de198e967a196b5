//! Removes the values that tombstones cover, and keeps fetches that began before them from bringing them back.

use crate::engine::timetable::message::Source;
use crate::engine::timetable::state::State;
use crate::store::{Cell, Key, Scope};

impl State {
    pub fn sweep_key(&mut self, key: &str) {
        if let Some(entry) = self.entries.get(key) {
            self.sweep_entry(&entry.cell.clone());
        }
        if self
            .plain_value(key)
            .is_some_and(|value| value.fetched_at < self.tombstones.removed_before(key, &[]))
        {
            self.remove_plain(key, Source::Local);
        }
    }

    pub fn sweep_prefix(&mut self, prefix: &str) {
        let mut keys: Vec<Key> = self.memory.scan(prefix, None).map(|cell| cell.key.clone()).collect();
        keys.extend(self.hidden_keys_with_prefix(prefix));
        for key in &keys {
            self.sweep_key(key);
        }
    }

    /// One pass for all tags, since there may be many of both tags and entries.
    pub fn sweep_tags(&mut self) {
        if self.tombstones.has_any(Scope::Tag) {
            let has_tombstone = |tag: &String| self.tombstones.get(Scope::Tag, tag).is_some();
            let tagged = self.entries.cells_where(|entry| entry.spec().tags.iter().any(has_tombstone));
            for cell in &tagged {
                self.sweep_entry(cell);
            }
        }
    }

    /// Sweeps one entry and its members, since it may have gained a tag that was invalidated.
    pub fn sweep_tags_of(&mut self, name: &str) {
        let has_tombstone = |tag: &String| self.tombstones.get(Scope::Tag, tag).is_some();
        if let Some(entry) =
            self.entries.get(name).filter(|entry| entry.spec().tags.iter().any(has_tombstone))
        {
            for cell in self.entries.with_members(&entry.cell) {
                self.sweep_entry(&cell);
            }
        }
    }

    fn sweep_entry(&mut self, cell: &Cell) {
        let Some(entry) = self.entries.get(&cell.key) else { return };
        let at = self.tombstones.removed_before(&cell.key, &entry.spec().tags);
        let began_at = self.flights.get(&cell.key).and_then(|flight| flight.began_at);
        if entry.fetched().is_some() && entry.progress.succeeded_at < Some(at) {
            self.set_entry_state(cell, entry.cleared(at), Source::Local);
        } else if began_at.is_some_and(|began| began <= at) {
            self.abandon_flight(cell);
        }
    }
}
