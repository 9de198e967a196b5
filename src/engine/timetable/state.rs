//! All that the timetable knows. Nothing outside this folder can name it.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::rngs::SmallRng;

use super::message::{Action, Cause, Demand, ItemCount, Report, Source, WaiterId};
use super::parts::{
    Deadlines, Entries, EvictionCandidates, HealthIndex, HostId, HostSlots, Map, Outputs, Tombstones,
};
use super::rules::RefusedPaths;
use crate::common::failure::Failure;
use crate::common::secret::Fingerprint;
use crate::config::Defaults;
use crate::engine::event::{Event, EventKind};
use crate::engine::write::Operation;
use crate::policy::{Moment, Now};
use crate::store::{Cell, Change, Credential, Definition, Key, Memory, Position, RecordId, SavedValue};
use crate::upstream::Step;

pub struct State {
    /// Where reads find values. Only the timetable changes it.
    pub memory: Arc<Memory>,
    pub entries: Entries,
    /// Run-time entries, those that the file's entries hide included.
    pub definitions: Map<Key, Definition>,
    /// Plain values under a name that an entry has since taken.
    pub hidden: Map<Key, SavedValue>,
    pub pauses: Map<Fingerprint, Moment>,
    pub credentials: Map<RecordId, Credential>,
    pub tombstones: Tombstones,
    pub refused_paths: RefusedPaths,

    pub deadlines: Deadlines,
    pub health_index: HealthIndex,
    pub slots: HostSlots,
    /// These three go by key, since each can outlive an entry and serve the one that replaces it.
    pub flights: Map<Cell, Flight>,
    pub waiters: Map<Key, BTreeMap<WaiterId, Waiter>>,
    pub watchers: Map<Key, usize>,
    pub outputs: Outputs,
    pub evictable: EvictionCandidates,

    pub limits: Limits,
    pub defaults: Arc<Defaults>,
    pub startup: Startup,
    pub daemon_id: Arc<str>,
    pub fleet: Option<Replica>,
    pub random: SmallRng,
    /// The wall clock's offset when all records were last saved.
    pub saved_with_offset: i64,

    /// These three belong to the input that is being handled.
    pub now: Now,
    pub touched: Vec<Cell>,
    pub actions: Vec<Action>,
}

#[derive(Default)]
pub struct Limits {
    pub max_keys: usize,
    pub max_memory: u64,
}

#[derive(Default)]
pub struct Startup {
    /// Restored records whose entries have not been restored yet.
    pub unmatched: Vec<Change>,
    /// The keys whose `on_change` was behind at the last stop.
    pub owed_hooks: Vec<Key>,
    pub is_restored: bool,
    pub is_polling: bool,
    /// How many entries delay readiness.
    pub unready: usize,
    pub was_ready: bool,
}

/// This daemon's copy of the fleet's records.
#[derive(Default)]
pub struct Replica {
    pub position: Option<Position>,
    pub is_position_saved: bool,
    /// Records of which the fleet's store may have an older state, each with the revision of its last change.
    pub unshared: BTreeMap<RecordId, u64>,
    pub revision: u64,
}

/// A fetch, from the decision to make it until its task is over.
pub struct Flight {
    pub cause: Cause,
    /// `None` while it waits for its lease.
    pub began_at: Option<Moment>,
    pub is_abandoned: bool,
    /// Its result has been taken on, and is being shared.
    pub has_ended: bool,
    pub lane: Option<HostId>,
    /// The refresh token that it is spending.
    pub token: Option<Fingerprint>,
    /// How far it has got with its items, and since when.
    pub items: Option<(ItemCount, Moment)>,
}

/// A caller who waits for a fetch. It pins a member, which is then not evicted.
pub struct Waiter {
    pub demand: Demand,
    pub asked_at: Moment,
    /// Of the refresh that counts for this caller, once it has ended.
    pub outcome: Option<Result<(), Failure>>,
    pub steps: Vec<Step>,
}

