//! A reply's body: gathered while it is small and quick, and otherwise passed on as the caller reads it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame};
use reqwest::Body;
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::compressed::CompressedScan;
use super::credentials::Credentials;
use super::error::ForwardError;
use super::mask::{Mask, Masking};
use super::memory::{BodyMemory, STREAM_BUFFERS};
use super::right::Right;
use super::sender::PLACE_KEPT_FOR;
use super::stats::Stats;
use crate::common::budget::Exhausted;
use crate::common::clock::Clock;
use crate::common::failure::{Failure, FailureKind};
use crate::common::open_files::OpenFile;
use crate::common::text;
use crate::upstream::{Coding, Turn, origin, root_cause};

pub struct Source {
    body: Body,
    /// `None` once the body has ended.
    file: Option<OpenFile>,
    /// Gathered, and not yet passed on.
    early: VecDeque<Bytes>,
    place: Place,
    timeout: Duration,
    /// Runs only while the upstream is waited for, and not while the caller is.
    silence: Option<Pin<Box<Sleep>>>,
    is_waiting: bool,
    credentials: Arc<Credentials>,
    pub memory: BodyMemory,
}

/// The reply's place among the host's `concurrency`.
enum Place {
    Held(Option<Turn>),
    /// A task gives it up, since nothing polls a body whose caller has stopped reading.
    Ending {
        _timer: AbortOnDropHandle<()>,
    },
}

/// How long a body may take to be gathered.
#[derive(Clone, Copy)]
pub enum GatherTime {
    None,
    For(Duration),
    /// Only the `timeout` of each silence limits it.
    Unlimited,
}

/// A body that is passed on as it comes. Dropping it hangs up on the upstream.
pub struct Download {
    source: Source,
    filter: Filter,
    right: Option<Right>,
    on_end: Option<Box<dyn FnOnce() + Send>>,
    stats: Arc<Stats>,
    clock: Clock,
    has_ended: bool,
}

enum Filter {
    None,
    Plain(Masking),
    Compressed(CompressedScan),
}

impl Source {
    pub fn new(
        body: Body,
        file: OpenFile,
        turn: Option<Turn>,
        timeout: Duration,
        credentials: Arc<Credentials>,
        memory: BodyMemory,
    ) -> Self {
        Self {
            body,
            file: Some(file),
            early: VecDeque::new(),
            place: Place::Held(turn),
            timeout,
            silence: None,
            is_waiting: false,
            credentials,
            memory,
        }
    }

