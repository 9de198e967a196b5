//! Decides when a jq job may run, and keeps idle workers for the next job.
//!
//! A job waits here for as long as it must. Its time limit starts only when a worker has it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

use super::process::{Answer, Lost, Worker};
use super::{JqError, JqJob, worker};
use crate::common::open_files::is_shortage_at_spawn;
use crate::common::text;

const MAX_WORKERS: usize = 32;
/// More workers, which only tokens may use.
const RESERVED_WORKERS: usize = 4;
/// So that lists with a slow program leave workers for other entries.
const MAX_ITEM_JOBS: usize = 8;
/// A job with this many bytes of input or output is large. As values, they take several times as much memory.
const LARGE_JOB_BYTES: usize = 1 << 20;
const MAX_LARGE_JOBS: usize = 2;
/// Only this many jobs start at a time, so that a burst of quick ones does not start a worker each.
const MAX_STARTING_JOBS: usize = 2;
/// A job that takes longer than this lets the next one start, so that it delays no other entry.
const QUICK_JOB: Duration = Duration::from_millis(100);
/// A job that ends sooner than this cannot have filled much memory, so its worker is not measured.
const UNMEASURED_JOB: Duration = Duration::from_millis(10);
const MAX_IDLE_BYTES: u64 = 32 << 20;
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Whose job it is, which decides what it waits behind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JqPriority {
    Token,
    Entry,
    /// One of the many jobs of an entry with `for_each`.
    Item,
}

pub struct JqWorkers {
    /// Each with the time at which its last job ended.
    idle: Mutex<Vec<(Worker, Instant)>>,
    workers: Semaphore,
    reserved_workers: Semaphore,
    item_jobs: Semaphore,
    large_jobs: Semaphore,
    starting_jobs: Semaphore,
}

/// A job's right to run. The semaphores are never closed, so `None` only means that the job needs no such permit.
#[derive(Default)]
struct Permits<'a> {
    _item: Option<SemaphorePermit<'a>>,
    _large: Option<SemaphorePermit<'a>>,
    starting: Option<SemaphorePermit<'a>>,
    _worker: Option<SemaphorePermit<'a>>,
}

impl Default for JqWorkers {
    fn default() -> Self {
        Self {
            idle: Mutex::default(),
            workers: Semaphore::new(MAX_WORKERS),
            reserved_workers: Semaphore::new(RESERVED_WORKERS),
            item_jobs: Semaphore::new(MAX_ITEM_JOBS),
            large_jobs: Semaphore::new(MAX_LARGE_JOBS),
            starting_jobs: Semaphore::new(MAX_STARTING_JOBS),
        }
    }
}

impl JqWorkers {
    /// The program's one output as JSON text, or what it did instead.
    pub async fn run(&self, job: JqJob<'_>) -> Answer {
        // The simulations run on paused time, which would run on while they waited for another process.
        if cfg!(test) {
            return Ok(worker::run_in_this_process(&job)?);
        }
        let mut permits = self.wait_for_permits(job.priority, job.input_bytes() >= LARGE_JOB_BYTES).await;
        let mut running = std::pin::pin!(self.run_in_worker(&job));
        if let Ok(answer) = timeout(QUICK_JOB, &mut running).await {
            return answer;
        }
        drop(permits.starting.take());
        running.await
    }

