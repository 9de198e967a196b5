//! The fetches that fill the cache: one for all callers who come together, and then those in the background.
//!
//! A fetch has no task. Whoever waits for it drives it, so it ends when the last of them hangs up.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderName, Response, StatusCode};
use parking_lot::Mutex;

use super::member::{Kept, Member, are_alike, is_unshareable};
use super::{Cache, Wish};
use crate::forward::exchange::{Answered, Exchange};
use crate::forward::reply::{Payload, Reply};
use crate::forward::request::Asked;
use crate::forward::upload::Upload;
use crate::forward::{Forward, ForwardError, Visit, path};
use crate::policy::{Draws, Life, Moment, Severity, retry_after};

/// How many fetches a caller waits for in the hope that one fits its headers.
const MAX_ROUNDS: usize = 3;
/// The most replies kept for one path and query, since a read goes through them all.
const MAX_VARIANTS: usize = 64;

type Fetching = BoxFuture<'static, Arc<Outcome>>;

pub struct Flight {
    fetching: WeakShared<Fetching>,
    asked: Arc<Asked>,
    began_at: Moment,
}

pub enum Outcome {
    /// It may be given to others, whether or not it was one to keep.
    Whole {
        kept: Arc<Kept>,
        is_trouble: bool,
    },
    /// For the caller who began the fetch.
    Unshared {
        reply: Mutex<Option<Reply>>,
        is_trouble: bool,
    },
    Failed(ForwardError),
}

/// One fetch. Dropping it takes it off the shelf.
struct Fetch {
    forward: Arc<Forward>,
    id: u64,
    asked: Arc<Asked>,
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

impl Forward {
    pub(in crate::forward) async fn read_through(
        self: &Arc<Self>,
        cache: &Cache,
        asked: Asked,
        wish: Wish,
        visit: &Visit,
    ) -> Result<Response<Payload>, ForwardError> {
        let (clock, origin) = (&self.engine.clock, &*visit.origin);
        // The first look was by the request as it came.
        if let Some(response) = cache.read(&asked.target, &asked.headers, &wish, clock, origin) {
            self.stats.hits.add(1);
            return Ok(response);
        }
        self.stats.misses.add(1);
        let not_before = wish.max_age.map_or(Moment::default(), |most| clock.now() - most);
        let (whole, mut vary) = (Arc::new(unconditional(&asked)), Vec::new());
        for _ in (0..MAX_ROUNDS).filter(|_| !wish.is_head) {
            let (fetching, is_own) =
                self.join(cache, &whole, &Terms { vary: &vary, not_before, is_for_caller: true });
            match &*fetching.await {
                // Such a refusal may be about any header of the request that it answers.
                Outcome::Whole { kept, is_trouble: false }
                    if kept.head.status != StatusCode::OK && kept.asked.headers != whole.headers =>
                {
                    break;
                }
                Outcome::Whole { kept, .. } if kept.fits(&whole.headers) => {
                    cache.find(&whole.target, &whole.headers).inspect(|member| member.touch(clock.now()));
                    return Ok(kept.respond_to_miss(&asked.headers, &wish, origin));
                }
                Outcome::Whole { kept, .. } => vary.clone_from(&kept.vary),
                Outcome::Unshared { reply, .. } => {
                    let Some(mut reply) = reply.lock().take_if(|_| is_own) else { break };
                    if wish.is_conditional && reply.head.confirm_if_held(&asked.headers) {
                        reply.body = Payload::Whole(Bytes::new().into());
                    }
                    return Ok(reply.into_response(origin));
                }
                Outcome::Failed(error) => return Err(error.clone()),
            }
        }
        self.pass_through(&asked, &Upload::NONE, visit).await
    }

