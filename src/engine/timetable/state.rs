//! All that the timetable knows. Nothing outside this folder can name it.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::rngs::SmallRng;

use super::message::{Action, Report, Source};
use super::parts::{
    Credentials, Deadlines, Entries, EvictionCandidates, Flights, HostSlots, Outputs, PacedQuotas, Pauses,
    RefusedPaths, Replica, Startup, Tombstones, Waiters,
};
use crate::config::Defaults;
use crate::engine::event::{Event, EventKind};
use crate::engine::write::Operation;
use crate::policy::Now;
use crate::store::{Cell, Change, Definition, Key, Memory, RecordId, SavedValue};

/// The parts keep their own rules behind private fields. The methods of `State` are the rules that span parts.
pub struct State {
    /// Where reads find values. Only the timetable changes it.
    pub(super) memory: Arc<Memory>,
    pub(super) entries: Entries,
    /// The definitions of run-time entries, including those that an entry of the file hides.
    pub(super) definitions: BTreeMap<Key, Definition>,
    /// Plain values under a name that an entry has since taken.
    pub(super) hidden: BTreeMap<Key, SavedValue>,
    pub(super) pauses: Pauses,
    pub(super) paced_quotas: PacedQuotas,
    pub(super) credentials: Credentials,
    pub(super) tombstones: Tombstones,
    pub(super) refused_paths: RefusedPaths,

    pub(super) deadlines: Deadlines,
    pub(super) slots: HostSlots,
    pub(super) flights: Flights,
    pub(super) waiters: Waiters,
    pub(super) outputs: Outputs,
    pub(super) evictable: EvictionCandidates,

    pub(super) limits: Limits,
    pub(super) defaults: Arc<Defaults>,
    pub(super) startup: Startup,
    pub(super) daemon_id: Arc<str>,
    pub(super) fleet: Option<Replica>,
    pub(super) random: SmallRng,
    /// The wall clock's offset when all records were last saved.
    pub(super) saved_with_offset: i64,

    /// The time of the input that is being handled.
    pub(super) now: Now,
    /// The actions that this input has caused so far.
    pub(super) actions: Vec<Action>,
}

#[derive(Default)]
pub struct Limits {
    pub max_keys: usize,
    pub max_memory: u64,
    /// The declared entries alone take more than `max_memory`, and the log has said so.
    is_overfull: bool,
}

impl State {
    pub fn new(memory: Arc<Memory>, daemon_id: Arc<str>, is_in_fleet: bool, random: SmallRng) -> Self {
        Self {
            memory,
            entries: Entries::default(),
            definitions: BTreeMap::new(),
            hidden: BTreeMap::new(),
            pauses: Pauses::default(),
            paced_quotas: PacedQuotas::default(),
            credentials: Credentials::default(),
            tombstones: Tombstones::default(),
            refused_paths: RefusedPaths::default(),
            deadlines: Deadlines::default(),
            slots: HostSlots::default(),
            flights: Flights::default(),
            waiters: Waiters::default(),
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
            actions: Vec::new(),
        }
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

    /// Saves and shares a record's new state, unless its source has already done so.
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
            replica.mark_unshared(id);
        }
    }

    /// Returns whether it was marked.
    pub fn unmark_unshared(&mut self, id: &RecordId) -> bool {
        self.fleet.as_mut().is_some_and(|replica| replica.unmark_unshared(id))
    }

    /// Throws away the result of the key's flight, if it has one.
    pub fn abandon_flight(&mut self, cell: &Cell) {
        if self.flights.abandon(&cell.key) {
            self.actions.push(Action::Abandon(cell.clone()));
        }
    }

    /// Leaves alone a flight that has yet to begin, since it will work from the entry as it is then.
    pub fn abandon_fetch(&mut self, cell: &Cell) {
        if self.flights.get(&cell.key).is_some_and(|flight| flight.began_at.is_some()) {
            self.abandon_flight(cell);
        }
    }

    /// Has values evicted, if they have grown past the limits or the limits have shrunk.
    pub fn trim_if_over(&mut self) {
        let (declared, max_memory) = (self.memory.declared_bytes(), self.limits.max_memory);
        let was_overfull = std::mem::replace(&mut self.limits.is_overfull, declared > max_memory);
        if self.limits.is_overfull && !was_overfull {
            self.actions.push(Action::Report(Report::Overfull { declared, max_memory }));
        }
        let is_over = self.memory.bytes() > max_memory || self.memory.len() > self.limits.max_keys;
        // A search for something to evict looks at every key, which must not happen in vain after each poll.
        if is_over && self.memory.bytes() > declared {
            self.actions.push(Action::Write(Operation::Trim { keys: 0, bytes: 0 }));
        }
    }
}
