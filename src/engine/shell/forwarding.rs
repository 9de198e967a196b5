//! What forwarded requests need of the engine: credentials, pauses, memory and the fleet. While nothing changes,
//! none of it takes the timetable's lock.

use std::sync::Weak;
use std::time::Duration;

use rand::RngExt;

use super::engine::Engine;
use super::fetch::inputs;
use crate::common::failure::Failure;
use crate::common::secret::Fingerprint;
use crate::config::{Dependency, Scope};
use crate::engine::reply_cache::ReplyCache;
use crate::engine::timetable::{Demand, Input, Refused};
use crate::policy::{Draws, Moment};
use crate::store::{Charge, Stored};
use crate::upstream::Upstream;

impl Engine {
    pub fn upstream(&self) -> &Upstream {
        &self.context.upstream
    }

    /// Runs `work` until it ends or the engine stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.context.tasks.spawn(work);
    }

    /// From the engine's own generator, so that a simulation can be repeated.
    pub fn draws(&self) -> Draws {
        let mut random = self.context.random.lock();
        Draws { gap: random.random(), window: random.random() }
    }

    /// The value of `name`, if it can go into a request as it is. A stale one can, unless it is a credential.
    pub fn input(&self, name: &str, now: Moment) -> Option<Stored> {
        let cell = self.memory.get(name)?;
        let (value, _) = cell.servable(now)?;
        (!cell.is_secret() || (!value.is_initial && now < value.life.expires_at)).then_some(value)
    }

    /// Waits until `name` has a value.
    pub async fn await_input(&self, name: &str) -> Result<Stored, Failure> {
        inputs::wait_for(&self.context, name, Demand::Use { counts_as_read: true }).await
    }

    pub async fn load_input(&self, name: &str, value: &Stored, scope: &mut Scope) -> Result<(), Failure> {
        inputs::load(&self.context, name, value, scope).await
    }

    /// How long the longest pause of the accounts and quotas that `covering` gives has left.
    pub fn pause_left(&self, covering: impl FnOnce() -> Vec<Fingerprint>) -> Option<Duration> {
        let driver = &self.context.driver;
        let pauses_end = Some(driver.pauses_end()).filter(|&end| end != Moment::default())?;
        let now = self.clock.now();
        let covering = (now < pauses_end).then(covering)?;
        let until =
            driver.ask(|timetable| covering.iter().filter_map(|&it| timetable.paused_until(it)).max())?;
        (now < until).then(|| until.since(now))
    }

    pub fn pause(&self, covered: Fingerprint, length: Duration) {
        self.context.driver.send(Input::ForwardPaused { covered, length });
    }

    /// From now on the engine evicts and invalidates the replies in `cache`.
    pub fn manage_reply_cache(&self, cache: Weak<dyn ReplyCache>) {
        self.context.driver.reply_cache.set(cache).ok();
    }

    /// Counts a cached reply against `max_memory` until the result is dropped. `None` if there is no room for it.
    pub fn charge_cached_reply(&self, bytes: u64) -> Option<Charge> {
        self.context.driver.charge_cached_reply(bytes)
    }

    /// Tells the other daemons to drop the replies that they have cached for `path`, and could keep for `kept_for`.
    pub fn announce_write(&self, path: Fingerprint, kept_for: Duration) {
        if self.context.link.is_some() {
            self.context.driver.send(Input::ForwardWritten { path, kept_for });
        }
    }

    /// Waits until the fleet's store has what was announced, unless it is away.
    pub async fn share(&self) {
        if let Some(link) = &self.context.link {
            link.share().await.ok();
        }
    }
}

/// Renews the credentials of one forwarded request after each 401, for as long as that may help.
pub struct Renewal<'a> {
    engine: &'a Engine,
    dependencies: &'a [Dependency],
    path: Fingerprint,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    NotRefused,
    RefusedOnce { at: Moment, was_being_renewed: bool },
    RefusedTwice,
}

impl<'a> Renewal<'a> {
    pub fn new(engine: &'a Engine, dependencies: &'a [Dependency], path: Fingerprint) -> Self {
        Self { engine, dependencies, path, stage: Stage::NotRefused }
    }

    /// Counts a refusal of these `values` of the dependencies. Returns `false` if they were renewed in vain.
    pub fn may_help_after_refusal(&mut self, values: &[Stored]) -> bool {
        let driver = &self.engine.context.driver;
        // A successor that was already on its way may have been revoked together with the first credential.
        let predate = |moment| !values.is_empty() && values.iter().all(|it| it.life.fetched_at < moment);
        self.stage = match self.stage {
            Stage::NotRefused => Stage::RefusedOnce {
                at: driver.clock.now(),
                was_being_renewed: driver
                    .ask(|timetable| self.dependencies.iter().any(|used| timetable.is_fetching(&used.name))),
            },
            Stage::RefusedOnce { at, was_being_renewed } if was_being_renewed || predate(at) => {
                Stage::RefusedTwice
            }
            Stage::RefusedOnce { .. } | Stage::RefusedTwice => {
                self.note_path_refused();
                return false;
            }
        };
        true
    }

    /// Returns whether any of the refused `values` has a successor now.
    pub async fn renew(&self, values: &[Stored]) -> bool {
        let mut is_renewed = false;
        for (used, value) in self.dependencies.iter().zip(values) {
            is_renewed |=
                inputs::renew(&self.engine.context, &used.name, value, Refused::Path(self.path)).await;
        }
        is_renewed
    }

    /// Keeps this path from causing another renewal for a while.
    pub fn note_path_refused(&self) {
        for used in self.dependencies {
            self.engine.context.driver.send(Input::PathRefused { credential: &used.name, path: self.path });
        }
    }

    pub fn note_path_accepted(&self) {
        self.engine.context.driver.send(Input::PathAccepted(self.path));
    }
}
