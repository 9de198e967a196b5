//! Plain values: their cells, their deadlines, and their hiding behind an entry of the same name.

use std::time::Duration;

use crate::engine::event::EventKind;
use crate::engine::timetable::message::Source;
use crate::engine::timetable::state::State;
use crate::policy::Moment;
use crate::store::{Cell, Change, Key, Kind, Record, RecordId, SavedValue, Stored};

impl State {
    pub fn stored(&self, value: &SavedValue, stale_for: Duration) -> Stored {
        Stored::new(value, self.now.to_wall(value.life().expires_at), stale_for)
    }

    pub fn plain_cell(&self, key: &str) -> Option<Cell> {
        self.memory.get(key).filter(|cell| cell.kind == Kind::Plain)
    }

    /// Returns the value even if it is hidden or has expired.
    pub fn plain_value(&self, key: &str) -> Option<SavedValue> {
        match self.plain_cell(key) {
            Some(cell) => cell.value().map(|value| value.saved()),
            None => self.hidden.get(key).cloned(),
        }
    }

    pub fn plain_cells_under(&self, name: &str) -> Vec<Cell> {
        let below = format!("{name}/");
        let cells = self.memory.get(name).into_iter().chain(self.memory.scan(&below, None));
        cells.filter(|cell| cell.kind == Kind::Plain).collect()
    }

    pub fn set_plain(&mut self, key: &str, value: SavedValue, source: Source) {
        self.publish_plain(key, &value, source != Source::Disk);
        self.record(Change::put(RecordId::Plain(key.into()), Record::Plain(value)), source);
    }

    fn publish_plain(&mut self, key: &str, value: &SavedValue, is_news: bool) {
        if self.entries.owner_of(key).is_some() {
            self.hidden.insert(key.into(), value.clone());
            return;
        }
        // A write counts as a read.
        let written_at = value.fetched_at.min(self.now.at);
        let known = self.memory.get(key);
        let cell = known.clone().unwrap_or_else(|| Cell::new(key, Kind::Plain, written_at));
        let before = cell.servable(self.now.at).map(|(value, _)| value);
        cell.touch(cell.last_read().max(written_at));
        let stored = self.stored(value, Duration::ZERO);
        self.memory.set(&cell, Some(stored.clone()));
        if known.is_none() {
            self.memory.insert(cell.clone());
        }
        self.arm_plain(&cell);
        if is_news && before.as_ref().is_none_or(|before| before.etag() != stored.etag()) {
            let before = before.map(|value| value.content());
            self.announce(&cell, EventKind::Changed { before, after: stored.content() });
        }
    }

    /// A sliding value is looked at half-way too, to save and share what reads have added to its life.
    pub fn arm_plain(&mut self, cell: &Cell) {
        let Some((value, expiry)) = cell.value().zip(cell.stored_expiry()) else { return };
        let half_way = value.sliding().map(|lifetime| expiry - lifetime / 2).filter(|&at| at > self.now.at);
        self.deadlines.set_for_plain_value(cell, half_way.unwrap_or(expiry));
    }

    pub fn remove_plain(&mut self, key: &str, source: Source) {
        let (was_hidden, cell) = (self.hidden.remove(key).is_some(), self.plain_cell(key));
        if was_hidden || cell.is_some() {
            self.record(Change::delete(RecordId::Plain(key.into())), source);
        }
        if let Some(cell) = cell {
            let was_live = cell.servable(self.now.at).is_some();
            self.drop_cell(&cell);
            self.announce(&cell, if was_live { EventKind::Removed } else { EventKind::Expired });
        }
    }

    /// The fleet is not told: another daemon's readers may be keeping a sliding value alive.
    pub fn expire_plain(&mut self, cell: &Cell) {
        if cell.servable(self.now.at).is_some() {
            self.arm_plain(cell);
        } else if cell.value().is_some() {
            self.remove_plain(&cell.key, Source::Local);
            self.unmark_unshared(&RecordId::Plain(cell.key.clone()));
        }
    }

    fn drop_cell(&mut self, cell: &Cell) {
        self.deadlines.set_for_plain_value(cell, Moment::NEVER);
        self.memory.remove(cell);
    }

    /// Hides the plain values under a new entry's name. They stay saved, and come back when the entry goes.
    pub fn hide_plain_values(&mut self, name: &str) {
        if self.memory.len() > self.entries.len() {
            for cell in self.plain_cells_under(name) {
                self.hidden.extend(cell.value().map(|value| (cell.key.clone(), value.saved())));
                self.drop_cell(&cell);
                self.announce(&cell, EventKind::Removed);
            }
        }
    }

    pub fn hidden_keys_with_prefix(&self, prefix: &str) -> Vec<Key> {
        let from_prefix = self.hidden.range(Key::from(prefix)..).map(|(key, _)| key);
        from_prefix.take_while(|key| key.starts_with(prefix)).cloned().collect()
    }

    /// Brings back the plain values under the name of an entry that has gone.
    pub fn reveal_plain_values(&mut self, name: &str) {
        if self.hidden.is_empty() {
            return;
        }
        for key in self.hidden_keys_with_prefix(&format!("{name}/")).into_iter().chain([name.into()]) {
            if let Some(value) = self.hidden.remove(&key) {
                self.publish_plain(&key, &value, true);
            }
        }
    }
}
