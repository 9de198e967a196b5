//! Replies to GETs, kept in memory and refreshed in the background while they are being read.

mod control;
mod fetch;
mod index;
mod member;

use std::sync::Arc;

use parking_lot::RwLock;

pub use control::RequestCacheControl;
pub use fetch::{Cache, SharedIndex};

use crate::engine::{Outdated, ReplyCache};

/// The caches of all forwards, which share `max_memory`.
#[derive(Default)]
pub struct Caches(RwLock<Vec<Arc<Cache>>>);

impl Caches {
    pub fn replace(&self, caches: Vec<Arc<Cache>>) {
        *self.0.write() = caches;
    }

    /// `host` is spelt as in a forward's `url`.
    pub fn for_host(&self, host: Option<&str>) -> Vec<Arc<Cache>> {
        self.0.read().iter().filter(|cache| cache.spec().host() == host).cloned().collect()
    }
}

impl ReplyCache for Caches {
    fn invalidate(&self, outdated: &Outdated) {
        for cache in &*self.0.read() {
            let uses = |name: &str| cache.spec().dependencies.iter().any(|used| *used.name == *name);
            match outdated {
                Outdated::Path(path) => cache.index.write().drop_path(*path),
                Outdated::FetchedWith(names) if !names.iter().any(|name| uses(name)) => {}
                Outdated::FetchedWith(_) | Outdated::All => cache.index.write().clear(),
            }
        }
    }

    fn evict_oldest(&self) -> bool {
        let caches = self.0.read();
        let last_reads =
            caches.iter().filter_map(|cache| Some((cache.index.write().oldest()?.last_read(), cache)));
        last_reads
            .min_by_key(|(read_at, _)| *read_at)
            .is_some_and(|(_, cache)| cache.index.write().evict_oldest())
    }
}
