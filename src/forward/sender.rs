//! The upstream side of one forward: it sends a request, and again after its credential was renewed.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, RANGE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use parking_lot::Mutex;
use reqwest::Body;
use tokio::sync::SetOnce;
use tokio::time::{Instant, timeout, timeout_at};

use super::credentials::{CredentialCache, Credentials};
use super::error::ForwardError;
use super::mask::Mask;
use super::path;
use super::request::ForwardRequest;
use super::right::Right;
use super::stats::Stats;
use super::upload::Upload;
use crate::common::failure::FailureKind;
use crate::common::open_files::{FILE_SHARES, OpenFile};
use crate::common::secret::Fingerprint;
use crate::common::text;
use crate::config::{Connection, ForwardSpec, HeaderCase};
use crate::engine::{Engine, Renewal};
use crate::policy::PauseScope;
use crate::upstream::exchange::{self, Exchange, Unanswered};
use crate::upstream::{Busy, DigestSessions, Endpoint, Handshake, Outgoing, Reach, SendError, Turn, origin};

/// How long a streamed body keeps its place among the host's `concurrency`.
pub const PLACE_KEPT_FOR: Duration = Duration::from_secs(1);
/// How often a request joins the host's queue, if its credential keeps expiring there.
const MAX_TURNS: usize = 3;

pub struct Sender {
    pub spec: Arc<ForwardSpec>,
    pub engine: Arc<Engine>,
    pub stats: Arc<Stats>,
    pub credentials: CredentialCache,
    connection: Option<Arc<Connection>>,
    /// Servers refuse the counts of one nonce out of order, so each request under way takes its own from here.
    idle_digests: Mutex<Vec<DigestSessions>>,
    opened: SetOnce<()>,
    is_retired: AtomicBool,
}

/// What is to be sent.
#[derive(Clone, Copy)]
pub struct Sending<'a> {
    pub request: &'a ForwardRequest,
    pub upload: &'a Upload,
    /// `None` for a fetch that callers share.
    pub right: Option<&'a Right>,
}

/// The head of a reply, and what it takes to read the rest.
pub struct Answered {
    pub response: Response<Body>,
    pub file: OpenFile,
    pub turn: Option<Turn>,
    pub credentials: Arc<Credentials>,
    pub mask: Mask,
    pub asks_for_pause: bool,
}

struct ForwardExchange<'a> {
    sender: &'a Sender,
    sending: Sending<'a>,
    credentials: Arc<Credentials>,
    /// The credentials that were made for the last sending alone.
    signatures: Vec<String>,
}

impl Sender {
    pub fn new(
        spec: Arc<ForwardSpec>,
        engine: Arc<Engine>,
        stats: Arc<Stats>,
        credentials: CredentialCache,
    ) -> Self {
        let mut connection = spec.request.connection.clone();
        if spec.request.header_case != HeaderCase::default() {
            Arc::make_mut(connection.get_or_insert_default()).header_case = spec.request.header_case;
        }
        let (idle_digests, opened, is_retired) = Default::default();
        Self { spec, engine, stats, credentials, connection, idle_digests, opened, is_retired }
    }

    /// Nothing is sent before this. Returns whether this is the first call.
    pub fn open(&self) -> bool {
        self.opened.set(()).is_ok()
    }

    /// Replies that are on their way still arrive, and nothing more is sent.
    pub fn retire(&self) {
        self.is_retired.store(true, SeqCst);
        self.open();
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired.load(SeqCst)
    }

    pub async fn send(
        &self,
        sending: Sending<'_>,
        unanswered: &Unanswered,
    ) -> Result<Answered, ForwardError> {
        self.opened.wait().await;
        let sessions = self.idle_digests.lock().pop().unwrap_or_default();
        let answered = self.send_and_renew(sending, &sessions, unanswered).await;
        if !sessions.is_empty() {
            self.idle_digests.lock().push(sessions);
        }
        answered
    }

