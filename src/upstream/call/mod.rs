//! The requests of one refresh: their turns, redirects and limits.

mod body;
mod decoding;
mod hop;
mod memory;
mod partial;
mod pauses;
pub mod reply;
mod resume;

use std::collections::BTreeSet;
use std::sync::Arc;

use http::header::LOCATION;
use http::{Method, StatusCode};
use percent_encoding::{CONTROLS, percent_encode};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::common::budget::{Permit, Share};
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::config::{Connection, EntrySpec, Format, HeaderCase, Scope};
use crate::policy::{Moment, Pause};
use crate::upstream::Upstream;
use crate::upstream::auth::jwt;
use crate::upstream::auth::remedy::remedy;
use crate::upstream::http::cookies::Jar;
use crate::upstream::http::redirect::redirected;
use crate::upstream::http::request::{Address, Outgoing, account_of};
use crate::upstream::http::transport::origin;
use crate::upstream::limits::hosts::Turn;
use crate::upstream::limits::meters::Readings;
use hop::Hop;
use reply::Reply;
pub use resume::CallState;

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
    /// Its replies may use the memory that is kept for tokens.
    pub feeds_secret: bool,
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
    pub readings: Readings,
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
    /// For the reply that is being read. It is empty during every wait for a turn, since those who have the turns may
    /// be waiting for memory.
    memory: Permit,
    /// For the pages of a list that have been read so far.
    pages_memory: Permit,
    pub(in crate::upstream) bytes_left: u64,
}

impl<'a> Call<'a> {
    pub fn new(upstream: &'a Upstream, spec: &'a EntrySpec, scope: Scope) -> Self {
        Self {
            upstream,
            spec,
            scope,
            urgent: false,
            feeds_secret: false,
            is_third_party: false,
            paused_until: &|_| None,
            steps: None,
            account: None,
            quota: None,
            quota_account: None,
            pause: None,
            readings: Readings::default(),
            held_until: None,
            in_doubt: false,
            last_status: None,
            mended: BTreeSet::new(),
            jar: Jar::default(),
            turn: None,
            memory: upstream.budget.permit(Share::Downloads),
            pages_memory: upstream.budget.permit(Share::Retained),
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
        if let Some(for_each) = &self.spec.for_each {
            for_each.check_origin(&url, &self.scope)?;
        }
        Ok(url)
    }

    /// Waits in the host's queue ahead of time, so that what is sent can be made after the wait.
    pub async fn queue_for(&mut self, url: &Url) -> Result<(), Failure> {
        let account = account_of(&self.spec.request, url);
        self.check_pause(account, url)?;
        let turn = self.upstream.hosts.wait_turn(url, self.urgent).await;
        self.check_pause(account, url)?;
        self.turn = Some((url.origin(), turn));
        Ok(())
    }

    /// Gives the replies from here on the whole of `max_body`.
    pub fn reset_size_limit(&mut self) {
        self.bytes_left = self.spec.request.max_body;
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
            let hop = Box::pin(self.send_hop(&request, connection.as_ref(), &mut time_left)).await?;
            let Some(location) = self.location(&hop) else {
                let Hop { status, headers, body, sent_at } = hop;
                let received_at = self.upstream.clock.now();
                let read_as = if request.method == Method::HEAD { StatusCode::NO_CONTENT } else { status };
                let mut body = self.decode(read_as, &headers, body, format).await;
                body.fault = self.check_is_whole(&request, status, &headers).err().or(body.fault);
                let remedy = match status.as_u16() {
                    400.. if has_left_home && had_own_parts => Some(LEFT_BEHIND),
                    401 if request.address != Address::Foreign => {
                        remedy(&headers, self.spec.request.authorization.as_deref())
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
                    memory: std::mem::replace(
                        &mut self.memory,
                        self.upstream.budget.permit(Share::Downloads),
                    ),
                });
            };
            self.memory.count(0);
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
}
