//! The timetable behind its lock. Each input is handled, and its actions carried out, before the next.
//!
//! No action waits: each is a push onto some queue. So saves and events keep the order of the decisions, and the
//! lock is never held across an `await`. A read of a value that is there never takes it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::events::Events;
use crate::common::clock::Clock;
use crate::common::offload::block_in_place;
use crate::common::text;
use crate::engine::error::EngineError;
use crate::engine::reply_cache::ReplyCache;
use crate::engine::stats::Stats;
use crate::engine::timetable::{
    Action, Answer, Delivery, Demand, Input, Report, Ticket, Timetable, WaiterId,
};
use crate::engine::write::{Done, Operation};
use crate::policy::{Moment, Now};
use crate::store::{Cell, Change, Charge, Memory, RecordId, Storage};

/// How long a thread that serves reads may wait for the lock.
const BRIEF_WAIT: Duration = Duration::from_millis(2);

pub struct Driver {
    pub clock: Clock,
    pub memory: Arc<Memory>,
    pub stats: Arc<Stats>,
    pub events: Arc<Events>,
    pub storage: Arc<dyn Storage>,
    pub deadline_moved: Notify,
    pub crons_changed: Notify,
    pub has_unshared: Notify,
    /// Unset for an engine that serves no forwards.
    pub reply_cache: OnceLock<Weak<dyn ReplyCache>>,
    pauses_end: AtomicI64,
    core: Mutex<Core>,
    write_lock: tokio::sync::Mutex<()>,
    work: mpsc::UnboundedSender<Work>,
    writes: mpsc::UnboundedSender<WriteRequest>,
}

struct Core {
    timetable: Timetable,
    actions: Vec<Action>,
    waiters: HashMap<WaiterId, oneshot::Sender<Answer>>,
    next_waiter: u64,
    /// For each flight, the way to abandon it.
    flights: HashMap<Cell, CancellationToken>,
    /// When the timer will next wake the timetable.
    wakes_at: Moment,
}

/// What needs a task of its own.
pub enum Work {
    Fetch { ticket: Ticket, abandoned: CancellationToken },
    Deliver(Cell, Delivery),
}

pub struct WriteRequest {
    pub operation: Operation,
    pub answer: Option<oneshot::Sender<Result<Done, EngineError>>>,
}

pub struct Queues {
    pub work: mpsc::UnboundedReceiver<Work>,
    pub writes: mpsc::UnboundedReceiver<WriteRequest>,
}

/// Held from the planning of a write until it takes effect, and by whatever else changes the keys that there are:
/// a reload, or news from the fleet.
pub struct WriteGuard<'a> {
    _guard: tokio::sync::MutexGuard<'a, ()>,
}

/// Tells the timetable if a caller hangs up.
struct WaiterGuard<'a> {
    driver: &'a Driver,
    key: &'a str,
    id: Option<WaiterId>,
}

impl Driver {
    pub fn new(
        timetable: Timetable,
        memory: Arc<Memory>,
        clock: Clock,
        storage: Arc<dyn Storage>,
    ) -> (Self, Queues) {
        let ((work, work_queue), (writes, write_queue)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let core = Core {
            timetable,
            actions: Vec::new(),
            waiters: HashMap::new(),
            next_waiter: 0,
            flights: HashMap::new(),
            wakes_at: Moment::NEVER,
        };
        let driver = Self {
            events: Events::new(clock.wall()).into(),
            stats: Arc::default(),
            deadline_moved: Notify::new(),
            crons_changed: Notify::new(),
            has_unshared: Notify::new(),
            reply_cache: OnceLock::new(),
            pauses_end: 0.into(),
            core: core.into(),
            write_lock: Default::default(),
            clock,
            memory,
            storage,
            work,
            writes,
        };
        (driver, Queues { work: work_queue, writes: write_queue })
    }

    /// A few inputs, such as the invalidation of every key, take long. A thread that has to wait for one hands its
    /// other tasks to another thread first, so that reads go on.
    fn lock(&self) -> MutexGuard<'_, Core> {
        self.core.try_lock_for(BRIEF_WAIT).unwrap_or_else(|| block_in_place(|| self.core.lock()))
    }

