//! How far this daemon has followed its fleet's log, and which of its records the fleet's store lacks.

use std::collections::BTreeMap;

use crate::store::{Position, RecordId};

#[derive(Default)]
pub struct Replica {
    position: Option<Position>,
    is_position_saved: bool,
    /// The records of which the store may have an older state, each with the revision of its last change.
    unshared: BTreeMap<RecordId, u64>,
    revision: u64,
}

/// Names the states of records that were handed out to be shared.
pub struct Receipt {
    ids: Vec<RecordId>,
    revision: u64,
}

impl Replica {
    pub fn position(&self) -> Option<&Position> {
        self.position.as_ref()
    }

    /// Returns the position before.
    pub fn move_to(&mut self, position: Position) -> Option<Position> {
        self.is_position_saved = false;
        self.position.replace(position)
    }

    /// Returns each position once. A restart forgets what is unshared, so the disk may have a position only when
    /// the store has all of this daemon's records.
    pub fn take_position_to_save(&mut self) -> Option<Position> {
        if !self.unshared.is_empty() || std::mem::replace(&mut self.is_position_saved, true) {
            return None;
        }
        self.position.clone()
    }

    /// Grows whenever a record is marked as unshared.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn mark_unshared(&mut self, id: RecordId) {
        self.revision += 1;
        self.unshared.insert(id, self.revision);
    }

    /// Returns whether the record was marked.
    pub fn unmark_unshared(&mut self, id: &RecordId) -> bool {
        self.unshared.remove(id).is_some()
    }

    /// Values come last, so that a slow refill of the store hands over refresh tokens and tombstones first.
    pub fn unshared(&self) -> impl Iterator<Item = &RecordId> {
        let after_values = RecordId::Definition("".into());
        let (values, others) = (self.unshared.range(..&after_values), self.unshared.range(&after_values..));
        others.chain(values).map(|(id, _)| id)
    }

    pub fn receipt_for(&self, ids: Vec<RecordId>) -> Receipt {
        Receipt { ids, revision: self.revision }
    }

    /// A record that has changed since the receipt was made stays marked.
    pub fn note_shared(&mut self, Receipt { ids, revision }: Receipt) {
        for id in ids {
            if self.unshared.get(&id).is_some_and(|&changed| changed <= revision) {
                self.unshared.remove(&id);
            }
        }
    }
}