    /// Ends the workers that have had nothing to do for a while.
    pub fn trim(&self) {
        self.idle.lock().retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT);
    }

    async fn wait_for_permits(&self, priority: JqPriority, is_large: bool) -> Permits<'_> {
        // The narrowest limit comes first, so that a job never waits for it while it holds up other kinds of job.
        let in_turn = async {
            Permits {
                _item: acquire_if(priority == JqPriority::Item, &self.item_jobs).await,
                _large: acquire_if(is_large, &self.large_jobs).await,
                starting: self.starting_jobs.acquire().await.ok(),
                _worker: self.workers.acquire().await.ok(),
            }
        };
        // A large secret is a document rather than a token, and must not take the reserve from tokens.
        let may_use_reserve = priority == JqPriority::Token && !is_large;
        tokio::select! {
            biased;
            permits = in_turn => permits,
            reserved = self.reserved_workers.acquire(), if may_use_reserve => {
                Permits { _worker: reserved.ok(), ..Permits::default() }
            }
        }
    }

    async fn run_in_worker(&self, job: &JqJob<'_>) -> Answer {
        let mut outcome = self.run_once(self.take_idle(), job).await;
        // A program has no side effects, so it is safe to run again when someone killed its worker.
        if matches!(outcome, Err(Lost::Killed(_))) {
            outcome = self.run_once(None, job).await;
        }
        outcome.unwrap_or_else(|lost| Err(explain(&lost, job).into()))
    }

    async fn run_once(&self, idle: Option<Worker>, job: &JqJob<'_>) -> Result<Answer, Lost> {
        let mut worker = match idle.map_or_else(Worker::start, Ok) {
            Ok(worker) => worker,
            Err(error) => {
                let is_own_shortage = is_shortage_at_spawn(&error);
                let cause = format!("could not start its worker process: {error}");
                return Ok(Err(JqError { cause, is_own_shortage }));
            }
        };
        let began = Instant::now();
        let answer = worker.run(job).await?;
        // An allocator keeps much of what is freed, so the sure way to get a worker's memory back is to end it.
        let was_large =
            job.input_bytes().max(answer.as_ref().map_or(0, |json| json.len())) >= LARGE_JOB_BYTES;
        let has_grown = || {
            began.elapsed() > UNMEASURED_JOB
                && worker.private_bytes().is_some_and(|bytes| bytes > MAX_IDLE_BYTES)
        };
        if !was_large && !has_grown() {
            self.idle.lock().push((worker, Instant::now()));
        }
        Ok(answer)
    }

    fn take_idle(&self) -> Option<Worker> {
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop()).find_map(|(mut worker, _)| worker.is_alive().then_some(worker))
    }
}

async fn acquire_if(is_needed: bool, semaphore: &Semaphore) -> Option<SemaphorePermit<'_>> {
    if is_needed { semaphore.acquire().await.ok() } else { None }
}

fn explain(lost: &Lost, job: &JqJob<'_>) -> String {
    match lost {
        Lost::TimedOut => format!("was stopped at the `timeout` of {}", text::duration(job.time_limit)),
        Lost::OutputTooLarge => format!("gave more than the `max_body` of {}", text::size(job.size_limit)),
        Lost::Crashed => "was stopped: it recursed too deeply or passed the memory limit of 1 GiB".into(),
        Lost::Killed(signal) => format!(
            "lost its worker process twice, to signal {signal}; check whether the machine is out of memory"
        ),
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::JqPriority::{Entry, Item, Token};
    use super::*;

    /// Admits jobs until one has to wait, each as if it had turned out to be slow.
    fn fill(pool: &JqWorkers, priority: JqPriority, is_large: bool) -> Vec<Permits<'_>> {
        let admitted = std::iter::from_fn(|| pool.wait_for_permits(priority, is_large).now_or_never());
        admitted.map(|permits| Permits { starting: None, ..permits }).collect()
    }

    #[test]
    fn large_jobs_and_items_leave_room_for_entries_and_entries_for_tokens() {
        let pool = JqWorkers::default();
        let large = fill(&pool, Entry, true);
        let large_secrets = fill(&pool, Token, true);
        let items = fill(&pool, Item, false);
        let entries = fill(&pool, Entry, false);
        let tokens = fill(&pool, Token, false);
        assert_eq!([&large, &large_secrets, &items, &entries, &tokens].map(Vec::len), [2, 0, 8, 22, 4]);
        drop(large);
        assert_eq!(fill(&pool, Token, false).len(), 2, "tokens also use the workers that anyone may");
    }
}
