//! A caller's body on its way up, kept while it is small so that it can be sent again.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method};
use hyper::body::{Body as HttpBody, Frame};
use parking_lot::Mutex;
use reqwest::Body;
use tokio::time::{Instant, timeout, timeout_at};

use super::error::ForwardError;
use super::memory::STREAM_BUFFERS;
use crate::common::budget::Permit;
use crate::common::text;

/// The largest body that is sent again after a 401.
const MAX_RESENT_BYTES: u64 = 1 << 20;
/// A body that takes longer to come is sent as it comes.
const GATHER_TIMEOUT: Duration = Duration::from_millis(100);

pub enum Upload {
    Whole(Bytes),
    Streamed(Arc<Mutex<Stream>>),
}

pub struct Stream {
    source: Body,
    length: Option<u64>,
    /// All that has come, until that is too much.
    kept: Vec<Bytes>,
    is_all_kept: bool,
    size: u64,
    has_ended: bool,
    has_failed: bool,
    /// Whether it is the caller who is being waited for.
    is_awaited: bool,
    moved_at: Instant,
    /// Counts the sendings. Only the last may read on.
    sendings: u32,
    memory: Permit,
}

struct Replay {
    stream: Arc<Mutex<Stream>>,
    number: u32,
    /// How many of the kept chunks have gone.
    replayed: usize,
}

fn broken() -> ForwardError {
    ForwardError::Invalid("the request's body broke off".into())
}

impl Upload {
    pub const NONE: Self = Self::Whole(Bytes::new());

    /// Takes what comes at once.
    pub async fn begin(source: Body, memory: Permit) -> Result<Self, ForwardError> {
        let (mut stream, deadline) = (Stream::new(source, memory), Instant::now() + GATHER_TIMEOUT);
        let held =
            stream.length.map(|length| if stream.is_all_kept { length as usize } else { STREAM_BUFFERS });
        stream.memory.try_reserve(held.unwrap_or(0))?;
        while stream.is_all_kept && !stream.has_ended {
            let Ok(chunk) = timeout_at(deadline, stream.next()).await else { break };
            stream.kept.extend(chunk?);
        }
        let is_whole = stream.has_ended && stream.is_all_kept;
        Ok(if is_whole {
            Self::Whole(stream.memory.attach(stream.kept.concat().into()))
        } else {
            Self::Streamed(Arc::new(stream.into()))
        })
    }

    /// Waits for all of it, which a signature needs.
    pub async fn whole(
        source: Body,
        limit: u64,
        silence: Duration,
        memory: Permit,
    ) -> Result<Self, ForwardError> {
        let (mut stream, mut whole) = (Stream::new(source, memory), Vec::new());
        while !stream.has_ended {
            let size = stream.size.max(stream.length.unwrap_or(0));
            if size > limit {
                let limit = text::size(limit);
                return Err(ForwardError::TooLarge(format!(
                    "a body that is signed is limited to the forward's `max_body` of {limit}; raise that"
                )));
            }
            stream.memory.try_reserve(usize::try_from(size).unwrap_or(usize::MAX))?;
            let chunk = timeout(silence, stream.next()).await.map_err(|_| ForwardError::TooSlow)??;
            whole.extend_from_slice(&chunk.unwrap_or_default());
        }
        Ok(Self::Whole(stream.memory.attach(whole.into())))
    }

    pub fn bytes(&self) -> Option<&Bytes> {
        match self {
            Self::Whole(bytes) => Some(bytes),
            Self::Streamed(_) => None,
        }
    }

