//! The fetches that fill one cache: one for all callers who come together, and then those in the background.
//!
//! A fetch has no task. Whoever waits for it drives it, so it ends when the last of them hangs up.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, Response, StatusCode};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use super::control::RequestCacheControl;
use super::index::{CacheIndex, FetchId, Insertion};
use super::member::{CachedResponse, Member, are_alike, is_unshareable};
use crate::config::{CacheSettings, ForwardSpec};
use crate::forward::credentials::RENDERED_FOR;
use crate::forward::error::ForwardError;
use crate::forward::memory::SharedBody;
use crate::forward::path;
use crate::forward::reply::{Payload, Reply};
use crate::forward::request::ForwardRequest;
use crate::forward::sender::{Answered, Sender, Sending};
use crate::forward::upload::Upload;
use crate::policy::{Life, Moment, Severity, is_transient_status, retry_after};
use crate::upstream::exchange::Unanswered;

/// How many fetches a caller waits for in the hope that one fits its headers.
const MAX_ROUNDS: usize = 3;
/// So that refreshes never fill the queue that callers wait in.
const REFRESHES_AT_ONCE: usize = 8;

pub type SharedIndex = Arc<RwLock<CacheIndex<PendingFetch>>>;
type Fetching = BoxFuture<'static, Arc<Outcome>>;

pub struct Cache {
    pub index: SharedIndex,
    settings: CacheSettings,
    sender: Arc<Sender>,
    refreshes: Semaphore,
}

/// What another caller needs to join a fetch.
pub struct PendingFetch {
    fetching: WeakShared<Fetching>,
    request: Arc<ForwardRequest>,
    began_at: Moment,
}

/// A passing failure, such as a 503, says nothing of the cached reply. Any other answer replaces or outdates it.
enum Outcome {
    /// It may be given to others, whether or not it is cached.
    Whole {
        response: Arc<CachedResponse>,
        is_passing_failure: bool,
    },
    /// It is for the caller who began the fetch.
    Unshared {
        reply: Mutex<Option<Reply>>,
        is_passing_failure: bool,
    },
    Failed(ForwardError),
}

/// One fetch. Dropping it takes it out of the index.
struct Fetch {
    cache: Arc<Cache>,
    id: FetchId,
    request: Arc<ForwardRequest>,
    began_at: Moment,
    is_for_caller: bool,
}

/// Which fetch under way will do.
struct Terms<'a> {
    /// What replies are known to vary by.
    vary: &'a [HeaderName],
    not_before: Moment,
    is_for_caller: bool,
}

impl Cache {
    pub fn new(settings: CacheSettings, sender: Arc<Sender>, index: SharedIndex) -> Self {
        Self { index, settings, sender, refreshes: Semaphore::new(REFRESHES_AT_ONCE) }
    }

    pub fn spec(&self) -> &ForwardSpec {
        &self.sender.spec
    }

    /// How long a reply that is not refreshed can still be served.
    pub fn longest_life(&self) -> Duration {
        let CacheSettings { timing, idle, .. } = &self.settings;
        timing.ttl.map_or(*idle, |ttl| ttl + timing.stale_for)
    }

    /// A hit fills in no template, so a task must look whether a file or an entry has changed what would be sent.
    pub fn watch_templates(self: &Arc<Self>) {
        if !self.sender.credentials.may_change() {
            return;
        }
        let cache = self.clone();
        self.sender.engine.spawn(async move {
            while !cache.sender.is_retired() {
                tokio::time::sleep(RENDERED_FOR).await;
                if cache.index.read().size().0 > 0 {
                    // The next refresh meets the same failure, and reports it.
                    cache.sender.credentials.look_for_change().await.ok();
                }
            }
        });
    }

    /// The response, if a cached reply will do.
    pub fn read(
        &self,
        target: &str,
        headers: &HeaderMap,
        control: &RequestCacheControl,
        origin: &str,
    ) -> Option<Response<Payload>> {
        let (now, index) = (self.sender.engine.clock.now(), self.index.read());
        let member = index.find(target, headers)?;
        let freshness = member.freshness(now, self.settings.timing.stale_for, control)?;
        member.touch(now);
        self.sender.stats.hits.add(1);
        if member.response.body.has_links() {
            // Filling them in takes too long to hold the lock.
            let member = member.clone();
            drop(index);
            return Some(member.respond(headers, control, freshness, now, origin));
        }
        Some(member.respond(headers, control, freshness, now, origin))
    }