    async fn send_and_renew(
        &self,
        sending: Sending<'_>,
        sessions: &DigestSessions,
        unanswered: &Unanswered,
    ) -> Result<Answered, ForwardError> {
        let (spec, mut renewal) = (&*self.spec, None::<Renewal>);
        let new_renewal =
            || Renewal::new(&self.engine, &spec.dependencies, path::identity(spec, sending.request.path()));
        loop {
            let credentials = self.credentials.get().await?;
            let (scope, url) = (&credentials.additions.scope, &credentials.additions.url);
            let handshake = Handshake::new(&spec.request, scope, sessions, &spec.name, url)?;
            let mut exchange = ForwardExchange { sender: self, sending, credentials, signatures: Vec::new() };
            let sent = exchange::send(&mut exchange, handshake, unanswered).await;
            let is_inconclusive = sent.as_ref().map_or(true, |answered| {
                let status = answered.response.status();
                status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
            });
            if let Some(renewal) = renewal.as_ref().filter(|_| is_inconclusive) {
                // This outcome does not show whether the new credential works. The path counts as refused, or else
                // each call to a failing upstream would cause another renewal.
                renewal.note_path_refused();
            }
            let mut answered = sent?;
            if answered.response.status() != StatusCode::UNAUTHORIZED {
                if !sending.upload.can_be_sent_again() {
                    new_renewal().note_path_accepted();
                }
                return Ok(answered);
            }
            // The issuer may be on the same host.
            answered.turn = None;
            let (renewal, refused) = (renewal.get_or_insert_with(new_renewal), &answered.credentials);
            if !renewal.may_help_after_refusal(&refused.inputs)
                || timeout(spec.request.timeout, Box::pin(self.renew(refused, renewal))).await != Ok(true)
            {
                return Ok(answered);
            }
            if !sending.upload.can_be_sent_again() {
                // Only the caller's next request can show whether the renewal has helped.
                renewal.note_path_refused();
                return Ok(answered);
            }
        }
    }

    /// Returns whether there is now something better to send than `refused`.
    async fn renew(&self, refused: &Credentials, renewal: &Renewal<'_>) -> bool {
        let is_renewed = renewal.renew(&refused.inputs).await;
        // A file may have a new credential too.
        let newest = self.credentials.gather().await;
        newest.is_ok_and(|newest| is_renewed || !newest.additions.is_same_as(&refused.additions))
    }
}

impl Exchange for ForwardExchange<'_> {
    type Reply = Answered;
    type Error = ForwardError;

    fn check_pause(&mut self) -> Result<(), ForwardError> {
        let engine = &self.sender.engine;
        let covering = || {
            let mut covering = self.with_endpoint(|endpoint| engine.upstream().covering(endpoint, None));
            covering.push(self.pause_of_path());
            covering
        };
        let Some(wait) = engine.pause_left(covering) else { return Ok(()) };
        Err(ForwardError::Limited { reason: format!("{} asked for a pause", self.origin()), wait })
    }

    /// The wait can be long, so the credential and the caller's right are checked again after it.
    async fn wait_turn(&mut self) -> Result<Turn, ForwardError> {
        let Sender { engine, spec, credentials, .. } = self.sender;
        for _ in 0..MAX_TURNS {
            let url = &self.credentials.additions.url;
            let turn = engine.upstream().hosts.wait_callers_turn(url, spec.request.timeout).await;
            let turn = turn.map_err(|Busy(wait)| ForwardError::Limited {
                reason: format!("too many requests wait for the `rate` or `concurrency` of {}", origin(url)),
                wait,
            })?;
            if credentials.update(&mut self.credentials).await? {
                self.sending.right.map_or(Ok(()), Right::check)?;
                return if self.sender.is_retired() { Err(ForwardError::Reloaded) } else { Ok(turn) };
            }
            drop(turn);
            self.credentials = credentials.get().await?;
        }
        let cause =
            "the forward's credential keeps expiring while a request waits for the host; raise its `rate`";
        Err(FailureKind::Dependency.because(cause).into())
    }

    fn finish(&mut self) -> Result<Outgoing, ForwardError> {
        let (Sending { request, upload, .. }, Credentials { additions, links, .. }) =
            (self.sending, &*self.credentials);
        let target = links.upstream_target(&request.target);
        let mut leaving = Outgoing::forwarded(request.method.clone(), additions.url.clone(), target);
        leaving.headers = additions.after_host(&request.headers);
        (leaving.body, leaving.is_streamed) = (upload.bytes().cloned(), upload.bytes().is_none());
        // A part of a compressed body cannot be searched for the credential.
        if leaving.headers.contains_key(RANGE) && additions.may_have_secrets() {
            leaving.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        self.signatures = additions.add_to(&mut leaving, &self.sender.spec, self.sender.engine.upstream())?;
        upload.frame(&request.method, &mut leaving.headers);
        Ok(leaving)
    }

    async fn transmit(&mut self, request: Outgoing, turn: Turn) -> Result<Answered, SendError<ForwardError>> {
        let file = FILE_SHARES.take_for_forward();
        let file = file.ok_or(SendError { failure: ForwardError::NoFiles, reach: Reach::NotSent })?;
        let (began, mut turn) = (Instant::now(), Some(turn));
        let response = self.await_head(request, began, &mut turn).await?;
        if let Some(turn) = &turn {
            turn.answered();
        }
        let asks_for_pause = self.heed_limits(&response, began);
        let (credentials, mask) = (self.credentials.clone(), self.credentials.mask.with(&self.signatures));
        Ok(Answered { response, file, turn, credentials, mask, asks_for_pause })
    }

    fn head(answered: &Answered) -> (StatusCode, &HeaderMap) {
        (answered.response.status(), answered.response.headers())
    }

    fn is_idempotent(&self) -> bool {
        self.sending.request.is_idempotent()
    }

    fn can_be_sent_again(&self) -> bool {
        self.sending.upload.can_be_sent_again()
    }
}

