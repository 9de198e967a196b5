//! Values in memory, and the records that outlive the process. Nothing here decides timing.

mod cell;
mod codec;
mod disk;
mod fleet;
mod folder;
mod memory;
mod migration;
mod record;
mod redis;
mod round;
mod salvage;
mod space;
mod sqlite;
mod stored;
mod stranded;
mod tombstone;
mod watchdog;

use tokio::sync::oneshot;

pub use self::redis::Redis;
pub use cell::{Cell, Kind};
pub use codec::Codec;
pub use disk::Disk;
#[cfg(test)]
pub use fleet::model;
pub use fleet::{Claim, Fleet, Joined, Lease, Notifications, Position};
pub use folder::{FolderError, StateFolder};
pub use memory::{Charge, Memory, in_pages};
pub use record::{
    Change, Credential, Definition, LastError, Progress, Record, RecordId, Refusals, SavedEntry, SavedValue,
    Used,
};
pub use round::{ItemJson, ItemRecord, ItemResult, Round};
pub use sqlite::Database;
pub use stored::{Slices, Stored, etag_of};
pub use tombstone::{Scope, Tombstone};

/// The name of a value. Up to 24 bytes need no allocation.
pub type Key = compact_str::CompactString;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Disk(String),
    #[error("{0}")]
    DiskFull(String),
    /// The commit failed, but some or all of its changes have reached the disk or may yet do so.
    #[error("{0}")]
    InDoubt(String),
    /// Redis cannot be reached just now.
    #[error("{0}")]
    Away(String),
    /// Redis answers, but takes no writes.
    #[error("{0}")]
    Unwritable(String),
    /// Redis is at its memory limit. It can still be followed, and it takes removals.
    #[error("{0}")]
    Full(String),
    /// No replica confirms writes, so a refresh token was not marked as sent. All else works.
    #[error("{0}")]
    Unreplicated(String),
    /// A setting is wrong, and trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error("another daemon changed it first")]
    Conflict,
}

/// Whether a record's new state only takes something away. A full store must still accept it.
fn is_removal(record: &Option<Record>) -> bool {
    match record {
        None | Some(Record::Tombstone(_)) => true,
        Some(Record::Entry(entry)) => entry.value.is_none(),
        Some(_) => false,
    }
}

/// The size of the value in a record, which is nearly all of a large record.
pub fn value_size(record: &Option<Record>) -> usize {
    match record {
        Some(Record::Plain(value)) => value.content.body.len(),
        Some(Record::Entry(entry)) => entry.value.as_ref().map_or(0, |value| value.content.body.len()),
        _ => 0,
    }
}

/// Where this daemon keeps its records. Changes take effect in the order of the calls.
pub trait Storage: Send + Sync {
    /// Saves within a moment, and keeps trying if it cannot.
    fn save_soon(&self, change: Change);

    /// Saves all or none, and answers once that would survive a power cut. With no changes, it answers once
    /// everything given to [`Self::save_soon`] so far would survive the end of this process.
    fn commit(&self, changes: Vec<Change>) -> Receipt;

    /// Why the last write failed or has stalled, if it has.
    fn trouble(&self) -> Option<String>;
}

pub struct Receipt(pub oneshot::Receiver<Result<(), StoreError>>);

impl Receipt {
    pub async fn wait(self) -> Result<(), StoreError> {
        self.0.await.unwrap_or_else(|_| Err(StoreError::Disk("the database is closed".into())))
    }
}
