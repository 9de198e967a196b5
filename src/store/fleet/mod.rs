//! What a fleet needs of the store that its daemons share: records, a log of their changes, and leases.

#[cfg(test)]
mod contract;
#[cfg(test)]
pub mod model;

use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use serde::{Deserialize, Serialize};

use super::{Change, Record, RecordId, StoreError};
use crate::policy::Moment;
use crate::upstream::SharedPace;

/// If no daemon has written an entry for this long, none declares it any more, and Redis drops it.
const ENTRY_RETENTION: Duration = Duration::from_hours(40 * 24);
/// How long a daemon must have been gone before it counts as dead.
pub const DEAD_AFTER: Duration = Duration::from_mins(5);

/// A point in the fleet's history.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// An epoch ends when a daemon finds that the store has lost data.
    pub epoch: String,
    /// Each join begins a term, and the store notes where the last one ended. So a store that was set back is
    /// found out even after its sequence numbers have passed this position again.
    #[serde(default)]
    pub term: String,
    pub sequence: u64,
}

/// Yields when the fleet's records have changed, and ends with the connection.
pub type Notifications = BoxStream<'static, ()>;

pub struct Joined {
    pub position: Position,
    pub epoch_age: Duration,
    pub notifications: Notifications,
}

/// One page of the log. Each record is in it once, as it is now.
pub struct Update {
    pub changes: Vec<Change>,
    pub reached: Position,
    pub is_last: bool,
}

/// A name that one holder has at a time.
#[derive(Clone)]
pub struct Lease {
    pub name: String,
    pub holder: String,
}

#[derive(Debug, PartialEq)]
pub enum Claim {
    Acquired,
    /// It runs out after this long, unless its holder extends it.
    HeldByOther(Duration),
}

/// One daemon's connection. Times in records are by the wall clock.
///
/// After [`StoreError::Away`] a call may still have taken effect, and every call fails until the next join.
#[async_trait]
pub trait Fleet: SharedPace {
    /// How long a lease lasts unless it is extended.
    fn lease_time(&self) -> Duration;

    /// Connects, and checks the format and the key. If `known` is not in the store's history, an epoch begins.
    async fn join(&self, known: Option<&Position>) -> Result<Joined, StoreError>;

    /// Gives every record to `take_page`, a page at a time. The records that change meanwhile are in the log.
    async fn snapshot(&self, take_page: &mut (dyn FnMut(Vec<Change>) + Send)) -> Result<(), StoreError>;

    async fn read(&self, id: &RecordId) -> Result<Option<Change>, StoreError>;

    /// `None` when the log no longer leads from `position` to the present.
    async fn changes_since(&self, position: &Position) -> Result<Option<Update>, StoreError>;

    /// Writes all or none: [`StoreError::Conflict`] if any of the records has changed since `seen`.
    ///
    /// A failover can lose a commit, unless it [marks a refresh token](marks_token_as_sent) as sent.
    async fn commit(&self, changes: &[Change], seen: &Position, now: Moment) -> Result<(), StoreError>;

    async fn claim(&self, lease: &Lease) -> Result<Claim, StoreError>;

    /// Does nothing for a lease that has run out.
    async fn extend(&self, lease: &Lease) -> Result<(), StoreError>;

    async fn release(&self, lease: &Lease) -> Result<(), StoreError>;

    /// Says that this daemon is alive.
    async fn heartbeat(&self) -> Result<(), StoreError>;

    /// A daemon counts as dead only if it has no connection and has sent no heartbeat for [`DEAD_AFTER`], while our
    /// own connection was up. A paused daemon keeps its connection, and one that is cut off may be back soon.
    async fn may_be_alive(&self, daemon_id: &str) -> Result<bool, StoreError>;
}

/// Whether `change` says that this daemon is about to send a refresh token.
pub fn marks_token_as_sent(daemon_id: &str, change: &Change) -> bool {
    matches!(&change.record, Some(Record::Credential(it)) if it.sent_by.as_deref() == Some(daemon_id))
}

/// How long the store is to keep `record`; `None` for ever.
pub fn time_to_live(record: &Record, now: Moment) -> Option<Duration> {
    let time = record.useless_at().map(|end| end.since(now));
    let time = time.or(matches!(record, Record::Entry(_)).then_some(ENTRY_RETENTION))?;
    Some(time + Duration::from_millis(1))
}