impl ForwardExchange<'_> {
    fn origin(&self) -> String {
        origin(&self.credentials.additions.url)
    }

    fn with_endpoint<T>(&self, use_it: impl FnOnce(&Endpoint<'_>) -> T) -> T {
        let (request, Credentials { account, links, .. }) = (self.sending.request, &*self.credentials);
        let path = &links.upstream_target(request.path());
        use_it(&Endpoint { account: *account, method: &request.method, path, arguments: &BTreeMap::new() })
    }

    /// Covers this path alone, as the pause after a 503 covers one entry.
    fn pause_of_path(&self) -> Fingerprint {
        Fingerprint::of(["forward", &self.sender.spec.name, self.sending.request.path()])
    }

    /// Returns whether the reply asks for a pause.
    fn heed_limits(&self, response: &Response<Body>, began: Instant) -> bool {
        let (engine, status, headers) = (&self.sender.engine, response.status(), response.headers());
        if !headers.keys().any(|name| name == RETRY_AFTER || name.as_str().contains("limit")) {
            return false;
        }
        let sent_at = engine.clock.now() - began.elapsed();
        let shown = self.with_endpoint(|endpoint| {
            engine.upstream().learn_quotas(
                &self.credentials.additions.url,
                endpoint,
                status,
                headers,
                sent_at,
            )
        });
        let Some((pause, covered)) = shown.pause else { return false };
        engine.pause(
            if pause.scope == PauseScope::Entry { self.pause_of_path() } else { covered },
            pause.length,
        );
        true
    }

    /// While a streamed body keeps moving, `timeout` starts again.
    async fn await_head(
        &self,
        request: Outgoing,
        began: Instant,
        turn: &mut Option<Turn>,
    ) -> Result<Response<Body>, SendError<ForwardError>> {
        let (Sender { engine, spec, connection, .. }, upload) = (self.sender, self.sending.upload);
        let deadline =
            || upload.moved_at().map_or(began, |moved_at| moved_at.max(began)) + spec.request.timeout;
        let mut sending = pin!(engine.upstream().transport.forward(
            connection.as_ref(),
            spec.request.timeout,
            request,
            upload.body()
        ));
        loop {
            let is_holding_place = turn.is_some() && upload.bytes().is_none();
            let wake = if is_holding_place { deadline().min(began + PLACE_KEPT_FOR) } else { deadline() };
            match timeout_at(wake, &mut sending).await {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(SendError { failure, reach })) => {
                    return Err(SendError { failure: upload.fault(false).unwrap_or(failure.into()), reach });
                }
                Err(_) if Instant::now() < deadline() => *turn = None,
                Err(_) => break,
            }
        }
        let (origin, limit) = (self.origin(), text::duration(spec.request.timeout));
        let failure =
            FailureKind::Timeout.because(format!("{origin} gave no reply within the `timeout` of {limit}"));
        Err(SendError { failure: upload.fault(true).unwrap_or(failure.into()), reach: Reach::Unknown })
    }
}
