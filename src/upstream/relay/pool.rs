//! Connections to one origin, kept open between requests. Each carries one request at a time.
//!
//! reqwest would respell each path and query. And with a connection to itself, a stream whose reader is slow
//! holds up no other.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use http::header::PROXY_AUTHORIZATION;
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::dial::Dialer;
use super::sender::{RequestBody, Sender};
use crate::common::failure::{Failure, FailureKind};
use crate::config::{HeaderCase, RequestSpec};
use crate::upstream::http::diagnosis::WireError;
use crate::upstream::http::tls::ASKED_FOR_CERTIFICATE;
use crate::upstream::http::transport::{SendError, origin};

/// Then a connection is replaced, so that a host that moved is found.
const LIFE: Duration = Duration::from_secs(300);
/// After this, something on the way may have forgotten the connection without a word.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
const MAX_IDLE: usize = 256;

pub struct Pool {
    url: Url,
    dialer: Dialer,
    header_case: HeaderCase,
    /// The most recently used is last.
    idle: Mutex<Vec<Connection>>,
}

struct Connection {
    sender: Sender,
    opened_at: Instant,
    used_at: Instant,
    _task: AbortOnDropHandle<hyper::Result<()>>,
}

/// The connection that a reply is coming on. Dropping it hangs up.
pub struct Lent {
    pool: Arc<Pool>,
    connection: Connection,
}

impl Pool {
    pub fn new(url: &Url, spec: &RequestSpec) -> Result<Self, Failure> {
        let address = origin(url).parse::<Uri>();
        let address = address.map_err(|_| FailureKind::Template.because("`url` has no valid host"))?;
        Ok(Self {
            url: url.clone(),
            dialer: Dialer::new(address, spec.connection.clone().unwrap_or_default()),
            header_case: spec.header_case,
            idle: Mutex::default(),
        })
    }

    /// `request` has only a path and a query for its address.
    pub async fn send(
        self: &Arc<Self>,
        mut request: Request<RequestBody>,
    ) -> Result<(Response<Incoming>, Lent), SendError> {
        self.address_to_proxy(&mut request);
        loop {
            let (mut connection, is_new) = match self.take_idle() {
                Some(connection) => (connection, false),
                None => (Box::pin(self.connect()).await?, true),
            };
            match connection.sender.send(request).await {
                Ok(response) => return Ok((response, Lent { pool: self.clone(), connection })),
                Err(mut error) => match error.take_message().filter(|_| !is_new) {
                    // The upstream closed an idle connection before any of the request was written.
                    Some(unsent) => request = unsent,
                    None => return Err(WireError::exchanging(error.into_error()).classify(&self.url, false)),
                },
            }
        }
    }

    fn address_to_proxy(&self, request: &mut Request<RequestBody>) {
        let Some((origin, authorization)) = self.dialer.absolute_form() else { return };
        let mut parts = origin.clone().into_parts();
        parts.path_and_query = request.uri().path_and_query().cloned();
        if let Ok(absolute) = Uri::from_parts(parts) {
            *request.uri_mut() = absolute;
        }
        request.headers_mut().extend(authorization.map(|value| (PROXY_AUTHORIZATION, value.clone())));
    }

    fn take_idle(&self) -> Option<Connection> {
        let (mut idle, now) = (self.idle.lock(), Instant::now());
        loop {
            // One that has only just been given back may not have noticed the end of its reply yet.
            let settled = idle.iter().rposition(|it| it.sender.is_ready() || !it.is_usable(now))?;
            let mut connection = idle.remove(settled);
            if connection.is_usable(now) {
                connection.used_at = now;
                return Some(connection);
            }
        }
    }

    async fn connect(&self) -> Result<Connection, SendError> {
        let dialing = async {
            let classify = |error| {
                WireError::connecting(error).classify(&self.url, ASKED_FOR_CERTIFICATE.with(Cell::get))
            };
            self.dialer.dial().await.map_err(classify)
        };
        let (stream, protocol) = ASKED_FOR_CERTIFICATE.scope(Cell::new(false), dialing).await?;
        let started = Sender::start(stream, protocol, self.header_case).await;
        let (sender, task) =
            started.map_err(|error| WireError::connecting(error).classify(&self.url, false))?;
        let now = Instant::now();
        Ok(Connection { sender, opened_at: now, used_at: now, _task: task })
    }
}

impl Connection {
    fn is_usable(&self, now: Instant) -> bool {
        !self.sender.is_closed() && now < self.opened_at + LIFE && now < self.used_at + IDLE_TIMEOUT
    }
}

impl Lent {
    /// For when the reply has been read to its end.
    pub fn give_back(self) {
        let mut idle = self.pool.idle.lock();
        if idle.len() >= MAX_IDLE {
            idle.remove(0);
        }
        idle.push(self.connection);
    }
}
