//! Notices when the thread that writes the database is stuck in the kernel, and answers its callers in its place.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::StoreError;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Checks are counted and not timed, so that a process that was paused does not blame its disk. The limit is well
/// above the 5 s that SQLite waits for another process's lock.
const MAX_MISSED_CHECKS: u32 = 10;
const STALLED: &str = "the disk of the state folder has not answered for 10 s; check the disk or its mount";

type Answer = oneshot::Sender<Result<(), StoreError>>;

/// The writer beats at each step of its work, so that a long batch is not taken for a stall.
#[derive(Clone, Default)]
pub struct Heartbeat(Arc<AtomicU64>);

impl Heartbeat {
    pub fn beat(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

#[derive(Default)]
pub struct Watchdog {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    is_writing: bool,
    is_stalled: bool,
    is_closed: bool,
    /// The watchdog sleeps without a timer while nothing is written.
    is_parked: bool,
    /// One for each unfinished commit, oldest first. It is `None` once the watchdog has answered.
    callers: VecDeque<Option<Answer>>,
}

impl Watchdog {
    /// Blocks until [`Self::close`].
    pub fn run(&self, heartbeat: &Heartbeat) {
        let (mut state, mut last_beat, mut missed_checks) = (self.state.lock(), 0, 0);
        loop {
            state.is_parked = !state.is_writing;
            self.changed.wait_while(&mut state, |state| state.is_parked && !state.is_closed);
            self.changed.wait_while_for(&mut state, |state| !state.is_closed, CHECK_INTERVAL);
            if state.is_closed {
                return;
            }
            let beat = heartbeat.0.load(Relaxed);
            missed_checks = if state.is_writing && beat == last_beat { missed_checks + 1 } else { 0 };
            last_beat = beat;
            if missed_checks >= MAX_MISSED_CHECKS && !state.is_stalled {
                state.is_stalled = true;
                for caller in state.callers.iter_mut().filter_map(Option::take) {
                    caller.send(Err(StoreError::InDoubt(STALLED.into()))).ok();
                }
                // The log may be on the same disk, so no lock is held while it is written.
                parking_lot::MutexGuard::unlocked(&mut state, || {
                    tracing::error!("{STALLED}; reads go on from memory");
                });
            }
        }
    }

    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_one();
    }

    pub fn begin_batch(&self) {
        let mut state = self.state.lock();
        state.is_writing = true;
        if std::mem::take(&mut state.is_parked) {
            self.changed.notify_one();
        }
    }

    pub fn end_batch(&self) {
        let mut state = self.state.lock();
        state.is_writing = false;
        let was_stalled = std::mem::take(&mut state.is_stalled);
        drop(state);
        if was_stalled {
            tracing::info!("the disk of the state folder answers again");
        }
    }

    /// Keeps `caller` for [`Self::answer_oldest`]. During a stall it is refused at once, and this gives `false`.
    pub fn admit(&self, caller: Answer) -> bool {
        let mut state = self.state.lock();
        if state.is_stalled {
            caller.send(Err(StoreError::Disk(STALLED.into()))).ok();
            return false;
        }
        state.callers.push_back(Some(caller));
        true
    }

    pub fn answer_oldest(&self, result: Result<(), StoreError>) {
        let caller = self.state.lock().callers.pop_front().flatten();
        if let Some(caller) = caller {
            caller.send(result).ok();
        }
    }

    pub fn trouble(&self) -> Option<String> {
        self.state.lock().is_stalled.then(|| STALLED.into())
    }
}