    fn stream(&self) -> Option<parking_lot::MutexGuard<'_, Stream>> {
        match self {
            Self::Whole(_) => None,
            Self::Streamed(stream) => Some(stream.lock()),
        }
    }

    pub fn can_be_sent_again(&self) -> bool {
        self.stream().is_none_or(|stream| stream.is_all_kept && !stream.has_failed)
    }

    /// When the last piece of a streamed body was taken from the caller.
    pub fn moved_at(&self) -> Option<Instant> {
        self.stream().map(|stream| stream.moved_at)
    }

    /// The caller's fault, if a request failed or timed out through one.
    pub fn fault(&self, has_timed_out: bool) -> Option<ForwardError> {
        let stream = self.stream()?;
        let has_stalled = has_timed_out && stream.is_awaited;
        stream.has_failed.then(broken).or(has_stalled.then_some(ForwardError::TooSlow))
    }

    /// Adds `Content-Length`, or `Transfer-Encoding` if the length is not known.
    pub fn frame(&self, method: &Method, headers: &mut HeaderMap) {
        let takes_body = matches!(*method, Method::POST | Method::PUT | Method::PATCH);
        let length = match self {
            Self::Whole(bytes) if bytes.is_empty() && !takes_body => return,
            Self::Whole(bytes) => Some(bytes.len() as u64),
            Self::Streamed(stream) => stream.lock().length,
        };
        match length {
            Some(length) => headers.insert(CONTENT_LENGTH, length.into()),
            None => headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        };
    }

    pub fn body(&self) -> Body {
        let stream = match self {
            Self::Whole(bytes) => return bytes.clone().into(),
            Self::Streamed(stream) => stream,
        };
        let mut state = stream.lock();
        state.sendings += 1;
        Body::wrap(Replay { stream: stream.clone(), number: state.sendings, replayed: 0 })
    }
}

impl Stream {
    fn new(source: Body, memory: Permit) -> Self {
        let length = source.size_hint().exact();
        Self {
            source,
            length,
            kept: Vec::new(),
            is_all_kept: length.is_none_or(|length| length <= MAX_RESENT_BYTES),
            size: 0,
            has_ended: false,
            has_failed: false,
            is_awaited: false,
            moved_at: Instant::now(),
            sendings: 0,
            memory,
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, ForwardError> {
        std::future::poll_fn(|context| self.poll_next(context)).await.transpose().map_err(|_| broken())
    }

    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<reqwest::Result<Bytes>>> {
        self.is_awaited = true;
        let frame = ready!(Pin::new(&mut self.source).poll_frame(context));
        (self.is_awaited, self.moved_at) = (false, Instant::now());
        // Trailers are the only frames without data, and come last.
        let chunk = frame.and_then(|frame| frame.map(|frame| frame.into_data().ok()).transpose());
        match &chunk {
            Some(Ok(chunk)) => self.size += chunk.len() as u64,
            Some(Err(_)) => self.has_failed = true,
            None => self.has_ended = true,
        }
        self.is_all_kept &= self.size <= MAX_RESENT_BYTES;
        // A body of unknown length may be on its way up already, so it is counted and not refused.
        self.memory.count(self.memory.bytes().max(self.size.min(STREAM_BUFFERS as u64) as usize));
        Poll::Ready(chunk)
    }
}

impl HttpBody for Replay {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { stream, number, replayed } = self.get_mut();
        let mut stream = stream.lock();
        let has_lost_its_start = *replayed == 0 && stream.kept.is_empty() && stream.size > 0 && *number > 1;
        if *number != stream.sendings || has_lost_its_start {
            return Poll::Ready(Some(Err(io::Error::other("the body has gone to another request"))));
        }
        if let Some(chunk) = stream.kept.get(*replayed) {
            *replayed += 1;
            return Poll::Ready(Some(Ok(Frame::data(chunk.clone()))));
        }
        if stream.has_ended {
            return Poll::Ready(None);
        }
        let chunk = ready!(stream.poll_next(context));
        *replayed += 1;
        match &chunk {
            Some(Ok(chunk)) if stream.is_all_kept => stream.kept.push(Bytes::copy_from_slice(chunk)),
            _ if stream.is_all_kept => {}
            _ => stream.kept = Vec::new(),
        }
        Poll::Ready(chunk.map(|chunk| chunk.map(Frame::data).map_err(io::Error::other)))
    }
}
