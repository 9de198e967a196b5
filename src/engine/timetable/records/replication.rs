//! This daemon's place in its fleet's history, and what it has that the fleet's store lacks.

use std::time::Duration;

use crate::engine::timetable::message::Source;
use crate::engine::timetable::parts::{Receipt, Replica, Set, TOMBSTONE_LIFE};
use crate::engine::timetable::state::State;
use crate::policy::Moment;
use crate::store::{Change, Position, Record, RecordId};

const MAX_IN_A_COMMIT: usize = 500;
const MAX_COMMIT_BYTES: usize = 1 << 20;

/// Changes for the fleet's store, to land only if their records are unchanged there since `seen`.
pub struct Unshared {
    pub changes: Vec<Change>,
    pub seen: Position,
    pub receipt: Receipt,
}

impl State {
    pub fn join(&mut self, records: Vec<Change>, position: Position, epoch_age: Duration) {
        let Some(replica) = &mut self.fleet else { return };
        // If the store has lost no data, then a value that it lacks was deleted. The same holds for a value that is
        // older than the store's epoch, if that epoch is so old that the value's tombstone may have expired.
        let deleted_if_before = match replica.move_to(position.clone()) {
            Some(known) if known.epoch == position.epoch => Moment::NEVER,
            Some(_) if epoch_age > TOMBSTONE_LIFE => self.now.at - epoch_age,
            _ => Moment::default(),
        };

        let theirs: Set<_> = records.iter().map(|change| change.id.clone()).collect();
        let unmatched = self.merge(records, Source::Fleet);
        self.upgrade_from_format_1(unmatched, Source::Fleet);
        let mut deleted = Vec::new();
        for id in self.record_ids().into_iter().filter(|id| !theirs.contains(id)) {
            if self.written_through_store_at(&id).is_some_and(|at| at < deleted_if_before) {
                deleted.push(Change::delete(id));
            } else {
                self.mark_unshared(id);
            }
        }
        self.merge(deleted, Source::Fleet);
        self.trim_if_over();
    }

    /// `None` for a record that can change while the store is away, or outlive its copy there as a sliding value can.
    fn written_through_store_at(&self, id: &RecordId) -> Option<Moment> {
        match self.current_record(id)? {
            Record::Plain(value) if value.sliding.is_none() => Some(value.fetched_at),
            Record::Definition(definition) => Some(definition.declared_at),
            _ => None,
        }
    }

    pub fn follow(&mut self, changes: Vec<Change>, reached: Option<Position>) {
        let has_entries = changes.iter().any(|change| matches!(change.id, RecordId::Entry(..)));
        self.merge(changes, Source::Fleet);
        if let Some((replica, reached)) = self.fleet.as_mut().zip(reached) {
            replica.move_to(reached);
        }
        if has_entries {
            self.trim_if_over();
        }
    }

    /// The next changes to share, if there are any.
    pub fn unshared(&self) -> Option<Unshared> {
        let replica = self.fleet.as_ref()?;
        let (mut changes, mut bytes) = (Vec::new(), 0);
        for id in replica.unshared().take(MAX_IN_A_COMMIT) {
            let mut record = self.current_record(id);
            bytes += record.as_mut().and_then(Record::value_mut).map_or(0, |value| value.content.body.len());
            changes.push(Change { id: id.clone(), record });
            if bytes > MAX_COMMIT_BYTES {
                break;
            }
        }
        if changes.is_empty() {
            return None;
        }
        // Within one commit, a new value comes before the tombstone of the value that it replaces.
        changes.sort_by(|a, b| a.id.cmp(&b.id));
        let receipt = replica.receipt_for(changes.iter().map(|change| change.id.clone()).collect());
        Some(Unshared { changes, seen: replica.position()?.clone(), receipt })
    }

    pub fn note_shared(&mut self, receipt: Receipt) {
        if let Some(replica) = &mut self.fleet {
            replica.note_shared(receipt);
        }
    }

    pub fn save_position(&mut self) {
        if let Some(position) = self.fleet.as_mut().and_then(Replica::take_position_to_save) {
            self.save(Change::put(RecordId::Position, Record::Position(position)));
        }
    }
}
