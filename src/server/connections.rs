//! The open connections, and the closing of those that are idle or one too many.
//!
//! One sweep looks at all of them, so a request arms no timer.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

const SWEEP: Duration = Duration::from_secs(15);
/// A connection that is sent nothing for this many sweeps is closed. What it sends does not count, or a
/// client could hold on by dripping a request.
const QUIET_SWEEPS: u8 = 5;
const MAX_CONNECTIONS: u64 = 100_000;
/// Descriptors left for upstreams, the database and processors.
const RESERVED_FILES: u64 = 512;

pub struct Connections {
    open: Mutex<Open>,
    limit: usize,
}

#[derive(Default)]
struct Open {
    by_id: HashMap<u64, (Arc<Activity>, AbortHandle)>,
    next_id: u64,
}

#[derive(Default)]
pub struct Activity {
    quiet_sweeps: AtomicU8,
    has_been_served: AtomicBool,
    /// A route is working on its request.
    working: AtomicBool,
    /// A response is waiting for the client to read on.
    blocked: AtomicBool,
}

pub struct Working(Arc<Activity>);

impl Activity {
    pub fn work(self: &Arc<Self>) -> Working {
        self.working.store(true, Relaxed);
        Working(self.clone())
    }

    fn note_write<T>(&self, result: Poll<T>) -> Poll<T> {
        self.blocked.store(result.is_pending(), Relaxed);
        if result.is_ready() {
            self.quiet_sweeps.store(0, Relaxed);
            self.has_been_served.store(true, Relaxed);
        }
        result
    }
}

impl Drop for Working {
    fn drop(&mut self) {
        self.0.working.store(false, Relaxed);
    }
}

impl Connections {
    /// Raises the process's limit on open files, which services usually get at 1,024.
    pub fn new() -> Arc<Self> {
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        let wanted = maximum.unwrap_or(u64::MAX).min(MAX_CONNECTIONS + RESERVED_FILES);
        if current.is_some_and(|current| current < wanted) {
            setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).ok();
        }
        let files = getrlimit(Resource::Nofile).current.unwrap_or(wanted).min(wanted);
        Arc::new(Self { open: Mutex::default(), limit: (files - RESERVED_FILES.min(files / 2)) as usize })
    }

    pub fn spawn<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        serve: impl FnOnce(Arc<Activity>) -> F,
    ) {
        let (activity, connections) = (Arc::<Activity>::default(), self.clone());
        let (serving, mut open) = (serve(activity.clone()), self.open.lock());
        let id = open.next_id;
        open.next_id += 1;
        let task = tokio::spawn(async move {
            serving.await;
            connections.open.lock().by_id.remove(&id);
        });
        open.by_id.insert(id, (activity, task.abort_handle()));
    }

    /// The limit, if it is reached.
    pub fn reached_limit(&self) -> Option<usize> {
        (self.open.lock().by_id.len() >= self.limit).then_some(self.limit)
    }

    /// Closes an eighth of the connections: the longest idle, and of those first the ones never answered.
    pub fn shed(&self) {
        let by_id = &mut self.open.lock().by_id;
        let rank = |(id, (activity, _)): (&u64, &(Arc<Activity>, _))| {
            let quiet = std::cmp::Reverse(activity.quiet_sweeps.load(Relaxed));
            (activity.working.load(Relaxed), quiet, activity.has_been_served.load(Relaxed), *id)
        };
        let mut ranked: Vec<_> = by_id.iter().map(rank).collect();
        ranked.sort_unstable();
        ranked.truncate(ranked.len().div_ceil(8));
        ranked.iter().filter_map(|(.., id)| by_id.remove(id)).for_each(|(_, task)| task.abort());
    }

    pub async fn sweep(&self) {
        loop {
            sleep(SWEEP).await;
            let is_over = |activity: &Activity| {
                (!activity.working.load(Relaxed) || activity.blocked.load(Relaxed))
                    && activity.quiet_sweeps.fetch_add(1, Relaxed) + 1 >= QUIET_SWEEPS
            };
            self.open
                .lock()
                .by_id
                .extract_if(|_, (activity, _)| is_over(activity))
                .for_each(|(_, (_, task))| task.abort());
        }
    }

    /// Closes all, once the responses under way are out or `patience` is over.
    pub async fn close(&self, patience: Duration) {
        let is_busy = |(activity, _): &(Arc<Activity>, _)| {
            activity.working.load(Relaxed) || activity.blocked.load(Relaxed)
        };
        let deadline = Instant::now() + patience;
        loop {
            // Event streams get a turn to end by themselves.
            sleep(Duration::from_millis(5)).await;
            if Instant::now() > deadline || !self.open.lock().by_id.values().any(is_busy) {
                return self.open.lock().by_id.drain().for_each(|(_, (_, task))| task.abort());
            }
        }
    }
}

/// A stream that notes when it is written to.
pub struct Watched<Stream> {
    pub stream: Stream,
    pub activity: Arc<Activity>,
}

impl<Stream: AsyncRead + Unpin> AsyncRead for Watched<Stream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<Stream: AsyncWrite + Unpin> AsyncWrite for Watched<Stream> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.activity.note_write(result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.activity.note_write(result)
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
