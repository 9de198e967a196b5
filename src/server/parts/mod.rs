//! Parts of values, as `?path=` and `?raw` ask for them: made once for each version, within fixed memory.
//!
//! Nothing here knows who may read a value, or whether it is still there. A part is found only by the value
//! that it comes from, so a reader must have been given that value first.

mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};

use super::problem::{Code, Problem};
use crate::common::budget::{Budget, Share, UNCOUNTED};
use crate::common::content::{Content, Media};
use crate::common::offload::LIGHT_WORK;
use crate::query::{Document, JsonPath, PathError};
use crate::store::{Stored, etag_of};
use worker::Worker;

const MAX_CACHED_BYTES: u64 = 32 << 20;
/// A tree takes about this many times the bytes of its JSON.
const TREE_COST: usize = 20;
const USUAL_COUNT: usize = 4096;
/// A part that is not read from one sweep to the next is forgotten.
const SWEEP: Duration = Duration::from_secs(60);
/// A flood of refusals must not keep the cache locked.
const BETWEEN_EVICTIONS: Duration = Duration::from_millis(500);

/// A part has an ETag of its own, which changes only with the part.
#[derive(Clone)]
pub struct Part {
    pub media: Media,
    pub etag: Bytes,
    pub body: Bytes,
}

/// Which part, of which version of which value.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct PartId<Text> {
    key: Text,
    hash: u64,
    size: usize,
    path: Option<Text>,
    raw: bool,
}

pub struct Parts {
    cache: Cache<PartId<Box<str>>, Arc<CachedPart>, ByMemory>,
    budget: Budget,
    /// Simple paths have a worker of their own, so that they never wait for a slow filter.
    simple: Worker,
    /// Other paths need a tree of the value. With one thread, there is only one tree at a time.
    general: Worker,
}

struct CachedPart {
    /// An error is cached too, since finding that a path matches nothing takes as long as finding a match.
    outcome: Result<Part, Problem>,
    was_read: AtomicBool,
}

#[derive(Clone)]
struct ByMemory;

impl<'a> PartId<&'a str> {
    pub fn new(key: &'a str, value: &Stored, path: Option<&'a str>, raw: bool) -> Self {
        Self { key, hash: value.hash(), size: value.size(), path, raw }
    }

    fn owned(&self) -> PartId<Box<str>> {
        let Self { key, hash, size, path, raw } = *self;
        PartId { key: key.into(), hash, size, path: path.map(Box::from), raw }
    }
}

impl Equivalent<PartId<Box<str>>> for PartId<&str> {
    fn equivalent(&self, PartId { key, hash, size, path, raw }: &PartId<Box<str>>) -> bool {
        *self == PartId { key: &**key, hash: *hash, size: *size, path: path.as_deref(), raw: *raw }
    }
}

impl Parts {
    pub fn new(budget: Budget) -> Self {
        Self {
            cache: crate::common::memo::weighted(USUAL_COUNT, MAX_CACHED_BYTES, ByMemory),
            budget,
            simple: Worker::new("freshd-parts"),
            general: Worker::new("freshd-filters"),
        }
    }

    pub fn cached(&self, id: &PartId<&str>) -> Option<Part> {
        self.cache.get(id)?.read().as_ref().ok().cloned()
    }

    /// `path` and `value` are those that `id` names. Callers who want the same part share the work.
    pub async fn get(
        &self,
        id: &PartId<&str>,
        path: Option<Arc<JsonPath>>,
        value: &Stored,
    ) -> Result<Part, Problem> {
        let make = self.make(value.content(), path, id.raw);
        self.cache.get_or_insert_async(&id.owned(), make).await?.read().clone()
    }

    /// `Err` says that the daemon is busy, which must not be cached.
    async fn make(
        &self,
        whole: Content,
        path: Option<Arc<JsonPath>>,
        raw: bool,
    ) -> Result<Arc<CachedPart>, Problem> {
        let is_simple = path.as_ref().is_none_or(|path| path.is_simple());
        let is_light = is_simple && whole.body.len() <= LIGHT_WORK;
        let budget = self.budget.clone();
        let work = move || {
            // Each worker makes one part at a time, so there is no need to wait for this memory.
            let mut permit = budget.permit(Share::Rendering);
            permit.count(whole.body.len() * if is_simple { 1 } else { TREE_COST });
            let outcome = match extract(&whole, path.as_deref(), raw) {
                Ok(content) => {
                    let etag = etag_of(&content).into();
                    // A buffer that grew as it was written can be far larger than its bytes, so they are copied.
                    let body = budget.admit(Bytes::copy_from_slice(&content.body))?;
                    Ok(Part { media: content.media, etag, body })
                }
                Err(error) => Err(error.into()),
            };
            Ok(Arc::new(CachedPart { outcome, was_read: true.into() }))
        };
        let worker = if is_simple { &self.simple } else { &self.general };
        if is_light { work() } else { worker.run(work).await? }
    }

    /// Forgets the parts that are no longer read, and all large parts when a caller finds no room.
    pub async fn sweep(&self) {
        let forget_unread = async {
            loop {
                tokio::time::sleep(SWEEP).await;
                self.cache.retain(|_, cached| cached.was_read.swap(false, Relaxed));
            }
        };
        let make_room = async {
            loop {
                self.budget.refusal().await;
                self.cache.retain(|_, cached| {
                    !cached.outcome.as_ref().is_ok_and(|part| part.body.len() > UNCOUNTED)
                });
                tokio::time::sleep(BETWEEN_EVICTIONS).await;
            }
        };
        tokio::join!(forget_unread, make_room);
    }
}

impl CachedPart {
    fn read(&self) -> &Result<Part, Problem> {
        self.was_read.store(true, Relaxed);
        &self.outcome
    }
}

impl Weighter<PartId<Box<str>>, Arc<CachedPart>> for ByMemory {
    fn weight(&self, id: &PartId<Box<str>>, cached: &Arc<CachedPart>) -> u64 {
        const BOOKKEEPING: usize = 512;
        let outcome =
            cached.outcome.as_ref().map_or_else(|problem| problem.detail.len(), |part| part.body.len());
        (BOOKKEEPING + id.key.len() + id.path.as_deref().map_or(0, str::len) + outcome) as u64
    }
}

fn extract(whole: &Content, path: Option<&JsonPath>, raw: bool) -> Result<Content, PathError> {
    let part = match path {
        Some(path) => Content::compact_json(Document::bounded(whole).select(path)?.into()),
        None => whole.clone(),
    };
    Ok(if raw { part.bare() } else { part })
}

impl From<PathError> for Problem {
    fn from(error: PathError) -> Self {
        match error {
            PathError::NoMatch(_) | PathError::LengthProperty(_) | PathError::MixedTypes(_) => {
                Code::NoMatch.because(error.to_string())
            }
            PathError::TooMuch(..) | PathError::TooLarge(..) => Self::invalid("path", error),
            PathError::Unreadable(_) => {
                Self::invalid("path", format!("the value cannot be queried: {error}"))
            }
        }
    }
}

fn busy(cause: String) -> Problem {
    Code::Unavailable
        .because(format!("{cause}; try again, or give the part an entry of its own"))
        .retry_after(Duration::from_secs(1))
}