    pub fn send(&self, input: Input<'_>) {
        self.decide(|timetable, now, actions| timetable.handle(input, now, actions));
    }

    /// For a read that must not wait for the lock, and whose input the next read can bring.
    pub fn send_unless_busy(&self, input: Input<'_>) {
        if let Some(mut core) = self.core.try_lock() {
            self.step(&mut core, |timetable, now, actions| timetable.handle(input, now, actions));
        }
    }

    pub fn decide<T>(&self, decide: impl FnOnce(&mut Timetable, Now, &mut Vec<Action>) -> T) -> T {
        self.step(&mut self.lock(), decide)
    }

    pub fn ask<T>(&self, question: impl FnOnce(&Timetable) -> T) -> T {
        question(&self.lock().timetable)
    }

    /// No pause lasts beyond this.
    pub fn pauses_end(&self) -> Moment {
        Moment::from_micros(self.pauses_end.load(Relaxed))
    }

    pub async fn lock_writes(&self) -> WriteGuard<'_> {
        WriteGuard { _guard: self.write_lock.lock().await }
    }

    /// Serves the deadlines that have come, and answers the next.
    pub fn wake(&self) -> Moment {
        let core = &mut *self.lock();
        if core.timetable.needs_waking(self.clock.reading()) {
            self.step(core, |timetable, now, actions| timetable.handle(Input::Woke, now, actions));
        }
        core.wakes_at = core.timetable.next_deadline();
        core.wakes_at
    }

    pub fn land(&self, cell: &Cell) {
        let core = &mut *self.lock();
        core.flights.remove(cell);
        self.step(core, |timetable, now, actions| timetable.handle(Input::Landed(cell), now, actions));
    }

    /// Waits for the timetable's answer to a demand.
    pub async fn want(&self, key: &str, demand: Demand) -> Option<Answer> {
        let (answer, answered) = oneshot::channel();
        let mut waiting = WaiterGuard { driver: self, key, id: None };
        {
            let core = &mut *self.lock();
            let waiter = *waiting.id.insert(WaiterId(core.next_waiter));
            core.next_waiter += 1;
            core.waiters.insert(waiter, answer);
            self.step(core, |timetable, now, actions| {
                timetable.handle(Input::Wanted { key, waiter, demand }, now, actions)
            });
        }
        let answer = answered.await.ok();
        waiting.id = None;
        answer
    }

    pub async fn write(&self, operation: Operation) -> Result<Done, EngineError> {
        let (answer, answered) = oneshot::channel();
        self.writes.send(WriteRequest { operation, answer: Some(answer) }).ok();
        answered.await.unwrap_or_else(|_| Err(EngineError::stopping()))
    }

    pub fn write_unawaited(&self, operation: Operation) {
        self.writes.send(WriteRequest { operation, answer: None }).ok();
    }

    /// Waits until a record's newest state would survive a power cut. If the disk fails, it is saved later.
    pub async fn persist(&self, id: &RecordId) {
        let newest =
            |timetable: &Timetable| self.to_wall(Change { id: id.clone(), record: timetable.record(id) });
        if self.ask(|timetable| self.storage.commit(vec![newest(timetable)])).wait().await.is_err() {
            self.ask(|timetable| self.storage.save_soon(newest(timetable)));
        }
    }

    /// A change as it is saved and shared.
    pub fn to_wall(&self, change: Change) -> Change {
        change.shifted(-self.clock.wall_clock_offset())
    }

    /// Saved changes as the timetable takes them.
    pub fn to_steady(&self, changes: Vec<Change>) -> Vec<Change> {
        let wall_clock_offset = self.clock.reading().wall_clock_offset;
        changes.into_iter().map(|change| change.shifted(wall_clock_offset)).collect()
    }

    fn step<T>(&self, core: &mut Core, decide: impl FnOnce(&mut Timetable, Now, &mut Vec<Action>) -> T) -> T {
        let mut actions = std::mem::take(&mut core.actions);
        let result = decide(&mut core.timetable, self.clock.reading(), &mut actions);
        #[cfg(test)]
        crate::common::testing::note_verdict(core.timetable.check_invariants());
        for action in actions.drain(..) {
            self.carry_out(core, action);
        }
        actions.shrink_to(64);
        core.actions = actions;
        if core.timetable.next_deadline() < core.wakes_at {
            core.wakes_at = core.timetable.next_deadline();
            self.deadline_moved.notify_one();
        }
        result
    }

    fn carry_out(&self, core: &mut Core, action: Action) {
        match action {
            Action::Fetch(ticket) => {
                let abandoned = CancellationToken::new();
                core.flights.insert(ticket.cell.clone(), abandoned.clone());
                self.work.send(Work::Fetch { ticket, abandoned }).ok();
            }
            Action::Abandon(cell) => {
                if let Some(flight) = core.flights.get(&cell) {
                    flight.cancel();
                }
            }
            Action::Answer(id, answer) => {
                if let Some(waiter) = core.waiters.remove(&id) {
                    waiter.send(answer).ok();
                }
            }
            Action::Save(change) => self.storage.save_soon(self.to_wall(change)),
            Action::Share => self.has_unshared.notify_one(),
            Action::Write(operation) => self.write_unawaited(operation),
            Action::Announce(event) => self.events.announce(event),
            Action::Deliver(cell, delivery) => {
                self.work.send(Work::Deliver(cell, delivery)).ok();
            }
            Action::CronsChanged => self.crons_changed.notify_one(),
            Action::Paused(until) => {
                self.pauses_end.fetch_max(until.micros(), Relaxed);
            }
            Action::DropCachedReplies(outdated) => {
                if let Some(cache) = self.reply_cache() {
                    cache.invalidate(&outdated);
                }
            }
            Action::EvictCachedReplies => self.evict_cached_replies(core.timetable.max_memory()),
            Action::Report(report) => self.report(report),
        }
    }

    fn reply_cache(&self) -> Option<Arc<dyn ReplyCache>> {
        self.reply_cache.get()?.upgrade()
    }

    /// Evicts cached replies, least recently read first, until they and the values take at most `limit` bytes.
    fn evict_cached_replies(&self, limit: u64) {
        let Some(cache) = self.reply_cache() else { return };
        while self.memory.bytes_with_cached_replies() > limit && cache.evict_oldest() {
            self.stats.evictions.add(1);
        }
    }

    /// Makes room for a reply of this size by evicting other replies. `None` if values leave too little room.
    pub fn charge_cached_reply(&self, bytes: u64) -> Option<Charge> {
        let core = self.lock();
        let limit = core.timetable.max_memory().checked_sub(bytes).filter(|&it| self.memory.bytes() <= it)?;
        self.evict_cached_replies(limit);
        (self.memory.bytes_with_cached_replies() <= limit).then(|| self.memory.charge(bytes))
    }

    fn report(&self, report: Report) {
        match report {
            Report::Refreshed { key, took, has_recovered } => {
                self.stats.count_fetch(took, None);
                if has_recovered {
                    tracing::info!(key = &*key.key, "recovered");
                }
                tracing::debug!(key = &*key.key, millis = took.as_millis() as u64, "refreshed");
            }
            Report::Failed { key, took, failure, failures, is_news } => {
                self.stats.count_fetch(took, Some(failure.kind));
                if is_news || failures.is_power_of_two() {
                    tracing::warn!(key = &*key.key, failures, "refresh failed: {failure}");
                } else {
                    tracing::debug!(key = &*key.key, failures, "refresh failed: {failure}");
                }
            }
            Report::NotYet { key, took } => {
                self.stats.count_fetch(took, None);
                tracing::debug!(key = &*key.key, "not ready yet");
            }
            Report::Evicted => self.stats.evictions.add(1),
            Report::Overfull { declared, max_memory } => tracing::warn!(
                "the declared entries alone take {}, more than the `max_memory` of {}; they are never evicted, so \
                 nothing else can be stored; raise it, or keep less of each reply",
                text::size(declared),
                text::size(max_memory)
            ),
            Report::Warning { key, message } => tracing::warn!(key = &*key, "{message}"),
        }
    }
}

impl Drop for WaiterGuard<'_> {
    fn drop(&mut self) {
        let Some(waiter) = self.id else { return };
        let core = &mut *self.driver.lock();
        core.waiters.remove(&waiter);
        let input = Input::GaveUp { key: self.key, waiter };
        self.driver.step(core, |timetable, now, actions| timetable.handle(input, now, actions));
    }
}
