//! Writes through a forward, which each daemon of a fleet must hear of to drop what it has cached.
//!
//! Each is a tombstone. Its key has only the fingerprint of the path, which is secret.

use std::time::Duration;

use super::message::Source;
use super::state::State;
use super::tombstones::{FORWARDED, TOMBSTONE_LIFE};
use crate::common::secret::Fingerprint;
use crate::store::{Change, Key, Record, RecordId, Scope, Tombstone};

impl State {
    pub fn share_forwarded_write(&mut self, path: Fingerprint, kept_for: Duration) {
        let key: Key = format!("{FORWARDED}{path}").as_str().into();
        let after_last = self.tombstones.get(Scope::Key, &key).map(|last| last.at.just_after());
        let at = after_last.unwrap_or_default().max(self.now.at);
        let tombstone = Record::Tombstone(Tombstone { at, kept_until: at + kept_for.min(TOMBSTONE_LIFE) });
        let change = Change::put(RecordId::Tombstone(Scope::Key, key), tombstone);
        self.merge(vec![change], Source::Local);
    }
}
