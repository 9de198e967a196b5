//! Values that clients store, and take.

use std::collections::HashMap;
use std::time::Duration;

use super::batch::Batch;
use crate::engine::error::EngineError;
use crate::engine::write::{Condition, Done, PlainValue};
use crate::policy::Life;
use crate::store::{Cell, SavedValue, Scope, Stored};

impl Batch<'_> {
    fn refuse_entry_names(&self, key: &str) -> Result<(), EngineError> {
        match self.state.entries.owner_of(key) {
            Some(entry) => Err(EngineError::Conflict(format!(
                "`{key}` belongs to the entry `{}`, whose values come from its request; use another key",
                entry.spec().name
            ))),
            None => Ok(()),
        }
    }

    pub fn put(&mut self, values: &[PlainValue], condition: &Condition) -> Result<Done, EngineError> {
        let mut sizes = HashMap::new();
        for value in values {
            self.refuse_entry_names(&value.key)?;
            condition.check_value(self.live(&value.key).as_ref())?;
            sizes.insert(value.key.as_str(), value.content.body.len());
        }
        let growths = sizes.iter().map(|(key, size)| self.growth(key, Some(*size)));
        let (keys, bytes) = growths.fold((0, 0), |sum, growth| (sum.0 + growth.0, sum.1 + growth.1));
        self.make_room(keys, bytes, |key| sizes.contains_key(key))?;

        let mut done = Done { count: values.len(), ..Done::default() };
        for PlainValue { key, content, ttl, sliding } in values {
            let current = self.live(key);
            done.created = current.is_none();
            let changed_at =
                current.filter(|same| same.content() == *content).map_or(self.now, |same| same.changed_at);
            let life = Life { fetched_at: self.stamp(key), ..Life::new(self.now, *ttl) };
            let value = SavedValue {
                sliding: ttl.filter(|_| *sliding),
                ..SavedValue::new(content.clone(), life, changed_at)
            };
            done.value = self.replace_plain(key, value);
            // A write counts as a read, so eviction goes by the order of the writes.
            self.now = self.now.just_after();
        }
        Ok(done)
    }

    pub fn retime(
        &mut self,
        key: &str,
        ttl: Option<Duration>,
        condition: &Condition,
    ) -> Result<Done, EngineError> {
        self.refuse_entry_names(key)?;
        condition.check_value(self.live(key).as_ref())?;
        let current = self.live(key).ok_or_else(|| EngineError::unknown(key))?.saved();
        let value = SavedValue {
            fetched_at: current.fetched_at.just_after(),
            expires_at: ttl.map(|ttl| self.now + ttl),
            sliding: current.sliding.and(ttl),
            ..current
        };
        Ok(Done { value: self.replace_plain(key, value), ..Done::default() })
    }

    /// Once a value with a shorter life has expired, only a tombstone says that the one before it is outdated.
    fn replace_plain(&mut self, key: &str, value: SavedValue) -> Option<Stored> {
        if self.live(key).is_some_and(|old| old.life.expires_at > value.life().expires_at) {
            self.leave_tombstone(Scope::Key, key, value.fetched_at, self.useless_at(key));
        }
        self.set_plain(key, Some(value))
    }

    pub fn take(&mut self, key: &str, condition: &Condition) -> Result<Done, EngineError> {
        let value = self.live(key);
        condition.check_value(value.as_ref())?;
        if value.is_some() || (self.state.flights.contains(key) && !self.is_touched(key)) {
            let at = self.stamp(key);
            self.leave_tombstone(Scope::Key, key, at, self.useless_at(key));
            self.clear(key, at);
        }
        Ok(Done { value, ..Done::default() })
    }

    /// Removes a value that has expired, or saves the life that reads have added to a sliding one.
    pub fn review(&mut self, cell: &Cell) {
        let key = &cell.key;
        match cell.value().filter(|_| !self.is_touched(key)) {
            Some(value) if value.life.expires_at <= self.now => {
                self.resize(self.growth(key, None));
                self.hold(key, None);
                self.plan.expired.push(cell.clone());
            }
            Some(value) if Some(value.life.expires_at) != cell.stored_expiry() => {
                self.set_plain(key, Some(value.saved()));
            }
            _ => self.state.arm_plain(cell),
        }
    }
}
