//! The requests of one refresh: their turns, redirects and limits.

mod body;
mod partial;
pub mod reply;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use http::header::LOCATION;
use http::{HeaderMap, Method, StatusCode};
use percent_encoding::{CONTROLS, percent_encode};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};
use url::Url;

use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::{Fingerprint, MASK, names_a_credential};
use crate::common::text;
use crate::config::{Connection, EntrySpec, Format, HeaderCase, Scope};
use crate::policy::{Moment, Pause};
use crate::upstream::Upstream;
use crate::upstream::auth::digest::Handshake;
use crate::upstream::auth::{challenge, jwt};
use crate::upstream::http::cookies::Jar;
use crate::upstream::http::redirect::redirected;
use crate::upstream::http::request::Address;
use crate::upstream::http::request::{Outgoing, account_of};
use crate::upstream::http::transport::{Reach, SendError, origin};
use crate::upstream::limits::hosts::Turn;
use reply::Reply;

const MAX_REDIRECTS: usize = 10;
const LEFT_BEHIND: &str = "a redirect led to this other origin, which gets none of the entry's headers, credentials or \
    body; if you trust it with them, set `url` to the address there";

/// The end of the pause that covers an account, if one does.
pub type PausedUntil<'a> = &'a (dyn Fn(Fingerprint) -> Option<Moment> + Sync);

/// One line of what `freshd try` shows.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Step {
    pub name: String,
    pub detail: String,
}

pub struct Call<'a> {
    pub upstream: &'a Upstream,
    pub spec: &'a EntrySpec,
    pub scope: Scope,
    /// Goes ahead in its host's queue.
    pub urgent: bool,
    /// Not to the entry's own upstream, as with a hook.
    pub is_third_party: bool,
    pub paused_until: PausedUntil<'a>,
    /// `Some` to record the steps.
    pub steps: Option<Vec<Step>>,
    /// The account of the last request.
    pub account: Option<Fingerprint>,
    /// The quota that the entry's replies count against, where they show one narrower than the account. It is
    /// kept from one refresh to the next, and a pause of it covers the entry as one of the account does.
    pub quota: Option<Fingerprint>,
    /// The account whose reply showed `quota`, if one of this refresh did.
    pub(in crate::upstream) quota_account: Option<Fingerprint>,
    /// A pause that a reply asked for, with the account or quota that it covers.
    pub pause: Option<(Pause, Fingerprint)>,
    /// The end of a pause that held a request back.
    pub held_until: Option<Moment>,
    /// Whether the last request may have been acted on although no reply was read.
    pub in_doubt: bool,
    /// Of the last reply that was read.
    pub last_status: Option<StatusCode>,
    /// For the status: what had to be mended or guessed in the replies.
    pub mended: BTreeSet<String>,
    pub(in crate::upstream) jar: Jar,
    turn: Option<(url::Origin, Turn)>,
    pub(in crate::upstream) bytes_left: u64,
}

struct Hop {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
    sent_at: Moment,
}

impl<'a> Call<'a> {
    pub fn new(upstream: &'a Upstream, spec: &'a EntrySpec, scope: Scope) -> Self {
        Self {
            upstream,
            spec,
            scope,
            urgent: false,
            is_third_party: false,
            paused_until: &|_| None,
            steps: None,
            account: None,
            quota: None,
            quota_account: None,
            pause: None,
            held_until: None,
            in_doubt: false,
            last_status: None,
            mended: BTreeSet::new(),
            jar: Jar::default(),
            turn: None,
            bytes_left: spec.request.max_body,
        }
    }

    pub fn note(&mut self, name: &str, detail: impl FnOnce() -> String) {
        if let Some(steps) = &mut self.steps {
            steps.push(Step { name: name.into(), detail: detail() });
        }
    }

    /// The entry's own URL, without `query`.
    pub fn url(&mut self) -> Result<Url, Failure> {
        self.scope.begin_request(self.upstream.clock.wall());
        self.render_url()
    }

    /// `now` stays that of the first page, or a window of time would move under the walk. Only a JWT is dated anew.
    pub(in crate::upstream) fn url_of_later_page(&mut self) -> Result<Url, Failure> {
        let began = std::mem::replace(&mut self.scope.now, self.upstream.clock.wall());
        let signed = self.sign_jwt();
        self.scope.now = began;
        signed.and_then(|()| self.fill_in_url())
    }

