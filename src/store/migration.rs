//! Records of earlier formats, as the present one has them.
//!
//! Format 3 only added fields with defaults, so a record of format 2 needs no step, and a daemon of format 2 that is
//! still running in a fleet can read one of format 3.
//!
//! One step needs the config, so the engine takes it: format 1 kept the value of an entry that uses others under
//! that entry's own fingerprint.

use serde::{Deserialize, Serialize};
use serde_json::Value;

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
            let record: Value = serde_json::from_slice(json).unwrap_or_default();
            let progress = &record["entry"]["progress"];
            entry.combined_inputs = progress["inputs"].as_u64().map(Fingerprint::from);
            // An earlier format's entry that never had a value cannot be presumed to have had a 200.
            entry.progress.has_had_final_reply &=
                entry.value.is_some() || progress["has_had_final_reply"] == true;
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

#[cfg(test)]
mod tests {
    use serde_json::json as object;

    use super::*;

    #[test]
    fn a_value_of_an_earlier_format_counts_as_a_200() {
        let upgraded = |progress: Value| {
            let json = object!({ "entry": { "value": null, "progress": progress } }).to_string();
            let id = RecordId::Entry("a".into(), Fingerprint::default()).to_string();
            match upgrade(&id, json.as_bytes(), serde_json::from_str(&json).unwrap()).unwrap().record {
                Some(Record::Entry(entry)) => entry.progress.has_had_final_reply,
                other => panic!("{other:?}"),
            }
        };
        assert!(
            upgraded(object!({ "succeeded_at": 1 })) && upgraded(object!({ "has_had_final_reply": true }))
        );
        assert!(!upgraded(object!({ "failures": 1 })));
        assert!(!upgraded(object!({ "succeeded_at": 1, "has_had_final_reply": false })));
    }
}
