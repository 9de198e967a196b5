//! The writes of one sync. Each is decided against the state as the earlier ones will leave it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::engine::timetable::message::Plan;
use crate::engine::timetable::parts::{Map, TOMBSTONE_LIFE};
use crate::engine::timetable::state::State;
use crate::policy::Moment;
use crate::store::{Change, Key, Record, RecordId, SavedValue, Scope, Stored, Tombstone};

pub struct Batch<'a> {
    pub state: &'a mut State,
    pub now: Moment,
    pub plan: Plan,
    /// What the daemon will hold after the writes so far.
    pub keys: i64,
    pub bytes: i64,
    /// What the keys touched so far will hold.
    overlay: Map<Key, Option<Stored>>,
    tombstones: BTreeMap<(Scope, Key), Tombstone>,
}

impl<'a> Batch<'a> {
    pub fn new(state: &'a mut State) -> Self {
        Self {
            now: state.now.at,
            plan: Plan::default(),
            keys: state.memory.len() as i64,
            bytes: state.memory.bytes() as i64,
            overlay: Map::default(),
            tombstones: BTreeMap::new(),
            state,
        }
    }

    /// Tombstones come last, so that a daemon which reads the log in pages has a new value before it drops the old.
    pub fn finish(mut self) -> Plan {
        let change = |((scope, key), tombstone)| {
            Change::put(RecordId::Tombstone(scope, key), Record::Tombstone(tombstone))
        };
        self.plan.changes.extend(self.tombstones.into_iter().map(change));
        self.plan
    }

    /// What `key` holds, expired or not.
    fn held(&self, key: &str) -> Option<Stored> {
        self.overlay.get(key).cloned().unwrap_or_else(|| self.state.memory.get(key)?.value())
    }

    pub fn live(&self, key: &str) -> Option<Stored> {
        self.held(key)
            .filter(|value| !value.is_initial && self.now < value.life.expires_at + value.stale_for())
    }

    pub fn is_touched(&self, key: &str) -> bool {
        self.overlay.contains_key(key)
    }

    /// The keys and bytes that `key` would add if it held `size` bytes, or nothing.
    pub fn growth(&self, key: &str, size: Option<usize>) -> (i64, i64) {
        let weight = |size: Option<usize>| size.map_or((0, 0), |size| (1, (key.len() + size) as i64));
        let (before, after) = (weight(self.held(key).map(|value| value.size())), weight(size));
        (after.0 - before.0, after.1 - before.1)
    }

    /// Notes what `key` will hold, for the operations that follow.
    pub fn hold(&mut self, key: &str, value: Option<Stored>) {
        self.overlay.insert(key.into(), value);
    }

    pub fn resize(&mut self, (keys, bytes): (i64, i64)) {
        (self.keys, self.bytes) = (self.keys + keys, self.bytes + bytes);
    }

    pub fn set_plain(&mut self, key: &str, value: Option<SavedValue>) -> Option<Stored> {
        let stored = value.as_ref().map(|value| self.state.stored(value, Duration::ZERO));
        self.resize(self.growth(key, stored.as_ref().map(Stored::size)));
        self.hold(key, stored.clone());
        self.plan.changes.push(Change { id: RecordId::Plain(key.into()), record: value.map(Record::Plain) });
        stored
    }

    /// The time of a change to `key`. In a fleet it must come after the last one, whatever the clocks say.
    pub fn stamp(&self, key: &str) -> Moment {
        if let Some(entry) = self.state.entries.get(key) {
            return entry.stamp(self.now);
        } else if self.state.fleet.is_none() {
            return self.now;
        }
        let after_value = self.held(key).map(|value| value.life.fetched_at.just_after());
        let removed_here = self.tombstones.get(&(Scope::Key, key.into())).map(|tombstone| tombstone.at);
        let removed = self.state.tombstones.removed_before(key, &[]);
        after_value.into_iter().chain(removed_here).fold(self.now.max(removed), Moment::max)
    }

    /// In a fleet, keeps what was made before `at` from coming back, for as long as it could be of use.
    pub fn leave_tombstone(&mut self, scope: Scope, key: &str, at: Moment, useless_at: Moment) {
        if self.state.fleet.is_some() {
            let new = Tombstone { at, kept_until: useless_at.min(self.now + TOMBSTONE_LIFE) };
            let new = self.state.tombstones.get(scope, key).map_or(new, |known| known.merged(new));
            let planned = self.tombstones.entry((scope, key.into())).or_insert(new);
            *planned = planned.merged(new);
        }
    }

    /// Removes a value of any kind. A fetch that began before `at` can no longer bring it back.
    pub fn clear(&mut self, key: &str, at: Moment) {
        match self.state.entries.get(key) {
            Some(entry) => {
                self.plan
                    .changes
                    .push(Change::put(entry.record_id(), Record::Entry(entry.cleared(at).into())));
                self.hold(key, None);
            }
            None => {
                self.set_plain(key, None);
            }
        }
    }

    /// Until when an old copy of what `key` holds could be served.
    pub fn useless_at(&self, key: &str) -> Moment {
        let has_fixed_end =
            |value: &Stored| value.sliding().is_none() && self.state.entries.get(key).is_none();
        self.held(key).filter(has_fixed_end).map_or(Moment::NEVER, |value| value.life.expires_at)
    }
}