    /// Answers from the cache, or from a fetch that callers share. `None` if the request must be sent by itself.
    pub async fn read_through(
        self: &Arc<Self>,
        request: &ForwardRequest,
        control: &RequestCacheControl,
        origin: &str,
    ) -> Result<Option<Response<Payload>>, ForwardError> {
        // The first look was by the request as it came, before the forward's own parameters were taken out.
        if let Some(response) = self.read(&request.target, &request.headers, control, origin) {
            return Ok(Some(response));
        }
        self.sender.stats.misses.add(1);
        let clock = &self.sender.engine.clock;
        let not_before = control.max_age.map_or(Moment::default(), |max_age| clock.now() - max_age);
        let (whole, mut vary) = (Arc::new(unconditional(request)), Vec::new());
        for _ in (0..MAX_ROUNDS).filter(|_| !control.is_head) {
            let (fetching, is_own) =
                self.join(&whole, &Terms { vary: &vary, not_before, is_for_caller: true });
            match &*fetching.await {
                // Such a refusal may be about any header of the request that it answers.
                Outcome::Whole { response, is_passing_failure: false }
                    if response.head.status != StatusCode::OK
                        && response.request.headers != whole.headers =>
                {
                    break;
                }
                Outcome::Whole { response, .. } if response.fits(&whole.headers) => {
                    if let Some(member) = self.index.read().find(&whole.target, &whole.headers) {
                        member.touch(clock.now());
                    }
                    return Ok(Some(response.respond_to_miss(&request.headers, control, origin)));
                }
                Outcome::Whole { response, .. } => vary.clone_from(&response.vary),
                Outcome::Unshared { reply, .. } => {
                    let Some(mut reply) = reply.lock().take_if(|_| is_own) else { break };
                    if control.is_conditional && reply.head.confirm_if_held(&request.headers) {
                        reply.body = Payload::Whole(Bytes::new().into());
                    }
                    return Ok(Some(reply.into_response(origin)));
                }
                Outcome::Failed(error) => return Err(error.clone()),
            }
        }
        Ok(None)
    }

    /// The fetch to wait for, and whether it was begun for this request.
    fn join(self: &Arc<Self>, request: &Arc<ForwardRequest>, terms: &Terms<'_>) -> (Shared<Fetching>, bool) {
        let (target, mut index) = (&*request.target, self.index.write());
        let known = index.variants(target).next_back().map_or(&[][..], |member| &member.response.vary);
        let will_do = |pending: &&PendingFetch| {
            let is_alike = |names| are_alike(names, &pending.request.headers, &request.headers);
            pending.began_at > terms.not_before && is_alike(known) && is_alike(terms.vary)
        };
        if let Some(fetching) = index.fetches(target).filter(will_do).find_map(|it| it.fetching.upgrade()) {
            return (fetching, false);
        }
        let (id, began_at, is_for_caller) =
            (index.new_fetch_id(), self.sender.engine.clock.now(), terms.is_for_caller);
        let fetch = Fetch { cache: self.clone(), id, request: request.clone(), began_at, is_for_caller };
        let fetching = fetch.run().boxed().shared();
        if let Some(weak) = fetching.downgrade() {
            let pending = PendingFetch { fetching: weak, request: request.clone(), began_at };
            index.begin_fetch(target, path::identity(self.spec(), request.path()), id, pending);
        }
        (fetching, true)
    }

    /// Gives `member` a task that refreshes it, and removes it once it is of no more use.
    fn look_after(self: &Arc<Self>, member: Arc<Member>) {
        let cache = self.clone();
        self.sender.engine.spawn(async move {
            member.removed.run_until_cancelled(cache.keep_fresh(&member)).await;
            cache.index.write().remove(&member);
        });
    }

    /// Refreshes `member` when it is due, until that has replaced it or it is of no more use.
    async fn keep_fresh(self: &Arc<Self>, member: &Member) {
        let (engine, CacheSettings { timing, idle, .. }) = (&self.sender.engine, &self.settings);
        let (clock, started) = (&engine.clock, member.life.fetched_at);
        let mut due = timing.next_refresh(started, member.life, engine.draws());
        // An upstream that is slower than `ttl` must not be asked without a break.
        due = due.max(clock.now() + timing.min_gap().min(Duration::from_millis(100)));
        let mut failures = 0;
        loop {
            let useless_at = || (member.last_read() + *idle).min(member.life.expires_at + timing.stale_for);
            tokio::time::sleep(due.min(useless_at()).since(clock.now())).await;
            if useless_at() <= clock.now() {
                return;
            } else if clock.now() < due {
                continue;
            }
            let wait = Box::pin(self.refresh(member)).await;
            failures += 1;
            member.has_failed.store(true, Relaxed);
            let gap = timing.ordinary_gap(started, timing.ttl);
            let backoff = retry_after(Severity::Passing, failures, gap, engine.draws().gap).unwrap_or(gap);
            due = clock.now() + backoff.max(wait);
        }
    }

    /// Returns how long the upstream is known to be closed to a further try.
    async fn refresh(self: &Arc<Self>, member: &Member) -> Duration {
        let _place = self.refreshes.acquire().await;
        let terms =
            Terms { vary: &member.response.vary, not_before: member.life.fetched_at, is_for_caller: false };
        let (fetching, is_own) = self.join(&Arc::new(member.response.request.clone()), &terms);
        let Sender { stats, engine, .. } = &*self.sender;
        match &*fetching.await {
            Outcome::Failed(ForwardError::Limited { wait, .. }) => return *wait,
            Outcome::Failed(error) if is_own => stats.count_error(error, &engine.clock),
            Outcome::Whole { response, is_passing_failure: true } if is_own => {
                stats.count_status(response.head.status, &engine.clock)
            }
            _ => {}
        }
        Duration::ZERO
    }
}

