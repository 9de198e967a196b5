//! One forward: from a caller's request to the response.

use std::error::Error;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Body;
use tokio::time::Instant;

use super::cache::{Cache, Caches, RequestCacheControl, SharedIndex};
use super::credentials::CredentialCache;
use super::error::ForwardError;
use super::path::ROUTE;
use super::reply::{Payload, Reply};
use super::request::ForwardRequest;
use super::right::Right;
use super::sender::{Sender, Sending};
use super::stats::{ForwardStatus, Stats};
use super::upload::Upload;
use super::write::write_through;
use crate::common::budget::Share;
use crate::common::secret::Secret;
use crate::config::ForwardSpec;
use crate::engine::Engine;
use crate::upstream::exchange::Unanswered;

pub struct Forward {
    pub spec: Arc<ForwardSpec>,
    pub stats: Arc<Stats>,
    pub(super) cache: Option<Arc<Cache>>,
    sender: Arc<Sender>,
    /// Those of all forwards, since a write through this one can outdate any of them.
    all_caches: Arc<Caches>,
}

pub struct Caller {
    pub key: Arc<Secret>,
    pub right: Right,
    /// freshd's own origin, as this caller knows it.
    pub origin: compact_str::CompactString,
}

impl Forward {
    pub(super) fn new(
        spec: Arc<ForwardSpec>,
        engine: Arc<Engine>,
        stats: Arc<Stats>,
        all_caches: Arc<Caches>,
    ) -> Self {
        let index = SharedIndex::default();
        let outdated = index.clone();
        let credentials =
            CredentialCache::new(spec.clone(), engine.clone(), move || outdated.write().clear());
        let sender = Arc::new(Sender::new(spec.clone(), engine, stats.clone(), credentials));
        let cache = spec.cache.clone().map(|settings| Arc::new(Cache::new(settings, sender.clone(), index)));
        Self { spec, stats, cache, sender, all_caches }
    }

    pub(super) fn open(&self) {
        if self.sender.open()
            && let Some(cache) = &self.cache
        {
            cache.watch_templates();
        }
    }

    pub(super) fn retire(&self) {
        self.sender.retire();
        if let Some(cache) = &self.cache {
            cache.index.write().clear();
        }
    }

    pub fn status(&self, with_error: bool) -> ForwardStatus {
        let cached = self.cache.as_ref().map(|cache| cache.index.read().size());
        self.stats.status(&self.spec.name, cached.unwrap_or_default(), with_error)
    }

    fn target<'a>(&self, uri: &'a http::Uri) -> &'a str {
        let whole = uri.path_and_query().map_or("", |whole| whole.as_str());
        whole.get(ROUTE.len() + self.spec.name.len()..).unwrap_or_default()
    }

    /// Counts a request, and answers it if the cache can. A GET that is cached was allowed; a HEAD may not be.
    pub fn answer_at_once(&self, request: &Request<impl Body>, origin: &str) -> Option<Response<Payload>> {
        self.stats.requests.add(1);
        let cache = self.cache.as_ref()?;
        let control = RequestCacheControl::of(request.method(), request.headers())
            .filter(|control| !control.is_head && request.body().is_end_stream())?;
        cache.read(self.target(request.uri()), request.headers(), &control, origin)
    }

    pub async fn answer<B>(
        &self,
        request: Request<B>,
        caller: &Caller,
    ) -> Result<Response<Payload>, ForwardError>
    where
        B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Send + Sync + 'static,
    {
        let (began, clock) = (Instant::now(), &self.sender.engine.clock);
        let request = request.map(|body| (!body.is_end_stream()).then(|| reqwest::Body::wrap(body)));
        let answer =
            self.fetch(request, caller).await.and_then(|response| caller.right.check().map(|()| response));
        let mut response = answer.inspect_err(|error| self.stats.count_error(error, clock))?;
        self.stats.count_reply(response.status(), began.elapsed(), clock);
        if let Payload::Stream(download) = response.body_mut() {
            download.limit_to(caller.right.clone());
        }
        Ok(response)
    }

    async fn fetch(
        &self,
        request: Request<Option<reqwest::Body>>,
        caller: &Caller,
    ) -> Result<Response<Payload>, ForwardError> {
        let (head, body) = request.into_parts();
        let request =
            ForwardRequest::new(&self.spec, head.method, self.target(&head.uri), head.headers, &caller.key)?;
        let upload = match body {
            Some(body) => Box::pin(self.take_body(body)).await?,
            None => Upload::NONE,
        };
        let sending = Sending { request: &request, upload: &upload, right: Some(&caller.right) };
        if request.is_write() {
            return Box::pin(write_through(&self.sender, &self.all_caches, sending, &caller.origin)).await;
        }
        if let Some(cache) =
            self.cache.as_ref().filter(|_| upload.bytes().is_some_and(|body| body.is_empty()))
            && let Some(control) = RequestCacheControl::of(&request.method, &request.headers)
            && let Some(response) = Box::pin(cache.read_through(&request, &control, &caller.origin)).await?
        {
            return Ok(response);
        }
        let answered = self.sender.send(sending, &Unanswered::default()).await?;
        Ok(Reply::receive(&self.sender, answered, &request, false).await?.into_response(&caller.origin))
    }

    async fn take_body(&self, body: reqwest::Body) -> Result<Upload, ForwardError> {
        let request = &self.spec.request;
        let memory = self.sender.engine.budget().permit(Share::Callers);
        if self.spec.needs_whole_body(body.size_hint().exact()) {
            Upload::whole(body, request.max_body, request.timeout, memory).await
        } else {
            Upload::begin(body, memory).await
        }
    }
}
