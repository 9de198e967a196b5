//! The engine's start, reload and stop.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::context::Context;
use super::driver::{Driver, Queues, Work};
use super::link::Link;
use super::machine::OutputMachine;
use super::tasks::{Spawner, Tasks};
use super::{deliver, fetch, reload, timers, writer};
use crate::common::budget::Budget;
use crate::common::clock::Clock;
use crate::config::{Config, Outlines};
use crate::engine::stats::Stats;
use crate::engine::timetable::{Input, Timetable};
use crate::query::JqWorkers;
use crate::store::{Change, Fleet, Memory, Storage, StoreError};
use crate::upstream::{Hosts, SharedPace, Transport, Upstream};

/// What an engine runs on. The simulation passes in its own.
pub struct Parts {
    pub clock: Clock,
    pub random: SmallRng,
    pub spawner: Spawner,
    pub transport: Arc<dyn Transport>,
    pub machine: Arc<dyn OutputMachine>,
    pub storage: Arc<dyn Storage>,
    pub fleet: Option<Arc<dyn Fleet>>,
    pub daemon_id: Arc<str>,
}

/// It starts in steps: [`Self::new`], [`Self::restore`], [`Self::open`] and [`Self::start_polling`].
pub struct Engine {
    pub clock: Clock,
    pub stats: Arc<Stats>,
    pub(super) memory: Arc<Memory>,
    pub(super) context: Arc<Context>,
    /// Until [`Self::open`] hands them to their tasks.
    queues: Mutex<Option<Queues>>,
}

impl Engine {
    pub fn new(parts: Parts, config: &Config) -> Arc<Self> {
        let Parts { clock, mut random, spawner, transport, machine, storage, fleet, daemon_id } = parts;
        let memory = Arc::<Memory>::default();
        let timetable = Timetable::new(
            memory.clone(),
            daemon_id.clone(),
            fleet.is_some(),
            SmallRng::from_rng(&mut random),
        );
        let (driver, queues) = Driver::new(timetable, memory.clone(), clock.clone(), storage);
        let (stats, driver) = (driver.stats.clone(), Arc::new(driver));
        let hosts =
            Hosts::new(fleet.clone().map(|fleet| fleet as Arc<dyn SharedPace>)).with_ledger(driver.clone());
        let budget = Budget::new(config.server.max_working_memory);
        let context = Arc::new(Context {
            link: fleet.map(|fleet| Link::new(fleet, driver.clone(), budget.clone()).into()),
            tasks: Tasks::new(spawner),
            upstream: Upstream::new(transport, hosts, clock.clone(), budget.clone()),
            budget,
            jq: JqWorkers::default(),
            outlines: Outlines::default(),
            paused_walks: fetch::PausedWalks::default(),
            random: random.into(),
            driver,
            daemon_id,
            machine,
        });
        configure(&context, config);
        context.driver.send(Input::Configured(config));
        Arc::new(Self { clock, stats, memory, context, queues: Some(queues).into() })
    }

    /// Takes on some of the saved records.
    pub fn restore(&self, records: Vec<Change>) {
        let driver = &self.context.driver;
        driver.send(Input::Restored(driver.to_steady(records)));
    }

    /// Joins the fleet, and begins to serve callers. It fetches only what it is asked for.
    ///
    /// A wrong password, key or format is an error. A Redis that is away is joined when it comes.
    pub async fn open(&self) -> Result<(), StoreError> {
        let Some(Queues { work, writes }) = self.queues.lock().take() else { return Ok(()) };
        let (context, tasks) = (|| self.context.clone(), &self.context.tasks);
        self.context.driver.send(Input::RestoreEnded);
        if let Some(link) = self.context.link.clone() {
            let joined = match link.join().await {
                Err(error @ StoreError::Refused(_)) => return Err(error),
                joined => joined,
            };
            tasks.spawn(async move { link.follow(joined).await });
        }
        let (for_writer, for_timer) = (context(), context());
        tasks.spawn_to_end(async move { writer::run(&for_writer, writes).await });
        tasks.spawn(async move { timers::serve_deadlines(&for_timer).await });
        tasks.spawn(dispatch(context(), work));
        Ok(())
    }

    pub fn start_polling(&self) {
        self.start_polling_without_cron();
        let context = self.context.clone();
        self.context.tasks.spawn_to_end(async move { timers::serve_cron(&context).await });
    }

    /// The cron scheduler runs on real time. Without it, the deadline queue makes up each firing a little late.
    pub fn start_polling_without_cron(&self) {
        self.context.driver.send(Input::PollingStarted);
    }

    pub async fn reload(&self, config: Arc<Config>) {
        configure(&self.context, &config);
        reload::reload(&self.context.driver, config).await;
    }

    pub fn budget(&self) -> &Budget {
        &self.context.budget
    }

    pub fn stopping(&self) -> &CancellationToken {
        &self.context.tasks.stopping
    }

    /// Ends every task. Token exchanges that have begun are finished and saved.
    pub async fn stop(&self) {
        self.context.tasks.stop().await;
        self.context.driver.send(Input::Stopping);
    }
}

/// Applies the settings that the timetable does not own.
fn configure(context: &Context, config: &Config) {
    context.budget.set_limit(config.server.max_working_memory);
    context.upstream.hosts.configure(config.hosts.clone());
}

/// Gives each fetch and each output a task of its own, so that no caller who hangs up can interrupt it.
async fn dispatch(context: Arc<Context>, mut queue: mpsc::UnboundedReceiver<Work>) {
    while let Some(work) = queue.recv().await.filter(|_| !context.tasks.stopping.is_cancelled()) {
        let (tasks, context) = (&context.tasks, context.clone());
        match work {
            Work::Fetch { ticket, abandoned } => tasks.spawn_to_end(fetch::fly(context, ticket, abandoned)),
            Work::Deliver(cell, delivery) => {
                tasks.spawn(async move { deliver::deliver(&context, cell, delivery).await })
            }
        }
    }
}
