//! The changes that clients ask for, and those that must take their turn among them.

use std::collections::HashSet;
use std::time::Duration;

use serde_json::{Map, Value};

use super::error::EngineError;
use crate::common::content::Content;
use crate::store::{Cell, Key, Stored};

pub enum Operation {
    /// All or none.
    Put(Vec<PlainValue>, Condition),
    Retime(Key, Option<Duration>, Condition),
    Take(Key, Condition),
    Invalidate(Selector),
    /// All or none. With `merge`, each entry is a patch to the one there is.
    Declare {
        entries: Map<String, Value>,
        merge: bool,
        condition: Condition,
    },
    Undeclare(Key, Condition),
    /// A run-time entry's `remove_after` has come.
    RemoveIfOver(Key),
    /// A plain value's deadline has come.
    Review(Cell),
    /// Saved times are by the wall clock. Once that has been set back, they would lengthen lives at a restart.
    SaveAfterClockStep,
    /// Evicts until there is this much room.
    Trim {
        keys: usize,
        bytes: u64,
    },
}

#[derive(Default)]
pub struct Done {
    pub count: usize,
    pub created: bool,
    /// The value that was stored or taken.
    pub value: Option<Stored>,
}

pub struct PlainValue {
    pub key: String,
    pub content: Content,
    pub ttl: Option<Duration>,
    /// Each read renews `ttl`.
    pub sliding: bool,
}

/// Which values to invalidate: any that one of the fields names, and that `may_write` passes.
pub struct Selector {
    pub keys: Vec<String>,
    pub prefix: Option<String>,
    pub tags: HashSet<String>,
    pub may_write: Box<dyn Fn(&str) -> bool + Send + Sync>,
}

/// `If-Match` and `If-None-Match`: `*`, or lists of ETags.
#[derive(Default)]
pub struct Condition {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
}

impl Operation {
    /// Whether it can be planned together with others of its kind. A change to entries is planned against them
    /// as they are, so it goes alone.
    pub fn can_be_batched(&self) -> bool {
        matches!(
            self,
            Self::Put(..) | Self::Retime(..) | Self::Take(..) | Self::Review(_) | Self::Trim { .. }
        )
    }

    /// Whether it is the daemon's own upkeep, which goes ahead even if it cannot be saved just now.
    pub fn is_upkeep(&self) -> bool {
        matches!(self, Self::RemoveIfOver(_) | Self::Review(_) | Self::SaveAfterClockStep | Self::Trim { .. })
    }
}

impl Condition {
    /// Whether a header's list of ETags has `etag` in it.
    pub fn lists(header: &[u8], etag: &[u8]) -> bool {
        let mut tags = header.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        tags.any(|tag| tag == b"*" || tag.strip_prefix(b"W/").unwrap_or(tag) == etag)
    }

    pub fn check_value(&self, current: Option<&Stored>) -> Result<(), EngineError> {
        self.check(|header| current.is_some_and(|value| Self::lists(header.as_bytes(), value.etag())))
    }

    /// An entry's definition has no ETag, so only `*` can match it.
    pub fn check_entry(&self, exists: bool) -> Result<(), EngineError> {
        self.check(|header| exists && header.trim() == "*")
    }

    fn check(&self, matches: impl Fn(&str) -> bool) -> Result<(), EngineError> {
        let holds = self.if_match.as_deref().is_none_or(&matches)
            && !self.if_none_match.as_deref().is_some_and(&matches);
        holds.then_some(()).ok_or(EngineError::ConditionFailed)
    }
}
