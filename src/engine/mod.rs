//! Owns the entries: the deadline queue, shared fetches, dependencies, reload and events.
//!
//! Every lasting change is a [`Change`](crate::store::Change) to a record, and memory follows records through
//! `apply`, whether they come from a fetch, a client, the disk or another daemon.

mod apply;
mod cron;
mod entry;
mod error;
mod events;
mod eviction;
mod family;
mod fleet;
mod outputs;
mod plain;
mod read;
mod records;
mod refresh;
mod schedule;
#[cfg(test)]
mod simulation;
mod state;
mod stats;
mod status;
mod topology;
mod write;

use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use error::EngineError;
pub use events::{Event, EventKind, Lagged, Subscription};
pub use family::entry_name;
pub use read::{Served, Wants};
pub use stats::Stats;
pub use status::{EntryState, Filter, StateCounts, Status};
pub use write::{Condition, PlainValue, Selector, check_key};

use crate::clock::Clock;
use crate::config::Config;
use crate::query::JqWorkers;
use crate::store::{Change, Fleet, Memory, Storage};
use crate::upstream::{Hosts, SharedPace, Transport, Upstream};

/// What an engine runs on. Tests pass in their own.
pub struct Parts {
    pub clock: Clock,
    pub random: SmallRng,
    pub transport: Arc<dyn Transport>,
    pub storage: Arc<dyn Storage>,
    pub fleet: Option<Arc<Fleet>>,
    pub daemon_id: Arc<str>,
}

pub struct Engine {
    pub clock: Clock,
    pub stats: Stats,
    memory: Memory,
    /// Never held across an `await`, and never taken by a read of a value that is there.
    state: Mutex<state::State>,
    /// Held by whoever is deciding and applying a change that must be saved first. Taken before `state`.
    order: tokio::sync::Mutex<()>,
    storage: Arc<dyn Storage>,
    fleet: Option<Arc<Fleet>>,
    daemon_id: Arc<str>,
    pub upstream: Upstream,
    jq: JqWorkers,
    events: events::Events,
    outputs: outputs::Queues,
    writes: mpsc::UnboundedSender<write::Job>,
    /// Tells the scheduler that the first deadline has moved.
    deadline_moved: Notify,
    crons_changed: Notify,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Engine {
    /// An engine that fetches only what it is asked for, until [`Self::start_polling`].
    pub fn new(parts: Parts, config: &Config) -> Arc<Self> {
        let Parts { clock, random, transport, storage, fleet, daemon_id } = parts;
        let (writes, jobs) = mpsc::unbounded_channel();
        let hosts = Hosts::new(fleet.clone().map(|fleet| fleet as Arc<dyn SharedPace>));
        let engine = Arc::new(Self {
            stats: Stats::default(),
            memory: Memory::default(),
            state: state::State::new(random).into(),
            order: Default::default(),
            upstream: Upstream::new(transport, hosts, clock.clone()),
            jq: JqWorkers::default(),
            events: events::Events::new(clock.wall()),
            outputs: outputs::Queues::default(),
            deadline_moved: Notify::new(),
            crons_changed: Notify::new(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            clock,
            storage,
            fleet,
            daemon_id,
            writes,
        });
        engine.configure(config);
        engine.tasks.spawn(engine.clone().run_writer(jobs));
        engine
    }

    pub fn start_polling(self: &Arc<Self>) {
        self.begin_outputs();
        self.tasks.spawn(self.clone().run_scheduler());
        self.tasks.spawn(self.clone().run_cron());
    }

    /// Whether each entry's first attempt has ended.
    pub fn is_ready(&self) -> bool {
        let mut state = self.state.lock();
        state.was_ready |= state.awaited == 0;
        state.was_ready
    }

    pub fn stopping(&self) -> &CancellationToken {
        &self.stopping
    }

    /// Ends every task. Token exchanges that have begun are finished and saved.
    pub async fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.save_again_after_step().await;
        self.save_read_times();
    }

    /// Runs `work` until it ends or the engine stops.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(work));
    }

    /// A change as it is saved: by the wall clock.
    fn outward(&self, change: Change) -> Change {
        change.shifted(-self.clock.lead())
    }

    fn inward(&self, change: Change) -> Change {
        change.shifted(self.clock.lead())
    }

    fn save_soon(&self, change: Change) {
        self.storage.save_soon(self.outward(change));
    }
}
