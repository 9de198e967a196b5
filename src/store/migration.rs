//! Records of earlier formats, as the present one has them.
//!
//! One step needs the config, so the engine takes it: format 1 kept the value of an entry that uses others under
//! that entry's own fingerprint.

use serde::{Deserialize, Serialize};

use super::{Change, Key, Record, RecordId, SavedEntry, Scope, Tombstone};
use crate::policy::Moment;

pub const FORMAT: u32 = 2;

/// Format 1's tombstone, for the members of families.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sweep {
    key: Key,
    is_prefix: bool,
    at: Moment,
    kept_until: Moment,
}

/// `None` if `id` is of no known kind.
pub fn upgrade(id: &str, mut record: Record) -> Option<Change> {
    match &mut record {
        Record::Sweep(Sweep { key, is_prefix, at, kept_until }) => {
            let id = RecordId::Tombstone(if *is_prefix { Scope::Prefix } else { Scope::Key }, key.clone());
            return Some(Change::put(id, Record::Tombstone(Tombstone { at: *at, kept_until: *kept_until })));
        }
        Record::Entry(entry) => date_success(entry),
        _ => {}
    }
    Some(Change::put(RecordId::parse(id)?, record))
}

fn date_success(SavedEntry { value, progress }: &mut SavedEntry) {
    if let Some(value) = value.as_ref().filter(|_| progress.succeeded_at.is_none()) {
        progress.succeeded_at =
            if progress.failures == 0 { progress.started_at } else { Some(value.fetched_at) };
    }
}
