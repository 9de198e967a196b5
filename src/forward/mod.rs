//! Sends callers' requests on to an API, with a credential that they never see.
//!
//! The engine decides when a credential is renewed and when cached replies must go, and `upstream` signs and sends.
//! Each file here uses only those above it:
//!
//! | Files | Job |
//! |---|---|
//! | `error`, `right`, `stats` | why a request fails, who may send one, and what has been sent |
//! | `path`, `request`, `upload` | what a caller may send, and what of it goes upstream |
//! | `links`, `mask`, `compressed` | what is changed in a reply, or searched for in it |
//! | `secrets`, `additions`, `fingerprint`, `credentials` | what the forward adds to a request |
//! | `sender` | the request on its way |
//! | `download`, `reply` | the reply on its way back |
//! | `cache`, `write` | replies that are kept fresh, and the writes that outdate them |
//! | `route` | one forward, which puts those together |

mod additions;
mod cache;
mod compressed;
mod credentials;
mod download;
mod error;
mod fingerprint;
mod links;
mod mask;
mod memory;
mod path;
mod reply;
mod request;
mod right;
mod route;
mod secrets;
mod sender;
#[cfg(test)]
mod simulation;
mod stats;
mod upload;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

pub use error::ForwardError;
pub use memory::STREAM_BUFFERS;
pub use path::ROUTE;
pub use reply::Payload;
pub use right::Right;
pub use route::{Caller, Forward};
pub use stats::ForwardStatus;

use crate::config::Config;
use crate::engine::Engine;
use cache::Caches;

/// The forwards of the running config.
pub struct Forwards {
    engine: Arc<Engine>,
    by_name: RwLock<BTreeMap<Arc<str>, Arc<Forward>>>,
    caches: Arc<Caches>,
}

impl Forwards {
    pub fn new(engine: Arc<Engine>, config: &Config) -> Arc<Self> {
        let caches = Arc::<Caches>::default();
        engine.manage_reply_cache(Arc::downgrade(&caches) as _);
        let forwards = Arc::new(Self { engine, by_name: RwLock::default(), caches });
        forwards.configure(config);
        forwards.open();
        forwards
    }

    /// A forward that is unchanged keeps its cache. The others send nothing until [`Self::open`], so that none uses a
    /// credential that the other config meant for another API.
    pub fn configure(&self, config: &Config) {
        let mut by_name = self.by_name.write();
        let mut earlier = std::mem::take(&mut *by_name);
        for spec in &config.forwards {
            let forward = match earlier.get(&spec.name) {
                Some(old) if old.spec.is_same_as(spec) => earlier.remove(&spec.name),
                old => {
                    let stats = old.map(|old| old.stats.clone()).unwrap_or_default();
                    Some(Forward::new(spec.clone(), self.engine.clone(), stats, self.caches.clone()).into())
                }
            };
            by_name.extend(forward.map(|forward| (spec.name.clone(), forward)));
        }
        for old in earlier.values() {
            old.retire();
        }
        self.caches.replace(by_name.values().filter_map(|forward| forward.cache.clone()).collect());
    }

    /// Call this once the engine has the same config.
    pub fn open(&self) {
        for forward in self.all() {
            forward.open();
        }
    }

    pub fn get(&self, name: &str) -> Option<Arc<Forward>> {
        self.by_name.read().get(name).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Forward>> {
        self.by_name.read().values().cloned().collect()
    }
}
