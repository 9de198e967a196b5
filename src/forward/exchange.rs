//! One request, until the head of its reply: the host's limits, the credential, and the few reasons to send again.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, RANGE, RETRY_AFTER};
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};

use super::credentials::Credentials;
use super::mask::Mask;
use super::request::Asked;
use super::upload::Upload;
use super::{Forward, ForwardError, Right, path};
use crate::common::failure::FailureKind;
use crate::common::secret::Fingerprint;
use crate::common::text;
use crate::engine::Renewal;
use crate::policy::{Moment, PauseScope};
use crate::upstream::{
    Busy, DigestSessions, Endpoint, Handshake, Leaving, Lent, Reach, RequestBody, SendError, Turn, origin,
};

/// How long a streamed body keeps its place among the host's `concurrency`.
pub const PLACE_KEPT_FOR: Duration = Duration::from_secs(1);
/// How often a request goes back to the queue because its credential expired there.
const MAX_TURNS: usize = 3;

/// The head of a reply, and what it takes to read the rest.
pub struct Answered {
    pub response: Response<Incoming>,
    pub connection: Lent,
    pub turn: Option<Turn>,
    pub credentials: Arc<Credentials>,
    pub mask: Mask,
    pub asks_for_pause: bool,
}

pub struct Exchange<'a> {
    pub forward: &'a Forward,
    pub asked: &'a Asked,
    pub upload: &'a Upload,
    /// `None` for a fetch that callers share.
    pub right: Option<&'a Right>,
    /// `None` for a read.
    pub unanswered: Option<&'a Unanswered>,
}

/// Counts the sendings that may have reached the upstream, and have had no reply.
#[derive(Default)]
pub struct Unanswered(AtomicU32);

