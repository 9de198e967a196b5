//! The sending end of one connection, in either version of HTTP.

use bytes::Bytes;
use http::header::{HOST, TRANSFER_ENCODING};
use http::uri::{Authority, Scheme};
use http::{Request, Response, Uri};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio_util::task::AbortOnDropHandle;

use super::dial::{Protocol, Stream};
use super::listening::Listening;
use crate::config::HeaderCase;

pub type RequestBody = Either<Full<Bytes>, UnsyncBoxBody<Bytes, std::io::Error>>;

pub enum Sender {
    Http1(http1::SendRequest<RequestBody>),
    Http2(http2::SendRequest<RequestBody>),
}

impl Sender {
    /// Also gives the task that reads and writes.
    pub async fn start(
        stream: Stream,
        protocol: Protocol,
        header_case: HeaderCase,
    ) -> hyper::Result<(Self, AbortOnDropHandle<hyper::Result<()>>)> {
        if protocol == Protocol::Http2 {
            let (sender, driver) = http2::handshake(TokioExecutor::new(), stream).await?;
            return Ok((Self::Http2(sender), AbortOnDropHandle::new(tokio::spawn(driver))));
        }
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(header_case == HeaderCase::Title)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .handshake(TokioIo::new(Listening(stream.into_inner())))
            .await?;
        Ok((Self::Http1(sender), AbortOnDropHandle::new(tokio::spawn(driver))))
    }

    pub fn is_ready(&self) -> bool {
        match self {
            Self::Http1(sender) => sender.is_ready(),
            Self::Http2(sender) => sender.is_ready(),
        }
    }

    pub fn is_closed(&self) -> bool {
        match self {
            Self::Http1(sender) => sender.is_closed(),
            Self::Http2(sender) => sender.is_closed(),
        }
    }

    /// The error has the request if none of it was written.
    pub async fn send(
        &mut self,
        request: Request<RequestBody>,
    ) -> Result<Response<Incoming>, TrySendError<Request<RequestBody>>> {
        match self {
            Self::Http1(sender) => sender.try_send_request(request).await,
            Self::Http2(sender) => Box::pin(sender.try_send_request(for_http2(request))).await,
        }
    }
}

/// HTTP/2 has the host in the address, and frames a body by itself.
fn for_http2(mut request: Request<RequestBody>) -> Request<RequestBody> {
    request.headers_mut().remove(TRANSFER_ENCODING);
    let Some(host) = request.headers_mut().remove(HOST) else { return request };
    let mut parts = request.uri().clone().into_parts();
    (parts.scheme, parts.authority) = (Some(Scheme::HTTPS), Authority::from_maybe_shared(host).ok());
    if let Ok(absolute) = Uri::from_parts(parts) {
        *request.uri_mut() = absolute;
    }
    request
}
