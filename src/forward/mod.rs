//! Sends callers' requests on to an API, with a credential that they never see.
//!
//! | Files | Job |
//! |---|---|
//! | `path`, `request`, `upload` | what a caller may send, and what of it goes upstream |
//! | `credentials`, `exchange` | the request on its way: its turn, its credential, a renewal |
//! | `download`, `links`, `mask`, `packed`, `reply` | what of the reply comes back |
//! | `cache` | replies that are kept, and kept fresh |
//! | `write`, `identity` | what outdates them |
//! | `route`, `stats` | one forward, which puts those together |

mod cache;
mod credentials;
mod download;
mod error;
mod exchange;
mod identity;
mod links;
mod mask;
mod packed;
mod path;
mod reply;
mod request;
mod right;
mod route;
mod stats;
mod upload;
mod write;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::RwLock;
use tokio::sync::broadcast::error::RecvError;

pub use error::ForwardError;
pub use reply::Payload;
pub use right::Right;
pub use route::{Forward, Visit};
pub use stats::ForwardStatus;

use crate::config::Config;
use crate::engine::Engine;

pub const ROUTE: &str = "/v1/forward/";

/// The forwards of the running config.
pub struct Forwards {
    engine: Arc<Engine>,
    table: RwLock<Table>,
}

#[derive(Default)]
struct Table {
    by_name: BTreeMap<Arc<str>, Arc<Forward>>,
    max_memory: u64,
}

impl Forwards {
    pub fn new(engine: Arc<Engine>, config: &Config) -> Arc<Self> {
        let forwards = Arc::new(Self { engine, table: RwLock::default() });
        forwards.configure(config);
        forwards.open();
        forwards
    }

    /// A forward that is unchanged keeps its connections and its cache. The others send nothing until
    /// [`Self::open`], so that none uses a credential that the other config meant for another API.
    pub fn configure(self: &Arc<Self>, config: &Config) {
        let mut table = self.table.write();
        let mut earlier = std::mem::take(&mut table.by_name);
        for spec in &config.forwards {
            let forward = match earlier.get(&spec.name) {
                Some(old) if old.spec.is_same_as(spec) => earlier.remove(&spec.name),
                old => {
                    let stats = old.map(|old| old.stats.clone()).unwrap_or_default();
                    Some(Forward::new(spec.clone(), self.engine.clone(), stats, Arc::downgrade(self)))
                }
            };
            table.by_name.extend(forward.map(|forward| (spec.name.clone(), forward)));
        }
        table.max_memory = config.server.max_memory;
        drop(table);
        earlier.values().for_each(|old| old.retire());
        self.make_room(0);
    }

    /// For when the engine has the same config.
    pub fn open(&self) {
        self.all().iter().for_each(|forward| forward.open());
    }

    pub fn get(&self, name: &str) -> Option<Arc<Forward>> {
        self.table.read().by_name.get(name).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Forward>> {
        self.table.read().by_name.values().cloned().collect()
    }

    /// Evicts the replies that were least recently read, until `bytes` more fit. `false` if they do not.
    pub fn make_room(&self, bytes: u64) -> bool {
        let table = self.table.read();
        let caches = || table.by_name.values().filter_map(|forward| forward.cache.as_ref());
        let excess = || self.engine.bytes_held().saturating_add(bytes).saturating_sub(table.max_memory);
        let is_in_vain = bytes > 0 && excess() > caches().map(|cache| cache.size().1).sum();
        while excess() > 0 && !is_in_vain {
            let oldest = caches().filter_map(|cache| Some((cache.oldest_read()?, cache)));
            let Some((_, cache)) = oldest.min_by_key(|(read_at, _)| *read_at) else { break };
            cache.evict_oldest();
            self.engine.stats.evictions.add(1);
        }
        excess() == 0
    }

    /// For when a credential may have come to stand for someone else.
    pub fn clear_caches(&self) {
        self.all().iter().filter_map(|forward| forward.cache.as_ref()).for_each(cache::Cache::clear);
    }

    /// Drops what the other daemons of a fleet have written to.
    pub async fn follow_fleet(&self) {
        let mut writes = self.engine.writes_elsewhere();
        loop {
            match writes.recv().await {
                Ok(path) => {
                    let all = self.all();
                    all.iter().filter_map(|forward| forward.cache.as_ref()).for_each(|it| it.drop_path(path));
                }
                Err(RecvError::Lagged(_)) => self.clear_caches(),
                Err(RecvError::Closed) => return,
            }
        }
    }
}

/// The way from one forward to the memory that they all share.
type Siblings = Weak<Forwards>;
