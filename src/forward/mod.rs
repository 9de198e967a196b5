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

pub use error::ForwardError;
pub use reply::Payload;
pub use right::Right;
pub use route::{Forward, Visit};
pub use stats::ForwardStatus;

use crate::config::Config;
use crate::engine::{Engine, Outdated, ReplyCache};

pub const ROUTE: &str = "/v1/forward/";

/// The forwards of the running config.
pub struct Forwards {
    engine: Arc<Engine>,
    table: RwLock<Table>,
}

#[derive(Default)]
struct Table {
    by_name: BTreeMap<Arc<str>, Arc<Forward>>,
}

impl Forwards {
    pub fn new(engine: Arc<Engine>, config: &Config) -> Arc<Self> {
        let forwards = Arc::new(Self { engine, table: RwLock::default() });
        forwards.engine.manage_reply_cache(Arc::downgrade(&forwards) as _);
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
        drop(table);
        earlier.values().for_each(|old| old.retire());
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
}

impl ReplyCache for Forwards {
    fn invalidate(&self, outdated: &Outdated) {
        for forward in self.table.read().by_name.values() {
            let Some(cache) = &forward.cache else { continue };
            let uses =
                |name: &crate::store::Key| forward.spec.dependencies.iter().any(|used| *used.name == **name);
            match outdated {
                Outdated::Path(path) => cache.drop_path(*path),
                Outdated::FetchedWith(names) if !names.iter().any(uses) => {}
                Outdated::FetchedWith(_) | Outdated::All => cache.clear(),
            }
        }
    }

    fn evict_oldest(&self) -> bool {
        let table = self.table.read();
        let caches = table.by_name.values().filter_map(|forward| forward.cache.as_ref());
        let oldest = caches.filter_map(|cache| Some((cache.oldest_read()?, cache))).min_by_key(|(at, _)| *at);
        oldest.inspect(|(_, cache)| cache.evict_oldest()).is_some()
    }
}

/// The way from one forward to the memory that they all share.
type Siblings = Weak<Forwards>;
