//! hyper's connections, kept open between requests. Each carries one request at a time, so a stream whose reader is
//! slow holds up no other, and dropping a reply hangs up.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use foldhash::fast::RandomState;
use http::header::{HOST, PROXY_AUTHORIZATION, TRANSFER_ENCODING};
use http::uri::Authority;
use http::{HeaderValue, Request, Response, Uri};
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use reqwest::Body;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::connector::{Connected, Connector, Protocol};
use super::diagnosis::WireError;
use super::pooled::PooledCount;
use super::repair::WasRepaired;
use crate::config::HeaderCase;

/// After this, something on the way may have forgotten a connection without a word.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
const MAX_HEADERS: usize = 1000;

/// The most recently used is last.
type Idle = Mutex<Vec<PooledConnection>>;

pub struct Pool {
    connector: Arc<Connector>,
    header_case: HeaderCase,
    /// `None` for a pool that keeps no connection open.
    count: Option<Arc<PooledCount>>,
    by_origin: Mutex<std::collections::HashMap<Box<str>, Arc<Idle>, RandomState>>,
}

struct PooledConnection {
    sender: Sender,
    was_repaired: WasRepaired,
    used_at: Instant,
    _task: AbortOnDropHandle<hyper::Result<()>>,
}

enum Sender {
    Http1(http1::SendRequest<Body>),
    /// To a proxy that is not used as a tunnel, which needs the whole URL and perhaps a credential of its own.
    ToProxy(http1::SendRequest<Body>, Uri, Option<HeaderValue>),
    Http2(http2::SendRequest<Body>, Uri),
}

/// A reply's body, which gives its connection back once it has been read to its end.
struct PooledBody {
    body: Incoming,
    connection: Option<PooledConnection>,
    idle: Weak<Idle>,
}

impl Pool {
    pub fn new(connector: Connector, header_case: HeaderCase, count: Option<Arc<PooledCount>>) -> Self {
        Self { connector: connector.into(), header_case, count, by_origin: Mutex::default() }
    }

    /// `request` has a `Host`, and only a path and a query for its address.
    pub async fn send(&self, origin: &str, mut request: Request<Body>) -> Result<Response<Body>, WireError> {
        let idle = self.idle_connections(origin);
        loop {
            let (mut connection, is_new) = match idle.as_deref().and_then(take_ready) {
                Some(connection) => (connection, false),
                None => (Box::pin(self.connect(origin)).await?, true),
            };
            match connection.sender.send(request).await {
                Ok(response) => {
                    let idle = idle.as_ref().map(Arc::downgrade).unwrap_or_default();
                    return Ok(response.map(|body| PooledBody::wrap(body, connection, idle)));
                }
                Err(mut error) => match error.take_message().filter(|_| !is_new) {
                    // The upstream closed an idle connection before any of the request was written.
                    Some(unsent) => request = unsent,
                    None => return Err(WireError::exchanging(error.into_error())),
                },
            }
        }
    }

    fn idle_connections(&self, origin: &str) -> Option<Arc<Idle>> {
        self.count.as_ref()?;
        let mut by_origin = self.by_origin.lock();
        let known = by_origin.get(origin).cloned();
        Some(known.unwrap_or_else(|| by_origin.entry(origin.into()).or_default().clone()))
    }

    async fn connect(&self, origin: &str) -> Result<PooledConnection, WireError> {
        let origin: Uri = origin.parse().map_err(WireError::connecting)?;
        let Connected { stream, plain_proxy, was_repaired } =
            self.connector.connect(&origin).await.map_err(WireError::connecting)?;
        let stream = TokioIo::new(stream);
        let (sender, task) = if self.connector.protocol == Protocol::Http2 {
            let (sender, driver) =
                http2::handshake(TokioExecutor::new(), stream).await.map_err(WireError::connecting)?;
            (Sender::Http2(sender, origin), tokio::spawn(driver))
        } else {
            let (sender, driver) = http1::Builder::new()
                .title_case_headers(self.header_case == HeaderCase::Title)
                .allow_spaces_after_header_name_in_responses(true)
                .allow_obsolete_multiline_headers_in_responses(true)
                .ignore_invalid_headers_in_responses(true)
                .max_headers(MAX_HEADERS)
                .handshake(stream)
                .await
                .map_err(WireError::connecting)?;
            let sender = match plain_proxy {
                Some(proxy) => Sender::ToProxy(sender, origin, proxy.basic_auth().cloned()),
                None => Sender::Http1(sender),
            };
            (sender, tokio::spawn(driver))
        };
        if let Some(count) = &self.count {
            count.add_connection();
        }
        Ok(PooledConnection {
            sender,
            was_repaired,
            used_at: Instant::now(),
            _task: AbortOnDropHandle::new(task),
        })
    }
}

