//! The callers who wait for a key: waiters want one fetch, and watchers want the next change.

use std::collections::BTreeMap;

use super::collections::Map;
use crate::common::failure::Failure;
use crate::engine::key::entry_name;
use crate::engine::timetable::message::{Demand, WaiterId};
use crate::policy::Moment;
use crate::store::Key;
use crate::upstream::Step;

/// The waiters for one key, in the order of their arrival.
pub type WaiterQueue = BTreeMap<WaiterId, Waiter>;

/// Callers are kept by key, so that an entry's replacement serves those who waited for the old entry.
#[derive(Default)]
pub struct Waiters {
    /// No queue here is empty.
    queues: Map<Key, WaiterQueue>,
    watchers: Map<Key, usize>,
    /// The keys that need a review because of what has changed here since [`Self::take_changed`].
    changed: Vec<Key>,
}

pub struct Waiter {
    pub demand: Demand,
    pub asked_at: Moment,
    /// The outcome of the refresh that counts for this caller, once that refresh has ended.
    pub outcome: Option<Result<(), Failure>>,
    pub steps: Vec<Step>,
}

impl Waiters {
    pub fn get(&self, key: &str) -> Option<&WaiterQueue> {
        self.queues.get(key)
    }

    pub fn iter_mut(&mut self, key: &Key) -> impl Iterator<Item = (&WaiterId, &mut Waiter)> {
        let queue = self.queues.get_mut(key);
        if queue.is_some() {
            self.changed.push(key.clone());
        }
        queue.into_iter().flatten()
    }

    /// A review goes through all of a key's waiters, so a later waiter causes none unless it `may_time_out_first`.
    pub fn insert(&mut self, key: &str, id: WaiterId, waiter: Waiter, may_time_out_first: bool) {
        let queue = self.queues.entry(key.into()).or_default();
        queue.insert(id, waiter);
        if queue.len() == 1 || may_time_out_first {
            self.changed.push(key.into());
        }
    }

    pub fn remove(&mut self, key: &str, id: WaiterId) {
        if self.queues.get_mut(key).is_some_and(|queue| queue.remove(&id).is_some() && queue.is_empty()) {
            self.queues.remove(key);
            self.unpin(key);
        }
    }

    /// Takes out the key's waiters to serve them. Call [`Self::put_back`] with those that still wait.
    pub fn take(&mut self, key: &str) -> Option<(Key, WaiterQueue)> {
        self.queues.remove_entry(key)
    }

    pub fn put_back(&mut self, key: Key, queue: WaiterQueue) {
        if queue.is_empty() {
            self.unpin(&key);
        } else {
            self.queues.insert(key, queue);
        }
    }

    pub fn watch(&mut self, key: &str) {
        let count = self.watchers.entry(key.into()).or_default();
        *count += 1;
        if *count == 1 {
            self.changed.push(key.into());
        }
    }

    pub fn unwatch(&mut self, key: &str) {
        if let Some(count @ 2..) = self.watchers.get_mut(key) {
            *count -= 1;
        } else {
            self.watchers.remove(key);
            self.unpin(key);
        }
    }

    pub fn is_watched(&self, key: &str) -> bool {
        self.watchers.contains_key(key)
    }

    /// Whether any caller waits for the key. A member of a family is not evicted meanwhile.
    pub fn is_pinned(&self, key: &str) -> bool {
        self.queues.contains_key(key) || self.is_watched(key)
    }

    /// A member's family may have grown past `max_members` while the member could not be evicted.
    fn unpin(&mut self, key: &str) {
        self.changed.push(key.into());
        if key.contains('/') {
            self.changed.push(entry_name(key).into());
        }
    }

    pub fn take_changed(&mut self) -> impl Iterator<Item = Key> {
        self.changed.drain(..)
    }

    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = (&Key, &WaiterQueue)> {
        self.queues.iter()
    }
}
