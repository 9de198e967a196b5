//! The open connections. They are closed when they are idle for too long, or when there are too many.
//!
//! One sweep looks at all of them, so a request arms no timer.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use super::slow_callers::Holding;
use crate::common::budget::Permit;
use crate::common::open_files::FILE_SHARES;

const SWEEP: Duration = Duration::from_secs(15);
/// A connection that is sent nothing for this many sweeps is closed. What its client sends does not count, or a
/// client could hold on by dripping a request.
const QUIET_SWEEPS: u8 = 5;

pub struct Connections {
    open: Mutex<Open>,
    slow: mpsc::UnboundedSender<Arc<Activity>>,
}

#[derive(Default)]
struct Open {
    by_id: HashMap<u64, (Arc<Activity>, AbortHandle)>,
    next_id: u64,
}

/// What one connection is doing.
pub struct Activity {
    id: u64,
    quiet_sweeps: AtomicU8,
    has_been_served: AtomicBool,
    /// How many tasks are working on its request.
    working: AtomicU8,
    /// A response is waiting for the client to read on.
    blocked: AtomicBool,
    bytes_written: AtomicUsize,
    /// What its response keeps in memory. `has_holding` spares small responses the lock.
    holding: Mutex<Option<Holding>>,
    has_holding: AtomicBool,
    /// It is sent to `slow` when it blocks with a holding, and not again until it is taken off that list.
    is_listed_as_slow: AtomicBool,
    slow: mpsc::UnboundedSender<Arc<Activity>>,
}

pub struct Working(Arc<Activity>);

impl Activity {
    pub fn work(self: &Arc<Self>) -> Working {
        self.working.fetch_add(1, Relaxed);
        Working(self.clone())
    }

    fn is_working(&self) -> bool {
        self.working.load(Relaxed) > 0
    }

    /// Notes what the response keeps in memory from now on. Only the connection's own request may call this.
    pub fn hold(&self, holding: Option<Holding>) {
        if holding.is_some() || self.has_holding.load(Relaxed) {
            self.has_holding.store(holding.is_some(), Relaxed);
            *self.holding.lock() = holding;
        }
    }

    /// What it holds while it waits for its caller. `None` takes it off the list of slow callers.
    pub fn holding_if_blocked(&self) -> Option<Holding> {
        // The flag is cleared first, so that a write that blocks just now lists the connection again.
        self.is_listed_as_slow.store(false, SeqCst);
        let holding = self.holding.lock().clone().filter(|_| self.blocked.load(SeqCst))?;
        (!self.is_listed_as_slow.swap(true, SeqCst)).then_some(holding)
    }

    pub fn bytes_written(&self) -> usize {
        self.bytes_written.load(Relaxed)
    }

    fn note_write(self: &Arc<Self>, result: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = &result {
            self.blocked.store(false, Relaxed);
            self.quiet_sweeps.store(0, Relaxed);
            self.has_been_served.store(true, Relaxed);
            self.bytes_written
                .store(self.bytes_written().wrapping_add(*written.as_ref().unwrap_or(&0)), Relaxed);
        } else {
            self.blocked.store(true, SeqCst);
            if self.has_holding.load(Relaxed) && !self.is_listed_as_slow.swap(true, SeqCst) {
                self.slow.send(self.clone()).ok();
            }
        }
        result
    }
}

impl Drop for Working {
    fn drop(&mut self) {
        self.0.working.fetch_sub(1, Relaxed);
    }
}

impl Connections {
    ///
    /// A connection is sent to `slow` when its caller does not take a response that keeps much in memory.
    pub fn new(slow: mpsc::UnboundedSender<Arc<Activity>>) -> Arc<Self> {
        Arc::new(Self { open: Mutex::default(), slow })
    }