fn take_ready(idle: &Idle) -> Option<PooledConnection> {
    let (mut idle, now) = (idle.lock(), Instant::now());
    let is_usable = |it: &PooledConnection| !it.sender.is_closed() && now < it.used_at + IDLE_TIMEOUT;
    loop {
        // A connection that has only just been given back may not have noticed the end of its reply yet.
        let settled = idle.iter().rposition(|it| it.sender.is_ready() || !is_usable(it))?;
        let connection = idle.remove(settled);
        if is_usable(&connection) {
            return Some(PooledConnection { used_at: now, ..connection });
        }
    }
}

impl Sender {
    fn is_ready(&self) -> bool {
        match self {
            Self::Http1(sender) | Self::ToProxy(sender, ..) => sender.is_ready(),
            Self::Http2(sender, _) => sender.is_ready(),
        }
    }

    fn is_closed(&self) -> bool {
        match self {
            Self::Http1(sender) | Self::ToProxy(sender, ..) => sender.is_closed(),
            Self::Http2(sender, _) => sender.is_closed(),
        }
    }

    /// The error has the request if none of it was written.
    async fn send(
        &mut self,
        mut request: Request<Body>,
    ) -> Result<Response<Incoming>, TrySendError<Request<Body>>> {
        match self {
            Self::Http1(sender) => sender.try_send_request(request).await,
            Self::ToProxy(sender, origin, authorization) => {
                make_absolute(&mut request, origin, None);
                request.headers_mut().extend(authorization.clone().map(|value| (PROXY_AUTHORIZATION, value)));
                sender.try_send_request(request).await
            }
            // HTTP/2 has the host in the address, and frames a body by itself.
            Self::Http2(sender, origin) => {
                request.headers_mut().remove(TRANSFER_ENCODING);
                let host = request
                    .headers_mut()
                    .remove(HOST)
                    .and_then(|host| Authority::from_maybe_shared(host).ok());
                let host = host.or_else(|| request.uri().authority().cloned());
                make_absolute(&mut request, origin, host);
                Box::pin(sender.try_send_request(request)).await
            }
        }
    }
}

fn make_absolute(request: &mut Request<Body>, origin: &Uri, host: Option<Authority>) {
    let mut parts = origin.clone().into_parts();
    (parts.authority, parts.path_and_query) =
        (host.or(parts.authority), request.uri().path_and_query().cloned());
    if let Ok(absolute) = Uri::from_parts(parts) {
        *request.uri_mut() = absolute;
    }
}

impl PooledBody {
    fn wrap(body: Incoming, connection: PooledConnection, idle: Weak<Idle>) -> Body {
        let mut pooled = Self { body, connection: Some(connection), idle };
        if pooled.body.is_end_stream() {
            pooled.give_back();
        }
        Body::wrap(pooled)
    }

    /// Only the first head on a connection can be repaired, so a server that needed it gets a new connection.
    fn give_back(&mut self) {
        if let Some(connection) = self.connection.take().filter(|it| !it.was_repaired.get())
            && let Some(idle) = self.idle.upgrade()
        {
            idle.lock().push(connection);
        }
    }
}

impl HttpBody for PooledBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context)).transpose()?;
        if frame.as_ref().is_none_or(Frame::is_trailers) || self.body.is_end_stream() {
            self.give_back();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