impl Unanswered {
    pub fn add(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    fn remove(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    pub fn is_any(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

enum Setback {
    /// The connection ended with no reply.
    Dropped(ForwardError),
    Final(ForwardError),
}

impl<Error: Into<ForwardError>> From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Final(error.into())
    }
}

impl Exchange<'_> {
    pub async fn run(&self) -> Result<Answered, ForwardError> {
        let forward = self.forward;
        forward.opened.wait().await;
        // Servers refuse the counts of one nonce out of order, so each request under way has its own.
        let sessions = forward.digests.lock().pop().unwrap_or_default();
        let answered = self.send_and_renew(&sessions).await;
        if !sessions.is_empty() {
            forward.digests.lock().push(sessions);
        }
        answered
    }

    async fn send_and_renew(&self, sessions: &DigestSessions) -> Result<Answered, ForwardError> {
        let (forward, mut renewal) = (self.forward, None);
        let new_renewal = || {
            Renewal::new(
                &forward.engine,
                &forward.spec.dependencies,
                path::identity(&forward.spec, self.asked.path()),
            )
        };
        loop {
            let mut answered = self.meet_challenges(sessions).await?;
            if answered.response.status() != StatusCode::UNAUTHORIZED {
                if !self.upload.can_be_sent_again() {
                    new_renewal().note_path_accepted();
                }
                return Ok(answered);
            }
            // The issuer may be on the same host.
            answered.turn = None;
            let renewal = renewal.get_or_insert_with(new_renewal);
            if !renewal.may_help_after_refusal(&answered.credentials.inputs)
                || !Box::pin(forward.renew(&answered.credentials, renewal)).await
            {
                return Ok(answered);
            }
            if !self.upload.can_be_sent_again() {
                // Only the caller's next request can show whether the renewal has helped.
                renewal.note_path_refused();
                return Ok(answered);
            }
        }
    }

    /// Sends the request, and again if Digest asks for that, or if it is idempotent and got no reply.
    async fn meet_challenges(&self, sessions: &DigestSessions) -> Result<Answered, ForwardError> {
        let (method, mut handshake) = (&self.asked.method, None);
        let mut may_resend = self.asked.is_idempotent();
        loop {
            let (credentials, turn) = self.take_turn().await?;
            if handshake.is_none() {
                handshake = credentials.additions.handshake(&self.forward.spec, sessions)?;
            }
            match self.send(credentials, turn, handshake.as_ref()).await {
                Ok(answered) => {
                    let (status, headers) = (answered.response.status(), answered.response.headers());
                    let is_challenged =
                        handshake.as_mut().is_some_and(|it| it.continues(method, status, headers));
                    if !is_challenged || !self.upload.can_be_sent_again() {
                        return Ok(answered);
                    }
                }
                Err(Setback::Dropped(_)) if may_resend && self.upload.can_be_sent_again() => {
                    may_resend = false
                }
                Err(Setback::Dropped(error) | Setback::Final(error)) => return Err(error),
            }
        }
    }

    /// Waits in the host's queue. That can take long, so all is checked again after it.
    async fn take_turn(&self) -> Result<(Arc<Credentials>, Turn), ForwardError> {
        let Forward { engine, spec, .. } = self.forward;
        for _ in 0..MAX_TURNS {
            let now = engine.clock.now();
            let credentials = self.forward.credentials(now).await?;
            self.check_pause(&credentials, now)?;
            let url = &credentials.additions.url;
            let turn = engine.upstream().hosts.wait_callers_turn(url, spec.request.timeout).await;
            let turn = turn.map_err(|Busy(wait)| ForwardError::Limited {
                reason: format!("too many requests wait for the `rate` or `concurrency` of {}", origin(url)),
                wait,
            })?;
            let now = engine.clock.now();
            if let Some(credentials) = self.forward.update_credentials(credentials, now).await? {
                self.right.into_iter().try_for_each(Right::check)?;
                self.forward.check_in_use()?;
                self.check_pause(&credentials, now)?;
                return Ok((credentials, turn));
            }
        }
        let cause =
            "the forward's credential keeps expiring while a request waits for the host; raise its `rate`";
        Err(FailureKind::Dependency.because(cause).into())
    }

    fn endpoint<'a>(&'a self, credentials: &Credentials, path: &'a str) -> Endpoint<'a> {
        static NONE: BTreeMap<String, String> = BTreeMap::new();
        Endpoint { account: credentials.account, method: &self.asked.method, path, arguments: &NONE }
    }

    fn check_pause(&self, credentials: &Credentials, now: Moment) -> Result<(), ForwardError> {
        let engine = &self.forward.engine;
        let covering = || {
            let path = credentials.links.upstream_target(self.asked.path());
            let mut covering = engine.upstream().covering(&self.endpoint(credentials, &path), None);
            covering.push(self.own_pause());
            covering
        };
        let Some(wait) = engine.pause_left(now, covering) else { return Ok(()) };
        let reason = format!("{} asked for a pause", origin(&credentials.additions.url));
        Err(ForwardError::Limited { reason, wait })
    }

    /// Covers this path alone, as the pause after a 503 covers one entry.
    fn own_pause(&self) -> Fingerprint {
        Fingerprint::of(["forward", &self.forward.spec.name, self.asked.path()])
    }

    /// Answers whether the reply asks for a pause.
    fn heed_limits(&self, credentials: &Credentials, response: &Response<Incoming>, took: Duration) -> bool {
        let (engine, headers) = (&self.forward.engine, response.headers());
        if !headers.keys().any(|name| name == RETRY_AFTER || name.as_str().contains("limit")) {
            return false;
        }
        let path = credentials.links.upstream_target(self.asked.path());
        let (endpoint, sent_at) = (self.endpoint(credentials, &path), engine.clock.now() - took);
        let shown = engine.upstream().learn_quotas(&endpoint, response.status(), headers, sent_at);
        let Some((pause, covered)) = shown.pause else { return false };
        engine.pause(if pause.scope == PauseScope::Entry { self.own_pause() } else { covered }, pause.length);
        true
    }

    fn build(
        &self,
        credentials: &Credentials,
        handshake: Option<&Handshake<'_>>,
    ) -> Result<(Request<RequestBody>, Mask), ForwardError> {
        let (Asked { method, target, headers, .. }, forward) = (self.asked, self.forward);
        let target = credentials.links.upstream_target(target);
        let mut leaving = Leaving { method, target, headers: headers.clone(), body: self.upload.bytes() };
        // A part of a compressed body cannot be searched for the credential.
        if headers.contains_key(RANGE) && credentials.additions.may_have_secrets() {
            leaving.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        let secrets = credentials.additions.add_to(&mut leaving, &forward.spec, forward.engine.upstream())?;
        let Leaving { target, mut headers, body, .. } = leaving;
        let answer =
            handshake.and_then(|it| it.authorization(method, &target, body.map_or(&[], |body| body)));
        headers.extend(answer.map(|answer| (AUTHORIZATION, answer)));
        self.upload.frame(method, &mut headers);

        let mut request = Request::new(self.upload.body());
        *request.uri_mut() = target
            .try_into()
            .map_err(|_| ForwardError::Invalid("the path or the query is not valid".into()))?;
        (*request.method_mut(), *request.headers_mut()) = (method.clone(), headers);
        Ok((request, credentials.mask.with(&secrets)))
    }

    async fn send(
        &self,
        credentials: Arc<Credentials>,
        turn: Turn,
        handshake: Option<&Handshake<'_>>,
    ) -> Result<Answered, Setback> {
        let (request, mask) = self.build(&credentials, handshake)?;
        let (began, mut turn) = (Instant::now(), Some(turn));
        self.unanswered.inspect(|unanswered| unanswered.add());
        let (response, connection) = self.await_head(&credentials, request, began, &mut turn).await?;
        self.unanswered.inspect(|unanswered| unanswered.remove());
        turn.iter().for_each(Turn::answered);
        let asks_for_pause = self.heed_limits(&credentials, &response, began.elapsed());
        Ok(Answered { response, connection, turn, credentials, mask, asks_for_pause })
    }

    /// While a streamed body keeps moving, `timeout` starts again.
    async fn await_head(
        &self,
        credentials: &Credentials,
        request: Request<RequestBody>,
        began: Instant,
        turn: &mut Option<Turn>,
    ) -> Result<(Response<Incoming>, Lent), Setback> {
        let limit = self.forward.spec.request.timeout;
        let deadline = || self.upload.moved_at().map_or(began, |moved_at| moved_at.max(began)) + limit;
        let mut sending = pin!(credentials.pool.send(request));
        loop {
            let is_holding_place = turn.is_some() && self.upload.bytes().is_none();
            let wake = if is_holding_place { deadline().min(began + PLACE_KEPT_FOR) } else { deadline() };
            match timeout_at(wake, &mut sending).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(SendError { failure, reach })) => {
                    self.unanswered
                        .filter(|_| reach == Reach::NotSent)
                        .inspect(|unanswered| unanswered.remove());
                    let error = self.upload.fault(false).unwrap_or(failure.into());
                    return Err(if reach == Reach::Dropped { Setback::Dropped(error) } else { error.into() });
                }
                Err(_) if Instant::now() < deadline() => *turn = None,
                Err(_) => break,
            }
        }
        let (origin, limit) = (origin(&credentials.additions.url), text::duration(limit));
        let failure =
            FailureKind::Timeout.because(format!("{origin} gave no reply within the `timeout` of {limit}"));
        Err(self.upload.fault(true).unwrap_or(failure.into()).into())
    }
}