    pub fn spawn<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        serve: impl FnOnce(Arc<Activity>) -> F,
    ) {
        let mut open = self.open.lock();
        let id = open.next_id;
        open.next_id += 1;
        let activity = Arc::new(Activity {
            id,
            quiet_sweeps: 0.into(),
            has_been_served: false.into(),
            working: 0.into(),
            blocked: false.into(),
            bytes_written: 0.into(),
            holding: Mutex::default(),
            has_holding: false.into(),
            is_listed_as_slow: false.into(),
            slow: self.slow.clone(),
        });
        let (serving, connections) = (serve(activity.clone()), self.clone());
        let file = FILE_SHARES.count_caller();
        let task = tokio::spawn(async move {
            let _file = file;
            serving.await;
            connections.open.lock().by_id.remove(&id);
        });
        open.by_id.insert(id, (activity, task.abort_handle()));
    }

    pub fn disconnect(&self, activity: &Activity) {
        if let Some((_, task)) = self.open.lock().by_id.remove(&activity.id) {
            task.abort();
        }
    }

    /// The limit, if it is reached.
    pub fn reached_limit(&self) -> Option<usize> {
        Some(FILE_SHARES.max_callers()).filter(|&limit| self.open.lock().by_id.len() >= limit)
    }

    /// Closes an eighth of the connections: the longest idle, and of those first the ones never answered.
    pub fn shed(&self) {
        let by_id = &mut self.open.lock().by_id;
        let rank = |(id, (activity, _)): (&u64, &(Arc<Activity>, _))| {
            let quiet = std::cmp::Reverse(activity.quiet_sweeps.load(Relaxed));
            (activity.is_working(), quiet, activity.has_been_served.load(Relaxed), *id)
        };
        let mut ranked: Vec<_> = by_id.iter().map(rank).collect();
        ranked.sort_unstable();
        ranked.truncate(ranked.len().div_ceil(8));
        // A connection that is being served is cut only if there is no other way to let a caller in.
        if ranked.first().is_some_and(|(is_working, ..)| !is_working) {
            ranked.retain(|(is_working, ..)| !is_working);
        }
        ranked.iter().filter_map(|(.., id)| by_id.remove(id)).for_each(|(_, task)| task.abort());
    }

    pub async fn sweep(&self) {
        loop {
            sleep(SWEEP).await;
            let is_over = |activity: &Activity| {
                (!activity.is_working() || activity.blocked.load(Relaxed))
                    && activity.quiet_sweeps.fetch_add(1, Relaxed) + 1 >= QUIET_SWEEPS
            };
            self.open
                .lock()
                .by_id
                .extract_if(|_, (activity, _)| is_over(activity))
                .for_each(|(_, (_, task))| task.abort());
        }
    }

    /// Closes all, once the responses under way are out or `timeout` is over.
    pub async fn close(&self, timeout: Duration) {
        let is_busy =
            |(activity, _): &(Arc<Activity>, _)| activity.is_working() || activity.blocked.load(Relaxed);
        let deadline = Instant::now() + timeout;
        loop {
            // Event streams get a turn to end by themselves.
            sleep(Duration::from_millis(5)).await;
            if Instant::now() > deadline || !self.open.lock().by_id.values().any(is_busy) {
                return self.open.lock().by_id.drain().for_each(|(_, (_, task))| task.abort());
            }
        }
    }
}

/// A stream that notes when it is written to, and counts the head of a request against the budget.
pub struct TrackedStream<Stream> {
    stream: Stream,
    activity: Arc<Activity>,
    /// What was read since the last write while no route was at work. hyper buffers up to 400 KiB of a head.
    head_bytes: usize,
    head_permit: Permit,
}

impl<Stream> TrackedStream<Stream> {
    pub fn new(stream: Stream, activity: Arc<Activity>, head_permit: Permit) -> Self {
        Self { stream, activity, head_bytes: 0, head_permit }
    }

    fn note_write(&mut self, result: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.head_bytes = 0;
        self.head_permit.count(0);
        self.activity.note_write(result)
    }
}

impl<Stream> Drop for TrackedStream<Stream> {
    fn drop(&mut self) {
        self.activity.hold(None);
    }
}

impl<Stream: AsyncRead + Unpin> AsyncRead for TrackedStream<Stream> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.activity.is_working() {
            return Pin::new(&mut this.stream).poll_read(context, buffer);
        }
        // Only a second read shows that the bytes of the first were all head, and not the start of a body.
        this.head_permit.try_reserve(this.head_bytes).map_err(io::Error::other)?;
        let filled = buffer.filled().len();
        let result = Pin::new(&mut this.stream).poll_read(context, buffer);
        this.head_bytes += buffer.filled().len() - filled;
        result
    }
}

impl<Stream: AsyncWrite + Unpin> AsyncWrite for TrackedStream<Stream> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note_write(result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.note_write(result)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
