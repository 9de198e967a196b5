//! What an entry with `for_each` remembers of its items. This is part of the stored format.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::common::secret::Fingerprint;
use crate::policy::Moment;
use crate::upstream::{Shape, Validators};

/// A round asks for every item. Until the next, refreshes ask only for the items that are new or have failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Round {
    pub started_at: Moment,
    /// A pause or a missing token kept some items from being asked for.
    pub is_cut_short: bool,
    /// Of the values that shaped every item's request.
    pub inputs: Fingerprint,
    /// The hash of the value that [`ItemJson::InValue`] points into.
    pub value_hash: u64,
    pub items: Arc<[ItemRecord]>,
    pub failed: usize,
    /// Which items failed and why, for the first few.
    pub failures: Arc<[String]>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ItemRecord {
    pub id: Fingerprint,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_failed: bool,
    pub result: Option<ItemResult>,
}

/// An item's last good result.
#[derive(Debug, Serialize, Deserialize)]
pub struct ItemResult {
    pub json: ItemJson,
    /// When it was fetched, in microseconds from the round's start, so that it moves with that one time.
    pub offset: i64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply_lifetime: Option<Duration>,
    pub shape: Option<Shape>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub validators: Option<Box<Validators>>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ItemJson {
    /// These bytes of the entry's value.
    InValue(Range<usize>),
    /// It waits here for the items that failed.
    Held(Box<str>),
}