    /// The fetch to wait for, and whether it was begun for this request.
    fn join(
        self: &Arc<Self>,
        cache: &Cache,
        asked: &Arc<Asked>,
        terms: &Terms<'_>,
    ) -> (Shared<Fetching>, bool) {
        let (target, mut shelf) = (&*asked.target, cache.shelf.write());
        let known = shelf.variants(target).next_back().map_or(&[][..], |member| &member.kept.vary);
        let will_do = |flight: &&Flight| {
            let is_alike = |names| are_alike(names, &flight.asked.headers, &asked.headers);
            flight.began_at > terms.not_before && is_alike(known) && is_alike(terms.vary)
        };
        if let Some(fetching) = shelf.flights(target).filter(will_do).find_map(|it| it.fetching.upgrade()) {
            return (fetching, false);
        }
        let (id, began_at, is_for_caller) = (shelf.new_id(), self.engine.clock.now(), terms.is_for_caller);
        let fetch = Fetch { forward: self.clone(), id, asked: asked.clone(), began_at, is_for_caller };
        let fetching = fetch.run().shared();
        if let Some(weak) = fetching.downgrade() {
            let flight = Flight { fetching: weak, asked: asked.clone(), began_at };
            shelf.add_flight(target, path::identity(&self.spec, asked.path()), id, flight);
        }
        (fetching, true)
    }

    /// Refreshes `member` when it is due, until that has replaced it or it is of no more use.
    async fn keep_fresh(self: &Arc<Self>, cache: &Cache, member: &Arc<Member>) {
        let (clock, settings) = (&self.engine.clock, &cache.settings);
        let (timing, started) = (&settings.timing, member.life.fetched_at);
        let mut due =
            timing.next_refresh(started, member.life, Draws { gap: rand::random(), window: rand::random() });
        // An upstream that is slower than `ttl` must not be asked without a break.
        due = due.max(clock.now() + timing.min_gap().min(Duration::from_millis(100)));
        let mut failures = 0;
        loop {
            let useless_at =
                || (member.last_read() + settings.idle).min(member.life.expires_at + timing.stale_for);
            tokio::time::sleep(due.min(useless_at()).since(clock.now())).await;
            if useless_at() <= clock.now() {
                return;
            } else if clock.now() < due {
                continue;
            }
            let wait = Box::pin(self.refresh(cache, member)).await;
            failures += 1;
            member.has_failed.store(true, Relaxed);
            let gap = timing.ordinary_gap(started, timing.ttl);
            let backoff = retry_after(Severity::Passing, failures, gap, rand::random()).unwrap_or(gap);
            due = clock.now() + backoff.max(wait);
        }
    }

    /// Gives how long the upstream is known to be closed to a further try.
    async fn refresh(self: &Arc<Self>, cache: &Cache, member: &Member) -> Duration {
        let _place = cache.refreshes.acquire().await;
        let terms =
            Terms { vary: &member.kept.vary, not_before: member.life.fetched_at, is_for_caller: false };
        let (fetching, is_own) = self.join(cache, &Arc::new(member.kept.asked.clone()), &terms);
        let clock = &self.engine.clock;
        match &*fetching.await {
            Outcome::Failed(ForwardError::Limited { wait, .. }) => return *wait,
            Outcome::Failed(error) if is_own => self.stats.count_error(error, clock),
            Outcome::Whole { kept, is_trouble: true } if is_own => {
                self.stats.count_status(kept.head.status, clock)
            }
            _ => {}
        }
        Duration::ZERO
    }
}

/// The request for the whole reply, whatever its caller already has.
fn unconditional(asked: &Asked) -> Asked {
    let mut whole = asked.clone();
    whole.headers.remove(IF_NONE_MATCH);
    whole.headers.remove(IF_MODIFIED_SINCE);
    whole
}

/// The request for a reply only if it is no longer `known`.
fn conditional(asked: &Asked, known: Option<&Kept>) -> Asked {
    let mut request = asked.clone();
    for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
        let value = known.and_then(|known| known.head.headers.get(validator));
        request.headers.extend(value.map(|value| (condition, value.clone())));
    }
    request
}

impl Fetch {
    fn run(self) -> Fetching {
        Box::pin(async move {
            let Some(cache) = &self.forward.cache else {
                return Outcome::Failed(ForwardError::Reloaded).into();
            };
            let outcome = self.ask(cache).await.unwrap_or_else(Outcome::Failed);
            match &outcome {
                Outcome::Whole { kept, .. } if kept.head.status == StatusCode::OK => {
                    self.replace(cache, Some(kept))
                }
                Outcome::Whole { is_trouble: false, .. } | Outcome::Unshared { is_trouble: false, .. } => {
                    self.replace(cache, None);
                }
                _ => {}
            }
            outcome.into()
        })
    }

