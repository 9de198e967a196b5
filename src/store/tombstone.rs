//! The record that something was removed, which a fleet keeps so that no older copy can bring it back.

use serde::{Deserialize, Serialize};

use crate::policy::Moment;

/// What a tombstone's key names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    /// One value, of any kind.
    Key,
    /// Every value whose key starts with it.
    Prefix,
    /// The values of every entry with that tag.
    Tag,
    /// An entry declared at run time.
    Definition,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tombstone {
    /// What was made before this is gone.
    pub at: Moment,
    pub kept_until: Moment,
}

impl Scope {
    pub const ALL: [Self; 4] = [Self::Key, Self::Prefix, Self::Tag, Self::Definition];

    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Prefix => "prefix",
            Self::Tag => "tag",
            Self::Definition => "definition",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|scope| scope.name() == name)
    }
}

impl Tombstone {
    /// One that does the work of both.
    pub fn merged(self, other: Self) -> Self {
        Self { at: self.at.max(other.at), kept_until: self.kept_until.max(other.kept_until) }
    }
}
