//! Refresh tokens that `state.db` would not take, as when another process has it locked.
//!
//! Each may exist nowhere else, so it waits in a file beside the database, which the next start takes in.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::{Codec, Credential, Record, RecordId};
use crate::common::files;

/// Ids, each with its encoded record.
type Rows = Vec<(String, Vec<u8>)>;

pub struct Stranded {
    path: PathBuf,
    credentials: BTreeMap<RecordId, Credential>,
}

impl Stranded {
    pub fn beside(database: &Path) -> Self {
        Self { path: database.with_extension("db.stranded"), credentials: BTreeMap::new() }
    }

    /// What the last run left behind. Call [`Self::remove_file`] once the database has it.
    pub fn left_behind(&self) -> Rows {
        std::fs::read(&self.path).ok().and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default()
    }

    pub fn remove_file(&self) {
        std::fs::remove_file(&self.path).ok();
    }

    /// Keeps the unsent refresh tokens of a failed write. If marking a token as sent fails, it is not sent at all.
    pub fn note_failure<'a>(
        &mut self,
        changes: impl Iterator<Item = (&'a RecordId, &'a Option<Record>)>,
        codec: &Codec,
    ) {
        let mut has_grown = false;
        for (id, record) in changes {
            if let Some(Record::Credential(credential @ Credential { sent_by: None, .. })) = record
                && self.credentials.get(id).is_none_or(|known| credential.is_newer_than(known))
            {
                self.credentials.insert(id.clone(), credential.clone());
                has_grown = true;
            }
        }
        if has_grown {
            self.save(codec);
        }
    }

    pub fn note_success<'a>(&mut self, written: impl Iterator<Item = &'a RecordId>, codec: &Codec) {
        let before = self.credentials.len();
        if before > 0 {
            for id in written {
                self.credentials.remove(id);
            }
        }
        if self.credentials.len() < before {
            self.save(codec);
        }
    }

    fn save(&self, codec: &Codec) {
        let row = |(id, credential): (&RecordId, &Credential)| {
            let id = id.to_string();
            codec.encode(&id, Record::Credential(credential.clone())).ok().map(|bytes| (id, bytes))
        };
        let rows: Rows = self.credentials.iter().filter_map(row).collect();
        let json = serde_json::to_vec(&rows).unwrap_or_default();
        // An outdated file would put a spent token back at the next start, so none is better.
        if rows.is_empty() || files::replace(&self.path, &json, files::PRIVATE).is_err() {
            self.remove_file();
        }
    }
}
