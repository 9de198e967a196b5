//! Entries come and go, and so do the members of families: one for each distinct set of arguments.

use crate::engine::error::EngineError;
use crate::engine::event::EventKind;
use crate::engine::key::check_arguments;
use crate::engine::timetable::message::{Action, Report};
use crate::engine::timetable::parts::Entry;
use crate::engine::timetable::state::State;
use crate::store::{Cell, Change, Kind};

impl State {
    pub fn insert_entry(&mut self, entry: Entry) {
        self.memory.insert(entry.cell.clone());
        self.entries.insert(entry);
    }

    /// Removes an entry with its members, and their saved values. Refresh tokens stay.
    pub fn remove_entry(&mut self, cell: &Cell) {
        for cell in self.entries.with_members(cell) {
            let Some(entry) = self.entries.remove(&cell.key, &mut self.deadlines) else { continue };
            self.abandon_flight(&cell);
            self.paced_quotas.update(&cell, entry.progress.cadence().paced_quotas(), None, self.now.at);
            self.outputs.forget(&cell, &mut self.actions);
            // Other daemons may still have the entry, so its record stays in the fleet.
            self.unmark_unshared(&entry.record_id());
            if entry.has_record() {
                self.save(Change::delete(entry.record_id()));
            }
            if self.memory.remove(&entry.cell).is_some() {
                self.announce(&entry.cell, EventKind::Removed);
            }
        }
    }

    pub fn evict(&mut self, cell: &Cell) {
        self.actions.push(Action::Report(Report::Evicted));
        if self.entries.get(&cell.key).is_some_and(|entry| entry.cell.is(cell)) {
            self.remove_entry(cell);
        }
    }

    /// The cell for `key`, made now if it names a member. [`EngineError::Full`] if room must be made first.
    pub fn find_or_add(&mut self, key: &str) -> Result<Cell, EngineError> {
        if let Some(cell) = self.memory.get(key).filter(|cell| cell.kind != Kind::Family) {
            return Ok(cell);
        }
        let owner = self.entries.owner_of(key).ok_or_else(|| EngineError::unknown(key))?;
        let (is_secret, spec, identity) = (owner.cell.is_secret(), owner.spec().clone(), owner.identity);
        let family = spec.family.as_ref().ok_or_else(|| EngineError::unknown(key))?;
        check_arguments(&spec, family, key)?;
        self.trim_family(&spec.name, family.max_members - 1);
        if self.memory.len() >= self.limits.max_keys
            || self.memory.bytes() + key.len() as u64 > self.limits.max_memory
        {
            let message = "the daemon is at `max_keys` or `max_memory`; try again, or raise them";
            return Err(EngineError::Full(message.into()));
        }
        let cell = Cell::new(key, Kind::Member, self.now.at);
        cell.set_secret(is_secret);
        self.insert_entry(Entry::new(cell.clone(), spec, identity));
        self.publish(&cell, None);
        Ok(cell)
    }

    pub fn trim_family(&mut self, name: &str, max: usize) {
        loop {
            let is_pinned = |cell: &Cell| self.waiters.is_pinned(&cell.key);
            let Some(oldest) = self.entries.surplus_member(name, max, is_pinned) else { return };
            self.evict(&oldest);
        }
    }
}
