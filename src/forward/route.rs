//! One forward: from a caller's request to the response.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use http::{Request, Response};
use hyper::body::{Body, Incoming};
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::Instant;

use super::cache::{Cache, Wish};
use super::credentials::Keeper;
use super::exchange::Exchange;
use super::reply::{Payload, Reply};
use super::request::Asked;
use super::stats::Stats;
use super::upload::Upload;
use super::{ForwardError, ROUTE, Right, Siblings};
use crate::common::secret::Secret;
use crate::config::ForwardSpec;
use crate::engine::Engine;
use crate::upstream::DigestSessions;

pub struct Forward {
    pub spec: Arc<ForwardSpec>,
    pub stats: Arc<Stats>,
    pub(super) engine: Arc<Engine>,
    pub(super) cache: Option<Cache>,
    pub(super) keeper: Keeper,
    /// Those that no request is using.
    pub(super) digests: Mutex<Vec<DigestSessions>>,
    pub(super) siblings: Siblings,
    pub(super) opened: SetOnce<()>,
    is_retired: AtomicBool,
}

/// Who asks.
pub struct Visit {
    pub key: Arc<Secret>,
    pub right: Right,
    /// freshd's own, as this caller knows it.
    pub origin: compact_str::CompactString,
}

impl Forward {
    pub(super) fn new(
        spec: Arc<ForwardSpec>,
        engine: Arc<Engine>,
        stats: Arc<Stats>,
        siblings: Siblings,
    ) -> Arc<Self> {
        Arc::new(Self {
            cache: spec.cache.clone().map(Cache::new),
            keeper: Keeper::default(),
            digests: Mutex::default(),
            opened: SetOnce::new(),
            is_retired: false.into(),
            spec,
            stats,
            engine,
            siblings,
        })
    }

    pub(super) fn open(self: &Arc<Self>) {
        if self.opened.set(()).is_ok() {
            self.watch_identity();
        }
    }

    /// Replies that are on their way still arrive, and nothing more is sent.
    pub(super) fn retire(&self) {
        self.is_retired.store(true, SeqCst);
        self.opened.set(()).ok();
        self.cache.iter().for_each(Cache::clear);
    }

    pub(super) fn check_in_use(&self) -> Result<(), ForwardError> {
        if self.is_retired.load(SeqCst) { Err(ForwardError::Reloaded) } else { Ok(()) }
    }

    fn target<'a>(&self, uri: &'a http::Uri) -> &'a str {
        let whole = uri.path_and_query().map_or("", |whole| whole.as_str());
        whole.get(ROUTE.len() + self.spec.name.len()..).unwrap_or_default()
    }

    /// Counts a request, and answers it if the cache can. A GET that is cached was allowed; a HEAD may not be.
    pub fn answer_at_once(&self, request: &Request<Incoming>, origin: &str) -> Option<Response<Payload>> {
        self.stats.requests.add(1);
        let cache = self.cache.as_ref()?;
        let wish = Wish::of(request.method(), request.headers())
            .filter(|wish| !wish.is_head && request.body().is_end_stream())?;
        let response =
            cache.read(self.target(request.uri()), request.headers(), &wish, &self.engine.clock, origin)?;
        self.stats.hits.add(1);
        Some(response)
    }

    pub async fn answer(
        self: &Arc<Self>,
        request: Request<Incoming>,
        visit: &Visit,
    ) -> Result<Response<Payload>, ForwardError> {
        let (began, clock) = (Instant::now(), &self.engine.clock);
        let answer =
            self.fetch(request, visit).await.and_then(|response| visit.right.check().map(|()| response));
        let mut response = answer.inspect_err(|error| self.stats.count_error(error, clock))?;
        self.stats.count_reply(response.status(), began.elapsed(), clock);
        if let Payload::Stream(download) = response.body_mut() {
            download.limit_to(visit.right.clone());
        }
        Ok(response)
    }

    async fn fetch(
        self: &Arc<Self>,
        request: Request<Incoming>,
        visit: &Visit,
    ) -> Result<Response<Payload>, ForwardError> {
        let (head, body) = request.into_parts();
        let target = self.target(&head.uri);
        let asked = Asked::new(&self.spec, head.method, target, head.headers, &visit.key)?;
        let upload = if body.is_end_stream() { Upload::NONE } else { Box::pin(self.take_body(body)).await? };
        if asked.is_write() {
            return Box::pin(self.write_through(&asked, &upload, visit)).await;
        }
        if let Some(cache) =
            self.cache.as_ref().filter(|_| upload.bytes().is_some_and(|body| body.is_empty()))
            && let Some(wish) = Wish::of(&asked.method, &asked.headers)
        {
            return Box::pin(self.read_through(cache, asked, wish, visit)).await;
        }
        self.pass_through(&asked, &upload, visit).await
    }

    async fn take_body(&self, body: Incoming) -> Result<Upload, ForwardError> {
        let request = &self.spec.request;
        if self.spec.needs_whole_body(body.size_hint().exact()) {
            Upload::whole(body, request.max_body, request.timeout).await
        } else {
            Upload::begin(body).await
        }
    }

    pub(super) async fn pass_through(
        &self,
        asked: &Asked,
        upload: &Upload,
        visit: &Visit,
    ) -> Result<Response<Payload>, ForwardError> {
        let answered = Exchange { forward: self, asked, upload, right: Some(&visit.right), unanswered: None }
            .run()
            .await?;
        Ok(self.receive(answered, asked, false).await?.into_response(&visit.origin))
    }
}

impl Reply {
    pub(super) fn into_response(self, origin: &str) -> Response<Payload> {
        let body = match self.body {
            Payload::Whole(body) if body.has_links() => Payload::Whole(body.at_origin(origin)),
            Payload::Whole(body) => Payload::Whole(body.text),
            Payload::Stream(download) => Payload::Stream(download),
        };
        self.head.into_response(body, origin)
    }
}
