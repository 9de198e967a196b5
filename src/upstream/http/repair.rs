//! A client for servers whose reply heads curl reads and hyper refuses, such as `HTTP/1.1  200OK`, or one
//! that is sent without waiting for the request.
//!
//! reqwest gives no access to a connection's bytes. So this opens its own connection for each request, and
//! puts the head right before hyper sees it. hyper still judges the length of the body.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bstr::ByteSlice;
use bytes::Bytes;
use http::header::{CONNECTION, HOST, HeaderValue};
use hyper_util::rt::TokioIo;
use regex::bytes::Regex;
use reqwest::{Body, Request, Response};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_util::either::Either;
use url::{Position, Url};

use super::client::default_headers;
use super::diagnosis::WireError;
use crate::config::HeaderCase;

const MAX_HEADERS: usize = 1000;
const MAX_HEAD_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub struct RepairingClient {
    pub tls: Arc<ClientConfig>,
    pub header_case: HeaderCase,
    pub connect_within: Option<Duration>,
}

impl RepairingClient {
    pub async fn send(&self, request: Request) -> Result<Response, WireError> {
        let connecting =
            tokio::time::timeout(self.connect_within.unwrap_or(Duration::MAX), self.connect(request.url()));
        let stream = connecting.await.map_err(WireError::connecting)?.map_err(WireError::connecting)?;
        let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
            .title_case_headers(self.header_case == HeaderCase::Title)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(Repairing::new(stream)))
            .await
            .map_err(WireError::connecting)?;
        let request = for_hyper(request).map_err(WireError::connecting)?;
        // It ends when the response is read or dropped.
        tokio::spawn(connection);
        Ok(sender.send_request(request).await.map_err(WireError::exchanging)?.map(Body::wrap).into())
    }

    async fn connect(&self, url: &Url) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + use<>> {
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let plain = TcpStream::connect((host, url.port_or_known_default().unwrap_or_default())).await?;
        if url.scheme() == "http" {
            return Ok(Either::Left(plain));
        }
        let name = host.to_owned().try_into().map_err(io::Error::other)?;
        Ok(Either::Right(TlsConnector::from(self.tls.clone()).connect(name, plain).await?))
    }
}

fn for_hyper(mut request: Request) -> http::Result<http::Request<Body>> {
    let (url, body) = (request.url().clone(), request.body_mut().take().unwrap_or_default());
    let mut plain = http::Request::builder()
        .method(request.method())
        .uri(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .body(body)?;
    plain.headers_mut().extend(default_headers());
    plain.headers_mut().extend(std::mem::take(request.headers_mut()));
    plain.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    Ok(plain)
}

/// A connection for one exchange, whose reply is held back until the request has begun, and has its head repaired.
struct Repairing<S> {
    stream: S,
    has_written: bool,
    waiting_reader: Option<Waker>,
    /// What has come so far, until the head is complete.
    beginning: Option<Vec<u8>>,
    ready: Bytes,
}

impl<S> Repairing<S> {
    fn new(stream: S) -> Self {
        Self {
            stream,
            has_written: false,
            waiting_reader: None,
            beginning: Some(Vec::new()),
            ready: Bytes::new(),
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Repairing<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_written = true;
        self.waiting_reader.take().into_iter().for_each(Waker::wake);
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Repairing<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if !this.has_written {
            this.waiting_reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        while let Some(beginning) = &mut this.beginning {
            let mut space = [0; 4096];
            let mut chunk = ReadBuf::new(&mut space);
            ready!(Pin::new(&mut this.stream).poll_read(context, &mut chunk))?;
            beginning.extend_from_slice(chunk.filled());
            // What cannot be repaired goes on as it is, for hyper to say what is wrong with it.
            let is_hopeless = chunk.filled().is_empty() || beginning.len() > MAX_HEAD_BYTES;
            if let Some(ready) =
                repaired(beginning).or_else(|| is_hopeless.then(|| std::mem::take(beginning)))
            {
                (this.ready, this.beginning) = (ready.into(), None);
            }
        }
        if this.ready.is_empty() {
            return Pin::new(&mut this.stream).poll_read(context, out);
        }
        out.put_slice(&this.ready.split_to(out.remaining().min(this.ready.len())));
        Poll::Ready(Ok(()))
    }
}

/// `reply` from its final head on, with that head well-formed. `None` while more is needed.
fn repaired(mut reply: &[u8]) -> Option<Vec<u8>> {
    static STATUS_LINE: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"(?i-u)^\s*HTTP/\d(?:\.\d)?[ \t]+(\d{3})(?:\D|$)").ok());
    static BLANK_LINE: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"\n\r*\n").ok());
    loop {
        let (head, rest) = reply.split_at(BLANK_LINE.as_ref()?.find(reply)?.end());
        let Some(status) = STATUS_LINE.as_ref()?.captures(head).and_then(|line| line.get(1)) else {
            return Some(reply.into());
        };
        if status.as_bytes().starts_with(b"1") {
            reply = rest;
            continue;
        }
        let mut whole = [b"HTTP/1.1 ", status.as_bytes(), b" \r\n"].concat();
        for line in head[status.end()..].lines().skip(1).filter(|line| !line.trim_ascii().is_empty()) {
            whole.extend(line.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }));
            whole.extend(b"\r\n");
        }
        whole.extend(b"\r\n".iter().chain(rest));
        return Some(whole);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tokio::io::AsyncReadExt;

    use super::*;
    use crate::common::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_head_is_repaired_and_the_body_untouched_wherever_the_bytes_are_split(
            body in prop::collection::vec(prop::sample::select(b"\r\n\0a".as_slice()), 0..20),
            split in any::<prop::sample::Index>(),
        ) {
            let reply = [b"HTTP/1.1 100 Go\n\nhttp/1.0  200OK\x01\r\nA: b\0c\r\r\nD: e\n\r\n".as_slice(), &body].concat();
            let (first, second) = reply.split_at(split.index(reply.len()));
            let mut read = Vec::new();
            let mut repairing = Repairing { has_written: true, ..Repairing::new(first.chain(second)) };
            futures_util::FutureExt::now_or_never(repairing.read_to_end(&mut read)).unwrap().unwrap();
            prop_assert_eq!(read, [b"HTTP/1.1 200 \r\nA: b c \r\nD: e\r\n\r\n".as_slice(), &body].concat());
        }
    }
}