impl State {
    pub fn new(memory: Arc<Memory>, daemon_id: Arc<str>, is_in_fleet: bool, random: SmallRng) -> Self {
        Self {
            memory,
            entries: Entries::default(),
            definitions: Map::default(),
            hidden: Map::default(),
            pauses: Map::default(),
            credentials: Map::default(),
            tombstones: Tombstones::default(),
            refused_paths: RefusedPaths::default(),
            deadlines: Deadlines::default(),
            health_index: HealthIndex::default(),
            slots: HostSlots::default(),
            flights: Map::default(),
            waiters: Map::default(),
            watchers: Map::default(),
            outputs: Outputs::default(),
            evictable: EvictionCandidates::default(),
            limits: Limits::default(),
            defaults: Arc::default(),
            startup: Startup::default(),
            daemon_id,
            fleet: is_in_fleet.then(Replica::default),
            random,
            saved_with_offset: 0,
            now: Now::default(),
            touched: Vec::new(),
            actions: Vec::new(),
        }
    }

    /// Has the entry reviewed once this input has been handled.
    pub fn review_later(&mut self, cell: &Cell) {
        if self.touched.last() != Some(cell) {
            self.touched.push(cell.clone());
        }
    }

    pub fn review_key_later(&mut self, key: &str) {
        self.touched.extend(self.entries.get(key).map(|entry| entry.cell.clone()));
    }

    /// Whether a caller waits for the key.
    pub fn is_pinned(&self, key: &str) -> bool {
        self.waiters.contains_key(key) || self.watchers.contains_key(key)
    }

    pub fn announce(&mut self, cell: &Cell, kind: EventKind) {
        self.actions.push(Action::Announce(Event::new(cell, kind, self.now.to_wall(self.now.at))));
    }

    pub fn warn(&mut self, key: &str, message: String) {
        self.actions.push(Action::Report(Report::Warning { key: key.into(), message }));
    }

    pub fn save(&mut self, change: Change) {
        self.actions.push(Action::Save(change));
    }

    /// Saves and shares a record's new state, as far as its source has not.
    pub fn record(&mut self, change: Change, source: Source) {
        // What was committed counts as shared only once it is seen in the log. Should the store lose it before
        // that, no position would show the loss.
        if matches!(source, Source::Local | Source::Committed) {
            self.mark_unshared(change.id.clone());
        }
        if matches!(source, Source::Local | Source::Fleet) {
            self.save(change);
        }
    }

    pub fn mark_unshared(&mut self, id: RecordId) {
        if let Some(replica) = &mut self.fleet {
            replica.revision += 1;
            replica.unshared.insert(id, replica.revision);
        }
    }

    /// Answers whether it was marked.
    pub fn unmark_unshared(&mut self, id: &RecordId) -> bool {
        self.fleet.as_mut().is_some_and(|replica| replica.unshared.remove(id).is_some())
    }

    /// Throws away the result of the key's flight, if it has one.
    pub fn abandon_flight(&mut self, cell: &Cell) {
        if self.flights.get_mut(cell).is_some_and(|flight| !std::mem::replace(&mut flight.is_abandoned, true))
        {
            self.actions.push(Action::Abandon(cell.clone()));
        }
    }

    /// Leaves alone a flight that has yet to begin, since it will work from the entry as it is then.
    pub fn abandon_fetch(&mut self, cell: &Cell) {
        if self.flights.get(cell).is_some_and(|flight| flight.began_at.is_some()) {
            self.abandon_flight(cell);
        }
    }

    /// Has values evicted, if they have grown past the limits or the limits have shrunk.
    pub fn trim_if_over(&mut self) {
        if self.memory.bytes() > self.limits.max_memory || self.memory.len() > self.limits.max_keys {
            self.actions.push(Action::Write(Operation::Trim { keys: 0, bytes: 0 }));
        }
    }
}