/// The request for the whole reply, whatever its caller already has.
fn unconditional(request: &ForwardRequest) -> ForwardRequest {
    let mut whole = request.clone();
    whole.headers.remove(IF_NONE_MATCH);
    whole.headers.remove(IF_MODIFIED_SINCE);
    whole
}

/// The request for a reply only if it is no longer `known`.
fn conditional(request: &ForwardRequest, known: Option<&CachedResponse>) -> ForwardRequest {
    let mut request = request.clone();
    for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
        let value = known.and_then(|known| known.head.headers.get(validator));
        request.headers.extend(value.map(|value| (condition, value.clone())));
    }
    request
}

impl Fetch {
    async fn run(self) -> Arc<Outcome> {
        let outcome = self.ask().await.unwrap_or_else(Outcome::Failed);
        match &outcome {
            Outcome::Whole { response, .. } if response.head.status == StatusCode::OK => {
                self.replace(Some(response))
            }
            Outcome::Whole { is_passing_failure: false, .. }
            | Outcome::Unshared { is_passing_failure: false, .. } => {
                self.replace(None);
            }
            _ => {}
        }
        outcome.into()
    }

    async fn ask(&self) -> Result<Outcome, ForwardError> {
        let (spec, request) = (self.cache.spec(), &*self.request);
        let (answered, known) = self.revalidate().await?;
        let is_shareable = !is_unshareable(answered.response.headers());
        let reply = Reply::receive(&self.cache.sender, answered, request, is_shareable).await?;

        let status = reply.head.status;
        let is_passing_failure =
            is_transient_status(status) || (status.is_client_error() && reply.asks_for_pause);
        let response = match (reply, known) {
            (reply, Some(known)) if status == StatusCode::NOT_MODIFIED => {
                known.confirmed(spec, request, &reply.head)
            }
            (Reply { head, body: Payload::Whole(mut body), memory, .. }, _) if is_shareable => {
                // It may be a slice of the connection's buffer, which is larger.
                body.text = Bytes::copy_from_slice(&body.text);
                let memory = SharedBody::new(&mut body, memory, self.cache.sender.engine.budget());
                CachedResponse { memory, ..CachedResponse::new(spec, request, head, body) }
            }
            (reply, _) => return Ok(Outcome::Unshared { reply: Some(reply).into(), is_passing_failure }),
        };
        Ok(Outcome::Whole { response: response.into(), is_passing_failure })
    }

    /// Also gives the cached response, if a 304 would confirm it. A validator holds only under the credentials that it
    /// came with, since another account's reply can have the same date.
    async fn revalidate(&self) -> Result<(Answered, Option<Arc<CachedResponse>>), ForwardError> {
        let (Cache { sender, index, .. }, request) = (&*self.cache, &*self.request);
        let known =
            index.read().find(&request.target, &request.headers).map(|member| member.response.clone());
        let mut known = known.filter(|known| Some(known.head.edition) == sender.credentials.edition());
        loop {
            let sending = Sending {
                request: &conditional(request, known.as_deref()),
                upload: &Upload::NONE,
                right: None,
            };
            let answered = sender.send(sending, &Unanswered::default()).await?;
            let outdated = known.take_if(|known| known.head.edition != answered.credentials.edition);
            if outdated.is_none() || answered.response.status() != StatusCode::NOT_MODIFIED {
                return Ok((answered, known));
            }
        }
    }

    /// Puts `response`, or nothing, in the place of what the request would have been served.
    fn replace(&self, response: Option<&Arc<CachedResponse>>) {
        let (Cache { index, settings, .. }, engine) = (&*self.cache, &self.cache.sender.engine);
        let last_read = index.write().remove_superseded(&self.request, self.began_at);
        // A background refresh of a member that has gone meanwhile brings nothing back.
        let Some(last_read) = last_read.max(self.is_for_caller.then(|| engine.clock.now())) else { return };
        let Some(response) = response.filter(|response| !is_unshareable(&response.head.headers)) else {
            return;
        };
        let Some(charge) = engine.charge_cached_reply(response.size()) else { return };
        let member =
            Arc::new(Member::new(response.clone(), Life::new(self.began_at, settings.timing.ttl), last_read));
        let insertion = index.write().insert(self.id, &member, charge, settings.max_members);
        if insertion == Insertion::StoredAfterEviction {
            engine.stats.evictions.add(1);
        }
        if insertion != Insertion::Refused {
            self.cache.look_after(member);
        }
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        self.cache.index.write().end_fetch(&self.request.target, self.id);
    }
}
