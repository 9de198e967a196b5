//! Replies to GETs, kept in memory and refreshed in the background while they are being read.

mod fetch;
mod member;
mod shelf;
mod wish;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Response};
use parking_lot::RwLock;
use tokio::sync::Semaphore;

pub use wish::Wish;

use super::reply::Payload;
use crate::common::clock::Clock;
use crate::common::secret::Fingerprint;
use crate::config::CacheSettings;
use crate::policy::Moment;
use member::Member;
use shelf::Shelf;

/// So that refreshes never fill the queue that callers wait in.
const REFRESHES_AT_ONCE: usize = 8;

pub struct Cache {
    settings: CacheSettings,
    shelf: RwLock<Shelf>,
    refreshes: Semaphore,
}

impl Cache {
    pub fn new(settings: CacheSettings) -> Self {
        Self { settings, shelf: RwLock::default(), refreshes: Semaphore::new(REFRESHES_AT_ONCE) }
    }

    /// The response, if there is a reply that will do.
    pub fn read(
        &self,
        target: &str,
        headers: &HeaderMap,
        wish: &Wish,
        clock: &Clock,
        origin: &str,
    ) -> Option<Response<Payload>> {
        let (now, shelf) = (clock.now(), self.shelf.read());
        let member = shelf.find(target, headers)?;
        let freshness = member.freshness(now, self.settings.timing.stale_for, wish)?;
        member.touch(now);
        if member.kept.body.has_links() {
            // Filling them in takes too long to hold the lock.
            let member = member.clone();
            drop(shelf);
            return Some(member.respond(headers, wish, freshness, now, origin));
        }
        Some(member.respond(headers, wish, freshness, now, origin))
    }

    fn find(&self, target: &str, headers: &HeaderMap) -> Option<Arc<Member>> {
        self.shelf.read().find(target, headers).cloned()
    }

    /// How many replies it has, and their bytes.
    pub fn size(&self) -> (usize, u64) {
        self.shelf.read().size()
    }

    /// How long a reply that is not refreshed can still be served.
    pub fn longest_life(&self) -> Duration {
        let CacheSettings { timing, idle, .. } = &self.settings;
        timing.ttl.map_or(*idle, |ttl| ttl + timing.stale_for)
    }

    pub fn oldest_read(&self) -> Option<Moment> {
        self.shelf.write().oldest().map(|member| member.last_read())
    }

    pub fn evict_oldest(&self) {
        self.shelf.write().evict_oldest();
    }

    /// Drops the replies for a path, with any query. Those that are being fetched will not be kept.
    pub fn drop_path(&self, path: Fingerprint) {
        self.shelf.write().drop_where(|other| other == path);
    }

    /// Drops a path, and keeps no reply for it until each such call is undone.
    pub fn bar_path(&self, path: Fingerprint) {
        self.shelf.write().bar(path);
        self.drop_path(path);
    }

    pub fn unbar_path(&self, path: Fingerprint) {
        self.drop_path(path);
        self.shelf.write().unbar(path);
    }

    pub fn clear(&self) {
        self.shelf.write().drop_where(|_| true);
    }
}
