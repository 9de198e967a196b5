//! Records of earlier formats, as the present one has them.
//!
//! Format 3 only added fields with defaults, so a record of format 2 needs no step, and a daemon of format 2 that is
//! still running in a fleet can read one of format 3.
//!
//! One step needs the config, so the engine takes it: format 1 kept the value of an entry that uses others under
//! that entry's own fingerprint.

use serde::{Deserialize, Serialize};

use super::{Change, Key, Record, RecordId, SavedEntry, Scope, Tombstone};
use crate::common::secret::Fingerprint;
use crate::policy::Moment;

pub const FORMAT: u32 = 3;

/// Format 1's tombstone, for the members of families.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sweep {
    key: Key,
    is_prefix: bool,
    at: Moment,
    kept_until: Moment,
}

/// `json` is what `record` was read from. `None` if `id` is of no known kind.
pub fn upgrade(id: &str, json: &[u8], mut record: Record) -> Option<Change> {
    match &mut record {
        Record::Sweep(Sweep { key, is_prefix, at, kept_until }) => {
            let id = RecordId::Tombstone(if *is_prefix { Scope::Prefix } else { Scope::Key }, key.clone());
            return Some(Change::put(id, Record::Tombstone(Tombstone { at: *at, kept_until: *kept_until })));
        }
        Record::Entry(entry) if entry.progress.succeeded_at.is_none() => {
            date_success(entry);
            entry.combined_inputs = combined_inputs(json);
        }
        _ => {}
    }
    Some(Change::put(RecordId::parse(id)?, record))
}

fn date_success(SavedEntry { value, progress, .. }: &mut SavedEntry) {
    if let Some(value) = value {
        progress.succeeded_at =
            if progress.failures == 0 { progress.started_at } else { Some(value.fetched_at) };
    }
}

fn combined_inputs(json: &[u8]) -> Option<Fingerprint> {
    let record: serde_json::Value = serde_json::from_slice(json).ok()?;
    record["entry"]["progress"]["inputs"].as_u64().map(Fingerprint::from)
}
