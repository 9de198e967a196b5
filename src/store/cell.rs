use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use triomphe::Arc;

use super::{Key, Stored};
use crate::policy::{Freshness, Moment};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Entry,
    /// An entry with `args`. Only its members have values.
    Family,
    Member,
    /// A value that a client stored.
    Plain,
}

/// All that a read needs to know about one key. Its lock is held only to copy or swap a pointer.
///
/// With a short key inline and no weak count, it takes one allocation of 128 bytes.
pub struct Slot {
    pub key: Key,
    pub kind: Kind,
    pub(super) value: RwLock<Option<Stored>>,
    secret: AtomicBool,
    due_on_read: AtomicBool,
    due: AtomicI64,
    last_read: AtomicI64,
    hits: AtomicU64,
    misses: AtomicU32,
}

/// A shared [`Slot`] that compares by key, so that sets of them hold no second copy of it.
#[derive(Clone)]
pub struct Cell(Arc<Slot>);

impl Cell {
    pub fn new(key: &str, kind: Kind, now: Moment) -> Self {
        Self(Arc::new(Slot {
            key: key.into(),
            kind,
            value: RwLock::default(),
            secret: false.into(),
            due_on_read: false.into(),
            due: Moment::NEVER.micros().into(),
            last_read: now.micros().into(),
            hits: 0.into(),
            misses: 0.into(),
        }))
    }

    /// A plain value's cell that is in no store.
    pub fn detached(key: &str, value: Option<Stored>) -> Self {
        let cell = Self::new(key, Kind::Plain, Moment::default());
        *cell.value.write() = value;
        cell
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Slot {
    /// Whatever is held, expired or not.
    pub fn value(&self) -> Option<Stored> {
        let mut value = self.value.read().clone()?;
        if let Some(lifetime) = value.sliding() {
            value.life.expires_at = value.life.expires_at.max(self.last_read() + lifetime);
        }
        Some(value)
    }

    /// The expiry without what reads have added to it since it was stored.
    pub fn stored_expiry(&self) -> Option<Moment> {
        self.value.read().as_ref().map(|value| value.life.expires_at)
    }

    /// The value, unless it has expired.
    pub fn servable(&self, now: Moment) -> Option<(Stored, Freshness)> {
        let value = self.value()?;
        let freshness = value.life.freshness(now, value.stale_for(), value.doubtful);
        (freshness != Freshness::Expired).then_some((value, freshness))
    }

    pub fn is_secret(&self) -> bool {
        self.secret.load(Acquire)
    }

    pub fn set_secret(&self, secret: bool) {
        self.secret.store(secret, Release);
    }

    /// When the engine next has something to do for this key.
    pub fn due(&self) -> Moment {
        Moment::from_micros(self.due.load(Relaxed))
    }

    /// With `on_read`, it is a read that notices, and not the deadline queue.
    pub fn set_due(&self, due: Moment, on_read: bool) {
        self.due.store(due.micros(), Relaxed);
        self.due_on_read.store(on_read, Relaxed);
    }

    pub fn wants_refresh_from_read(&self, now: Moment) -> bool {
        self.due_on_read.load(Relaxed) && self.due() <= now
    }

    pub fn last_read(&self) -> Moment {
        Moment::from_micros(self.last_read.load(Relaxed))
    }

    pub fn touch(&self, now: Moment) {
        self.last_read.store(now.micros(), Relaxed);
    }

    pub fn count_hit(&self) {
        self.hits.fetch_add(1, Relaxed);
    }

    pub fn count_miss(&self) {
        self.misses.fetch_add(1, Relaxed);
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.hits.load(Relaxed), self.misses.load(Relaxed).into())
    }

    pub fn reset_counts(&self) {
        self.hits.store(0, Relaxed);
        self.misses.store(0, Relaxed);
    }
}

impl std::ops::Deref for Cell {
    type Target = Slot;

    fn deref(&self) -> &Slot {
        &self.0
    }
}

impl Borrow<str> for Cell {
    fn borrow(&self) -> &str {
        &self.key
    }
}

impl Hash for Cell {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}

impl PartialEq for Cell {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Cell {}

impl Ord for Cell {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key.cmp(&other.key)
    }
}

impl PartialOrd for Cell {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
