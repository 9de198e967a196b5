//! A thread that does one piece of work at a time, and yields to those that serve reads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{SyncSender, sync_channel};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Problem, busy};

const MAX_WAITING: usize = 256;

type Job = Box<dyn FnOnce() + Send>;

pub struct Worker {
    name: &'static str,
    /// The thread starts with the first job, and ends when this is dropped.
    queue: Mutex<Option<SyncSender<Job>>>,
}

impl Worker {
    pub fn new(name: &'static str) -> Self {
        Self { name, queue: Mutex::default() }
    }

    /// The work is skipped if its caller has hung up before its turn comes.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let (answer, answered) = oneshot::channel();
        self.enqueue(Box::new(move || {
            if !answer.is_closed() {
                answer.send(work()).ok();
            }
        }))?;
        answered.await.map_err(|_| busy("the work on this part broke off".into()))
    }

    fn enqueue(&self, job: Job) -> Result<(), Problem> {
        let queue = match &mut *self.queue.lock() {
            Some(queue) => queue.clone(),
            unstarted => unstarted.insert(self.start()?).clone(),
        };
        queue.try_send(job).map_err(|_| busy(format!("the limit of {MAX_WAITING} waiting parts is reached")))
    }

    fn start(&self) -> Result<SyncSender<Job>, Problem> {
        let (queue, jobs) = sync_channel::<Job>(MAX_WAITING);
        let started = std::thread::Builder::new().name(self.name.into()).spawn(move || {
            lower_priority();
            for job in jobs {
                // A library's panic must cost one read, and not all that come after it.
                catch_unwind(AssertUnwindSafe(job)).ok();
            }
        });
        started.map(|_| queue).map_err(|error| busy(format!("a thread cannot be started: {error}")))
    }
}

/// Only on Linux does each thread have its own priority. Elsewhere this would slow the whole daemon.
fn lower_priority() {
    const LOWEST: i32 = 19;
    if cfg!(target_os = "linux") {
        rustix::process::setpriority_process(None, LOWEST).ok();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures_util::FutureExt;
    use futures_util::future::try_join_all;

    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_at_once_and_skips_what_was_given_up() {
        let (worker, done) = (Worker::new("test"), Arc::new(AtomicUsize::new(0)));
        let ((begin, begun), (release, released)) = (oneshot::channel(), oneshot::channel());
        worker
            .enqueue(Box::new(move || {
                begin.send(()).unwrap();
                released.blocking_recv().unwrap()
            }))
            .unwrap();
        begun.await.unwrap();
        let count = || {
            let done = done.clone();
            worker.run(move || done.fetch_add(1, SeqCst)).boxed()
        };
        let mut waiting: Vec<_> = (0..MAX_WAITING).map(|_| count()).collect();
        assert!(waiting.iter_mut().all(|job| job.now_or_never().is_none()));
        let refusal = count().now_or_never().unwrap().unwrap_err();
        assert!(refusal.detail.contains("limit of 256"), "{refusal:?}");

        let last_two = waiting.split_off(MAX_WAITING - 2);
        drop(waiting);
        release.send(()).unwrap();
        assert_eq!(try_join_all(last_two).await.unwrap(), [0, 1]);
    }
}