    pub(in crate::upstream) fn render_url(&mut self) -> Result<Url, Failure> {
        self.sign_jwt()?;
        self.fill_in_url()
    }

    /// The URL may have `{{ jwt }}` in it; a grant's JWT needs the URL first, and is signed later.
    fn sign_jwt(&mut self) -> Result<(), Failure> {
        if let Some(spec) = self.spec.request.jwt.as_deref().filter(|_| self.spec.request.oauth2.is_none()) {
            self.scope.jwt = Some(jwt::sign(spec, jwt::ClaimTimes::of(&self.spec.request), &self.scope, [])?);
        }
        Ok(())
    }

    fn fill_in_url(&self) -> Result<Url, Failure> {
        let url = self.spec.request.url.as_ref();
        let url =
            url.ok_or_else(|| FailureKind::Template.because("`url` is missing"))?.render(&self.scope)?;
        self.spec.for_each.iter().try_for_each(|for_each| for_each.check_origin(&url, &self.scope))?;
        Ok(url)
    }

    /// Waits in the host's queue ahead of time, so that what is sent can be made after the wait.
    pub async fn queue_for(&mut self, url: &Url) -> Result<(), Failure> {
        self.turn = Some((url.origin(), self.wait_turn(url).await?));
        Ok(())
    }

    /// Gives the replies from here on the whole of `max_body`.
    pub fn reset_size_limit(&mut self) {
        self.bytes_left = self.spec.request.max_body;
    }

    async fn wait_turn(&mut self, url: &Url) -> Result<Turn, Failure> {
        let taken_ahead = self.turn.take().filter(|(origin, _)| *origin == url.origin());
        let (account, turn) = match self.account.zip(taken_ahead) {
            Some((account, (_, turn))) => (account, turn),
            None => {
                let account = account_of(&self.spec.request, url);
                self.check_pause(account, url)?;
                (account, self.upstream.hosts.wait_turn(url, self.urgent).await)
            }
        };
        // A request ahead in the queue may have been told to stop.
        self.check_pause(account, url).map(|()| turn)
    }

    /// Sends `request`, follows its redirects, and decodes the reply as `format`.
    pub async fn send(&mut self, mut request: Outgoing, format: Format) -> Result<Reply, Failure> {
        let home = request.url.origin();
        let had_own_parts = !request.headers.is_empty() || self.spec.request.authorization.is_some();
        let mut time_left = self.spec.request.timeout;
        let mut has_left_home = false;
        self.in_doubt = false;
        if !request.is_sequel {
            self.jar = Jar::default();
        }
        for _ in 0..=MAX_REDIRECTS {
            let is_home = request.url.origin() == home;
            has_left_home |= !is_home;
            let connection = self.connection(is_home);
            let hop = Box::pin(self.meet_challenges(&request, connection.as_ref(), &mut time_left)).await?;
            let Some(location) = self.location(&hop) else {
                let Hop { status, headers, body, sent_at } = hop;
                let received_at = self.upstream.clock.now();
                let read_as = if request.method == Method::HEAD { StatusCode::NO_CONTENT } else { status };
                let mut body = self.decode(read_as, &headers, body, format).await;
                body.fault = self.check_is_whole(&request, status, &headers).err().or(body.fault);
                let remedy = match status.as_u16() {
                    400.. if has_left_home && had_own_parts => Some(LEFT_BEHIND),
                    401 if request.address != Address::Foreign => {
                        challenge::remedy(&headers, self.spec.request.authorization.as_deref())
                    }
                    _ => None,
                };
                let cookies = self.jar.set_by(&home);
                return Ok(Reply {
                    url: request.url,
                    status,
                    headers,
                    cookies,
                    body,
                    sent_at,
                    received_at,
                    remedy,
                });
            };
            request = redirected(request, hop.status, &location)?;
        }
        Err(FailureKind::Redirect.because(format!(
            "{} went past the limit of {MAX_REDIRECTS} redirects; set `url` to the final address",
            origin(&request.url)
        )))
    }

    fn connection(&self, is_home: bool) -> Option<Arc<Connection>> {
        let mut connection = self.spec.request.connection.clone();
        if let Some(connection) = connection.as_mut().filter(|_| self.is_third_party || !is_home) {
            // A client certificate is a credential like any other.
            Arc::make_mut(connection).identity = None;
        }
        let hooks = self.spec.outputs.as_ref().filter(|_| self.is_third_party);
        let header_case = hooks.map_or(self.spec.request.header_case, |hooks| hooks.header_case);
        if header_case != HeaderCase::default() {
            Arc::make_mut(connection.get_or_insert_default()).header_case = header_case;
        }
        connection
    }

