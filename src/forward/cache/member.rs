//! One cached reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ACCEPT_ENCODING, AGE, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, DATE, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use tokio_util::sync::CancellationToken;

use super::control::{RequestCacheControl, directives, is_held_by_caller};
use crate::common::response_headers::STATE;
use crate::config::ForwardSpec;
use crate::forward::links::Linked;
use crate::forward::memory::SharedBody;
use crate::forward::reply::{Head, Payload};
use crate::forward::request::{ForwardRequest, is_passed_on};
use crate::policy::{Freshness, Life, Moment};

static CACHE: HeaderName = HeaderName::from_static("freshd-cache");
/// About what a member, its task and each of its headers take besides their text.
const MEMBER_OVERHEAD: usize = 1024;
const HEADER_OVERHEAD: usize = 128;

/// A whole reply that other callers can be given too, with the request that it answers.
pub struct CachedResponse {
    pub request: ForwardRequest,
    pub head: Head,
    pub body: Linked,
    pub memory: Option<Arc<SharedBody>>,
    /// The headers that another request must have the same, as far as they go upstream.
    pub vary: Vec<HeaderName>,
}

pub struct Member {
    pub response: Arc<CachedResponse>,
    /// It begins when the request was made, since the reply can be as old as that.
    pub life: Life,
    /// Cancelled when it leaves the cache, which ends its refreshes.
    pub removed: CancellationToken,
    pub has_failed: AtomicBool,
    last_read: AtomicI64,
}

/// A copy that does not hold on to the buffer that a connection read them into.
fn detached(headers: &HeaderMap) -> HeaderMap {
    let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
    headers.iter().filter_map(|(name, value)| Some((name.clone(), copy(value)?))).collect()
}

/// Whether a reply with these headers is for its own caller alone.
pub fn is_unshareable(headers: &HeaderMap) -> bool {
    directives(headers, &CACHE_CONTROL).any(|directive| directive == "no-store")
        || directives(headers, &VARY).any(|name| name == "*")
}

impl CachedResponse {
    pub fn new(spec: &ForwardSpec, request: &ForwardRequest, mut head: Head, body: Linked) -> Self {
        let named = directives(&head.headers, &VARY).filter(|name| is_passed_on(spec, name));
        let mut vary: Vec<HeaderName> = named.filter_map(|name| name.parse().ok()).collect();
        // Servers often forget to say this.
        if head.headers.contains_key(CONTENT_ENCODING) && !vary.contains(&ACCEPT_ENCODING) {
            vary.push(ACCEPT_ENCODING);
        }
        head.headers.remove(CONTENT_LENGTH);
        head.headers = detached(&head.headers);
        head.headers.insert(&STATE, HeaderValue::from_static("fresh"));
        head.headers.insert(&CACHE, HeaderValue::from_static("hit"));
        head.headers.insert(AGE, HeaderValue::from_static("0"));
        Self {
            request: ForwardRequest { headers: detached(&request.headers), ..request.clone() },
            head,
            body,
            memory: None,
            vary,
        }
    }

    /// This reply, with the newer headers of the 304 that confirmed it.
    pub fn confirmed(&self, spec: &ForwardSpec, request: &ForwardRequest, confirmation: &Head) -> Self {
        let (mut head, mut newer) = (self.head.clone(), confirmation.headers.clone());
        newer.remove(CONTENT_ENCODING);
        newer.remove(CONTENT_TYPE);
        head.headers.remove(DATE);
        head.headers.extend(newer);
        head.links.retain(|(name, _)| confirmation.links.iter().all(|(newer, _)| newer != name));
        head.links.extend(confirmation.links.iter().cloned());
        Self { memory: self.memory.clone(), ..Self::new(spec, request, head, self.body.clone()) }
    }

    /// Whether it answers a request with these headers too.
    pub fn fits(&self, headers: &HeaderMap) -> bool {
        are_alike(&self.vary, &self.request.headers, headers)
    }

    pub fn size(&self) -> u64 {
        let headers = self.head.headers.iter().chain(&self.request.headers);
        let headers = headers.map(|(name, value)| name.as_str().len() + value.len() + HEADER_OVERHEAD);
        let links = self.head.links.iter().map(|(_, linked)| linked.size());
        (headers.chain(links).sum::<usize>()
            + self.body.size()
            + 2 * self.request.target.len()
            + MEMBER_OVERHEAD) as u64
    }

    fn respond(&self, request: &HeaderMap, control: &RequestCacheControl, origin: &str) -> Response<Payload> {
        let mut head = self.head.clone();
        if control.is_conditional && head.confirm_if_held(request) {
            return head.into_response(Payload::Whole(Bytes::new()), origin);
        }
        let body = match self.memory.as_ref().filter(|_| self.body.has_links()) {
            Some(shared) => shared.at_origin(&self.body, origin),
            None => self.body.at_origin(origin),
        };
        if control.is_head {
            head.headers.insert(CONTENT_LENGTH, body.len().into());
        }
        head.into_response(Payload::Whole(body), origin)
    }

    /// For a caller who has waited for it.
    pub fn respond_to_miss(
        &self,
        request: &HeaderMap,
        control: &RequestCacheControl,
        origin: &str,
    ) -> Response<Payload> {
        let mut response = self.respond(request, control, origin);
        response.headers_mut().insert(&CACHE, HeaderValue::from_static("miss"));
        if self.head.status != StatusCode::OK {
            response.headers_mut().remove(&STATE);
        }
        response
    }
}

pub fn are_alike(names: &[HeaderName], one: &HeaderMap, other: &HeaderMap) -> bool {
    names.iter().all(|name| one.get_all(name) == other.get_all(name))
}

impl Head {
    /// Becomes a 304 if `request` shows that its caller has this reply.
    pub fn confirm_if_held(&mut self, request: &HeaderMap) -> bool {
        let is_held = self.status == StatusCode::OK && is_held_by_caller(request, &self.headers);
        if is_held {
            self.status = StatusCode::NOT_MODIFIED;
            for name in [CONTENT_LENGTH, CONTENT_TYPE, CONTENT_ENCODING] {
                self.headers.remove(name);
            }
        }
        is_held
    }
}

impl Member {
    pub fn new(response: Arc<CachedResponse>, life: Life, last_read: Moment) -> Self {
        let (removed, has_failed) = Default::default();
        Self { response, life, removed, has_failed, last_read: last_read.micros().into() }
    }

    pub fn last_read(&self) -> Moment {
        Moment::from_micros(self.last_read.load(Relaxed))
    }

    pub fn touch(&self, now: Moment) {
        self.last_read.store(now.micros(), Relaxed);
    }

    /// `None` if it cannot be served under these directives.
    pub fn freshness(
        &self,
        now: Moment,
        stale_for: Duration,
        control: &RequestCacheControl,
    ) -> Option<Freshness> {
        let is_doubtful = self.life.length().is_none() && self.has_failed.load(Relaxed);
        let freshness = self.life.freshness(now, stale_for, is_doubtful);
        let is_young = control.max_age.is_none_or(|most| now.since(self.life.fetched_at) < most);
        (freshness != Freshness::Expired && is_young).then_some(freshness)
    }

    pub fn respond(
        &self,
        request: &HeaderMap,
        control: &RequestCacheControl,
        freshness: Freshness,
        now: Moment,
        origin: &str,
    ) -> Response<Payload> {
        let mut response = self.response.respond(request, control, origin);
        response.headers_mut().insert(AGE, now.since(self.life.fetched_at).as_secs().into());
        if freshness == Freshness::Stale {
            response.headers_mut().insert(&STATE, HeaderValue::from_static("stale"));
        }
        response
    }
}
