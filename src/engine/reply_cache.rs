//! The engine's view of the replies that forwards have cached. The engine decides when they must go.

use crate::common::secret::Fingerprint;
use crate::store::Key;

/// The engine calls these while it holds its lock, so they must be quick and must not call the engine.
pub trait ReplyCache: Send + Sync {
    /// Drops these replies, and keeps those that are being fetched from taking their place.
    fn invalidate(&self, outdated: &Outdated);

    /// Drops the reply that was least recently read. Returns `false` if there is none.
    fn evict_oldest(&self) -> bool;
}

/// Which cached replies may no longer be served.
#[derive(Clone, Debug, PartialEq)]
pub enum Outdated {
    All,
    /// Those for a path that a forward has written to.
    Path(Fingerprint),
    /// Those of every forward that uses one of these entries, which now stand for another account.
    FetchedWith(Vec<Key>),
}