    async fn ask(&self, cache: &Cache) -> Result<Outcome, ForwardError> {
        let (forward, spec) = (&*self.forward, &self.forward.spec);
        let known = cache.find(&self.asked.target, &self.asked.headers).map(|member| member.kept.clone());
        let (answered, known) = self.revalidate(known).await?;
        let is_shareable = !is_unshareable(answered.response.headers());
        let reply = forward.receive(answered, &self.asked, is_shareable).await?;

        let status = reply.head.status;
        // A passing trouble says nothing of the reply that is kept. Any other answer shows that it is outdated.
        let is_trouble = status.is_server_error()
            || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
            || (status.is_client_error() && reply.asks_for_pause);
        let kept = match (reply, known) {
            (reply, Some(known)) if status == StatusCode::NOT_MODIFIED => {
                known.confirmed(spec, &self.asked, &reply.head)
            }
            (Reply { head, body: Payload::Whole(mut body), .. }, _) if is_shareable => {
                // It may be a slice of the connection's buffer, which is larger.
                body.text = Bytes::copy_from_slice(&body.text);
                Kept::new(spec, &self.asked, head, body)
            }
            (reply, _) => return Ok(Outcome::Unshared { reply: Some(reply).into(), is_trouble }),
        };
        Ok(Outcome::Whole { kept: kept.into(), is_trouble })
    }

    /// Also gives `known`, if a 304 would confirm it. A validator holds only under the credentials that it came
    /// with: another account's reply can have the same date.
    async fn revalidate(
        &self,
        known: Option<Arc<Kept>>,
    ) -> Result<(Answered, Option<Arc<Kept>>), ForwardError> {
        let forward = &*self.forward;
        let mut known = known.filter(|known| Some(known.head.edition) == forward.keeper.edition());
        loop {
            let asked = &conditional(&self.asked, known.as_deref());
            let exchange = Exchange { forward, asked, upload: &Upload::NONE, right: None, unanswered: None };
            let answered = exchange.run().await?;
            let outdated = known.take_if(|known| known.head.edition != answered.credentials.edition);
            if outdated.is_none() || answered.response.status() != StatusCode::NOT_MODIFIED {
                return Ok((answered, known));
            }
        }
    }

    /// Puts `kept`, or nothing, in the place of what the request would have been served.
    fn replace(&self, cache: &Cache, kept: Option<&Arc<Kept>>) {
        let (forward, target) = (&self.forward, &*self.asked.target);
        let Some(last_read) = self.remove_outdated(cache) else { return };
        let Some(kept) = kept.filter(|kept| !is_unshareable(&kept.head.headers)) else { return };
        let size = kept.size();
        let Some(charge) = forward.engine.charge_cached_reply(size) else { return };
        let life = Life::new(self.began_at, cache.settings.timing.ttl);
        let member = Arc::new(Member::new(kept.clone(), life, last_read));
        let mut shelf = cache.shelf.write();
        let is_overtaken = shelf.find(target, &self.asked.headers).is_some();
        if is_overtaken || !shelf.wants(target, self.id) || forward.check_in_use().is_err() {
            return;
        }
        let surplus_variant = shelf.variants(target).nth_back(MAX_VARIANTS - 1).cloned();
        surplus_variant.iter().for_each(|surplus| shelf.remove(surplus));
        if shelf.size().0 >= cache.settings.max_members {
            shelf.evict_oldest();
            forward.engine.stats.evictions.add(1);
        }
        shelf.insert(member.clone(), size, charge);
        drop(shelf);
        let forward = forward.clone();
        self.forward.engine.spawn(async move {
            let Some(cache) = &forward.cache else { return };
            member.removed.run_until_cancelled(forward.keep_fresh(cache, &member)).await;
            cache.shelf.write().remove(&member);
        });
    }

    /// Gives when they were last read. `None` if this fetch's reply is not to be kept.
    fn remove_outdated(&self, cache: &Cache) -> Option<Moment> {
        let mut shelf = cache.shelf.write();
        let fitting = shelf.variants(&self.asked.target).filter(|it| it.kept.fits(&self.asked.headers));
        let outdated: Vec<_> = fitting.filter(|it| it.life.fetched_at <= self.began_at).cloned().collect();
        outdated.iter().for_each(|member| shelf.remove(member));
        let reads = outdated.iter().map(|member| member.last_read());
        reads.chain(self.is_for_caller.then(|| self.forward.engine.clock.now())).max()
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        if let Some(cache) = &self.forward.cache {
            cache.shelf.write().remove_flight(&self.asked.target, self.id);
        }
    }
}