    fn location(&self, hop: &Hop) -> Option<String> {
        let follows =
            matches!(hop.status.as_u16(), 301..=303 | 307 | 308) && !self.spec.processing.accepts(hop.status);
        hop.headers
            .get(LOCATION)
            .filter(|_| follows)
            // Bytes beyond ASCII go back as they came, in whichever encoding.
            .map(|location| percent_encode(location.as_bytes(), CONTROLS).to_string())
    }

    /// Sends `request`, and again with the answer if it has `digest` and the server asks for one.
    async fn meet_challenges(
        &mut self,
        request: &Outgoing,
        connection: Option<&Arc<Connection>>,
        time_left: &mut Duration,
    ) -> Result<Hop, Failure> {
        let mut handshake = self.digest_handshake(request)?;
        loop {
            let hop = self.exchange(request, connection, handshake.as_ref(), time_left).await?;
            if !handshake
                .as_mut()
                .is_some_and(|handshake| handshake.continues(&request.method, hop.status, &hop.headers))
            {
                return Ok(hop);
            }
        }
    }

    /// One request and its whole reply. Time in the host's queue does not count against `time_left`.
    async fn exchange(
        &mut self,
        request: &Outgoing,
        connection: Option<&Arc<Connection>>,
        handshake: Option<&Handshake<'_>>,
        time_left: &mut Duration,
    ) -> Result<Hop, Failure> {
        let mut may_resend = request.method.is_idempotent() && self.spec.request.oauth2.is_none();
        loop {
            let turn = self.wait_turn(&request.url).await?;
            let leaving = self.finish(request, handshake)?;
            self.note("request", || describe(&leaving));
            let began = Instant::now();
            let was_in_doubt = std::mem::replace(&mut self.in_doubt, true);
            let result = timeout(*time_left, self.read(leaving, &request.url, connection, &turn))
                .await
                .map_err(|_| {
                    FailureKind::Timeout.because(format!(
                        "{} gave no whole reply within the `timeout` of {}",
                        origin(&request.url),
                        text::duration(self.spec.request.timeout)
                    ))
                })?;
            *time_left = time_left.saturating_sub(began.elapsed());
            match result {
                Ok(hop) => {
                    self.last_status = Some(hop.status);
                    self.in_doubt = false;
                    let size = text::size(hop.body.len() as u64);
                    self.note("reply", || {
                        format!("{}, {size} in {}", hop.status, text::duration(began.elapsed()))
                    });
                    return Ok(hop);
                }
                Err(error) if error.reach == Reach::Dropped && may_resend => may_resend = false,
                Err(error) => {
                    self.in_doubt = was_in_doubt || error.reach != Reach::NotSent;
                    return Err(error.failure);
                }
            }
        }
    }

    async fn read(
        &mut self,
        request: Outgoing,
        url: &Url,
        connection: Option<&Arc<Connection>>,
        turn: &Turn,
    ) -> Result<Hop, SendError> {
        let Upstream { transport, clock, .. } = self.upstream;
        let sent_at = clock.now();
        // A refresh token that never left must not count as one whose reply was lost.
        let connect_within =
            self.spec.request.oauth2.as_ref().map(|_| self.spec.request.timeout.mul_f64(0.75));
        let mut response = transport.send(connection, connect_within, request.into()).await?;
        turn.answered();
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        let their_time = reply::upstream_time(&headers, clock.to_wall(sent_at), clock.wall()).0;
        self.heed_limits(url, status, &headers, sent_at);
        self.jar.store(url, &headers, their_time, &self.scope);

        let body = self.read_body(response, &headers, url).await;
        Ok(Hop {
            status,
            headers,
            body: body.map_err(|failure| SendError { failure, reach: Reach::Unknown })?,
            sent_at,
        })
    }
}

/// The scope's redactor masks the rest.
fn describe(request: &Outgoing) -> String {
    let headers = request.headers.iter().map(|(name, value)| {
        let shown = if names_a_credential(name.as_str()) {
            MASK.into()
        } else {
            String::from_utf8_lossy(value.as_bytes())
        };
        format!("\n{name}: {shown}")
    });
    let body = request.body.as_ref().map(|body| format!("\n({} of body)", text::size(body.len() as u64)));
    format!("{} {}{}", request.method, request.url, headers.chain(body).collect::<String>())
}