    pub fn length(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    /// The whole body, unless it is larger than `limit`, outlasts `time` or finds no room. Then none of it is lost.
    pub async fn gather(&mut self, limit: u64, time: GatherTime) -> Result<Option<Bytes>, Failure> {
        if self.length().is_some_and(|length| length > limit || !self.has_room_for(length)) {
            return Ok(None);
        }
        let mut deadline = pin!(match time {
            GatherTime::For(time) => Some(sleep(time)),
            GatherTime::None | GatherTime::Unlimited => None,
        });
        let (mut size, length) = (0, self.length().unwrap_or(0));
        poll_fn(|context| {
            while let Poll::Ready(chunk) = self.poll_upstream(context) {
                let Some(chunk) = chunk.transpose()? else { return Poll::Ready(Ok(Some(self.take_early()))) };
                size += chunk.len() as u64;
                self.early.push_back(chunk);
                if size > limit || !self.has_room_for(size.max(length)) {
                    return Poll::Ready(Ok(None));
                }
            }
            match (time, deadline.as_mut().as_pin_mut()) {
                (GatherTime::None, _) => Poll::Ready(Ok(None)),
                (_, Some(deadline)) => deadline.poll(context).map(|()| Ok(None)),
                (_, None) => Poll::Pending,
            }
        })
        .await
    }

    /// Its chunks are held beside the whole that they are joined into.
    fn has_room_for(&mut self, length: u64) -> bool {
        let bytes = usize::try_from(length).unwrap_or(usize::MAX);
        self.memory.refusal = self.memory.reserve(bytes.saturating_mul(2)).err();
        self.memory.refusal.is_none()
    }

    /// Counts what has been gathered, and the buffers for a rest of known length. Those for a rest of unknown length
    /// mostly stay empty, so the server counts them only while the caller is behind.
    pub fn reserve_for_streaming(&mut self) -> Result<(), Exhausted> {
        let buffers = self.length().unwrap_or(0).min(STREAM_BUFFERS as u64) as usize;
        self.memory.reserve(self.early.iter().map(Bytes::len).sum::<usize>() + buffers)
    }

    /// What has been gathered so far.
    pub fn take_early(&mut self) -> Bytes {
        match self.early.len() {
            0 | 1 => self.early.pop_front().unwrap_or_default(),
            _ => std::mem::take(&mut self.early).make_contiguous().concat().into(),
        }
    }

    /// For a body that was gathered, and is to be streamed after all.
    pub fn put_back(&mut self, whole: Bytes) {
        const PIECE: usize = 16 << 10;
        self.early = whole.chunks(PIECE).map(|piece| whole.slice_ref(piece)).collect();
    }

    fn poll_upstream(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Bytes, Failure>>> {
        if self.file.is_none() {
            return Poll::Ready(None);
        }
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) else {
            return self.poll_silence(context).map(|failure| Some(Err(failure)));
        };
        self.is_waiting = false;
        let chunk = frame.transpose().map_err(|error| self.broken(&root_cause(&error)))?;
        // Trailers are the only frames without data, and come last.
        let chunk = chunk.and_then(|frame| frame.into_data().ok());
        if chunk.is_none() || self.body.is_end_stream() {
            self.file = None;
            self.give_up_place();
        }
        Poll::Ready(chunk.map(Ok))
    }

    fn poll_silence(&mut self, context: &mut Context<'_>) -> Poll<Failure> {
        self.give_up_place_soon();
        let silence = self.silence.get_or_insert_with(|| Box::pin(sleep(self.timeout)));
        if !std::mem::replace(&mut self.is_waiting, true) {
            silence.as_mut().reset(Instant::now() + self.timeout);
        }
        ready!(silence.as_mut().poll(context));
        let (origin, limit) = (origin(&self.credentials.additions.url), text::duration(self.timeout));
        Poll::Ready(
            FailureKind::Timeout.because(format!("{origin} fell silent for the `timeout` of {limit}")),
        )
    }

    fn broken(&self, cause: &str) -> Failure {
        let origin = origin(&self.credentials.additions.url);
        FailureKind::Network.because(format!("the reply from {origin} broke off: {cause}"))
    }

    pub fn give_up_place(&mut self) {
        self.place = Place::Held(None);
    }

    fn give_up_place_soon(&mut self) {
        if let Place::Held(turn) = &mut self.place
            && let Some(turn) = turn.take()
        {
            let timer = tokio::spawn(async move {
                sleep(PLACE_KEPT_FOR).await;
                drop(turn);
            });
            self.place = Place::Ending { _timer: AbortOnDropHandle::new(timer) };
        }
    }
}

impl Download {
    pub(super) fn new(
        mut source: Source,
        mask: Mask,
        codings: Vec<Coding>,
        is_range: bool,
        stats: Arc<Stats>,
        clock: Clock,
    ) -> Self {
        source.give_up_place_soon();
        let filter = match (mask.is_empty(), codings.is_empty()) {
            (true, _) => Filter::None,
            (false, true) => Filter::Plain(Masking::new(mask)),
            (false, false) => Filter::Compressed(CompressedScan::new(mask, codings, is_range)),
        };
        Self { source, filter, right: None, on_end: None, stats, clock, has_ended: false }
    }

    pub fn are_buffers_counted(&self) -> bool {
        self.source.length().is_some()
    }

    /// Nothing more goes out once `right` is revoked.
    pub(super) fn limit_to(&mut self, right: Right) {
        self.right = Some(right);
    }

    /// `on_end` is called if the whole body arrives, and dropped otherwise.
    pub(super) fn on_end(&mut self, on_end: impl FnOnce() + Send + 'static) {
        self.on_end = Some(Box::new(on_end));
    }

    /// What can go out next, which may be nothing yet.
    fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Result<Bytes, ForwardError>> {
        let chunk = match self.source.early.pop_front() {
            None => ready!(self.source.poll_upstream(context)).transpose()?,
            early => early,
        };
        // This comes before the last piece, since a caller who knows the length does not wait for more.
        if let Some(on_end) = self.on_end.take_if(|_| self.source.file.is_none()) {
            on_end();
        }
        self.right.as_ref().map_or(Ok(()), Right::check)?;
        self.has_ended = chunk.is_none();
        Poll::Ready(Ok(match (&mut self.filter, chunk) {
            (Filter::None, chunk) => chunk.unwrap_or_default(),
            (Filter::Plain(masking), Some(chunk)) => masking.pass(chunk),
            (Filter::Plain(masking), None) => masking.finish(),
            (Filter::Compressed(scan), Some(chunk)) => scan.pass(chunk).map_err(|cause| {
                FailureKind::Rejected.because(format!("a compressed reply was cut off, because {cause}"))
            })?,
            (Filter::Compressed(scan), None) => scan.finish(),
        }))
    }
}

impl HttpBody for Download {
    type Data = Bytes;
    type Error = ForwardError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ForwardError>>> {
        while !self.has_ended {
            let piece = ready!(self.poll_piece(context));
            let piece = piece.inspect_err(|error| self.stats.count_error(error, &self.clock))?;
            if !piece.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(piece))));
            }
        }
        Poll::Ready(None)
    }
}
