//! One request of an entry and its whole reply, with no redirect followed.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use tokio::time::Instant;

use super::Call;
use super::memory::{Deadline, Transfer};
use crate::common::credential_name::may_be_credential;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::{Fingerprint, MASK};
use crate::common::text;
use crate::config::Connection;
use crate::policy::Moment;
use crate::upstream::Upstream;
use crate::upstream::auth::digest::Handshake;
use crate::upstream::auth::signing;
use crate::upstream::exchange::{self, Exchange, Unanswered};
use crate::upstream::http::date::upstream_time;
use crate::upstream::http::request::{Address, Outgoing, account_of};
use crate::upstream::http::transport::{Reach, SendError, origin};
use crate::upstream::limits::hosts::Turn;

pub struct Hop {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub sent_at: Moment,
}

struct EntryExchange<'a, 'call> {
    call: &'a mut Call<'call>,
    request: &'a Outgoing,
    connection: Option<&'a Arc<Connection>>,
    account: Fingerprint,
    /// Time in the host's queue and waits for memory do not count against this.
    time_left: &'a mut Duration,
}

impl Call<'_> {
    pub(super) async fn send_hop(
        &mut self,
        request: &Outgoing,
        connection: Option<&Arc<Connection>>,
        time_left: &mut Duration,
    ) -> Result<Hop, Failure> {
        let (spec, url) = (self.spec, &request.url);
        let handshake = match request.address {
            Address::Foreign => None,
            _ => Handshake::new(&spec.request, &self.scope, &self.upstream.digests, &spec.name, url)?,
        };
        self.turn.take_if(|(origin, _)| *origin != url.origin());
        let known_account = self.account.filter(|_| self.turn.is_some());
        let account = known_account.unwrap_or_else(|| account_of(&spec.request, url));
        let (unanswered, mut exchange) =
            (Unanswered::default(), EntryExchange { call: self, request, connection, account, time_left });
        let hop = exchange::send(&mut exchange, handshake, &unanswered).await;
        self.in_doubt = hop.is_err() && unanswered.is_any();
        self.turn = None;
        if hop.is_err() {
            self.memory.count(0);
        }
        hop
    }

    /// Fills in the URL and the body again with the time and the nonce that the signature will have.
    fn sign(&mut self, request: &mut Outgoing) -> Result<(), Failure> {
        let spec = &self.spec.request;
        // A token request is made after its wait, and its form holds its `now` already.
        if spec.oauth2.is_none() {
            self.scope.begin_request(self.upstream.signing_time());
            let own_url = self.render_url()?;
            if request.address == Address::Own {
                request.url = own_url;
                request.guard_url(&self.scope)?;
            }
            if request.body.is_some() {
                request.add_body(spec, &self.scope)?;
            }
        }
        signing::sign(request, spec, &mut self.scope)
    }
}

impl Exchange for EntryExchange<'_, '_> {
    type Reply = Hop;
    type Error = Failure;

    fn check_pause(&mut self) -> Result<(), Failure> {
        self.call.check_pause(self.account, &self.request.url)
    }

    async fn wait_turn(&mut self) -> Result<Turn, Failure> {
        self.call.memory.count(0);
        Ok(match self.call.turn.take() {
            Some((_, taken_ahead)) => taken_ahead,
            None => self.call.upstream.hosts.wait_turn(&self.request.url, self.call.urgent).await,
        })
    }

    fn finish(&mut self) -> Result<Outgoing, Failure> {
        let mut leaving = self.request.clone();
        if self.call.spec.request.is_signed && leaving.address != Address::Foreign {
            self.call.sign(&mut leaving)?;
        }
        self.call.jar.add_to(&mut leaving);
        Ok(leaving)
    }

    async fn transmit(&mut self, request: Outgoing, turn: Turn) -> Result<Hop, SendError> {
        self.call.note("request", || describe(&request));
        let (began, deadline) = (Instant::now(), Deadline::after(*self.time_left));
        let result = deadline.run(self.read(request, Transfer { turn: &turn, deadline: &deadline })).await;
        *self.time_left = deadline.time_left();
        let hop = result.ok_or_else(|| self.timed_out())??;
        self.call.last_status = Some(hop.status);
        self.call.note("reply", || {
            let size = text::size(hop.body.len() as u64);
            format!("{}, {size} in {}", hop.status, text::duration(began.elapsed()))
        });
        Ok(hop)
    }

    fn head(hop: &Hop) -> (StatusCode, &HeaderMap) {
        (hop.status, &hop.headers)
    }

    fn is_idempotent(&self) -> bool {
        self.request.method.is_idempotent() && self.call.spec.request.oauth2.is_none()
    }
}

impl EntryExchange<'_, '_> {
    async fn read(&mut self, request: Outgoing, transfer: Transfer<'_>) -> Result<Hop, SendError> {
        let (call, url) = (&mut *self.call, &self.request.url);
        let (Upstream { transport, clock, .. }, spec) = (call.upstream, &call.spec.request);
        let sent_at = clock.now();
        // A refresh token that never left must not count as one whose reply was lost.
        let connect_within = spec.oauth2.as_ref().map(|_| spec.timeout.mul_f64(0.75));
        let mut response = transport.send(self.connection, connect_within, request.into()).await?;
        transfer.turn.answered();
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        let their_time = upstream_time(&headers, clock.to_wall(sent_at), clock.wall()).0;
        call.heed_limits(url, status, &headers, sent_at);
        call.jar.store(url, &headers, their_time, &call.scope);

        let body = call.read_body(response, &headers, url, transfer).await?;
        Ok(Hop { status, headers, body, sent_at })
    }

    fn timed_out(&self) -> SendError {
        let (origin, limit) = (origin(&self.request.url), text::duration(self.call.spec.request.timeout));
        let message = format!("{origin} gave no whole reply within the `timeout` of {limit}");
        SendError { failure: FailureKind::Timeout.because(message), reach: Reach::Unknown }
    }
}

/// The scope's redactor masks the rest.
fn describe(request: &Outgoing) -> String {
    let headers = request.headers.iter().map(|(name, value)| {
        let shown = if may_be_credential(name.as_str()) {
            MASK.into()
        } else {
            String::from_utf8_lossy(value.as_bytes())
        };
        format!("\n{name}: {shown}")
    });
    let body = request.body.as_ref().map(|body| format!("\n({} of body)", text::size(body.len() as u64)));
    format!("{} {}{}", request.method, request.url, headers.chain(body).collect::<String>())
}
