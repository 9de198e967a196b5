//! What forwarded requests need of the engine: credentials, pauses, memory and the fleet. While nothing changes,
//! none of it takes the timetable's lock.

use std::time::Duration;

use tokio::sync::broadcast;

use super::engine::Engine;
use super::fetch::inputs;
use crate::common::failure::Failure;
use crate::common::secret::Fingerprint;
use crate::config::Scope;
use crate::engine::timetable::{Demand, Input};
use crate::policy::{Life, Moment};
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

    pub fn is_fetching(&self, name: &str) -> bool {
        self.context.driver.ask(|timetable| timetable.is_fetching(name))
    }

    /// Renews a credential, once for all who were refused the value with this life.
    pub async fn renew(&self, name: &str, refused: Life) -> bool {
        self.is_secret(name) && self.context.want(name, Demand::Renewal(refused)).await.result.is_ok()
    }

    /// How long the longest pause of the accounts and quotas that `covering` gives has left.
    pub fn pause_left(&self, now: Moment, covering: impl FnOnce() -> Vec<Fingerprint>) -> Option<Duration> {
        let driver = &self.context.driver;
        let covering = (now < driver.pauses_end()).then(covering)?;
        let until =
            driver.ask(|timetable| covering.iter().filter_map(|&it| timetable.paused_until(it)).max())?;
        (now < until).then(|| until.since(now))
    }

    pub fn pause(&self, covered: Fingerprint, length: Duration) {
        self.context.driver.send(Input::ForwardPaused { covered, length });
    }

    /// Counts `bytes` against `max_memory`, until the result is dropped.
    pub fn charge(&self, bytes: u64) -> Charge {
        self.memory.charge(bytes)
    }

    pub fn bytes_held(&self) -> u64 {
        self.memory.bytes()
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

    /// The paths that other daemons announce.
    pub fn writes_elsewhere(&self) -> broadcast::Receiver<Fingerprint> {
        self.context.driver.written_paths.subscribe()
    }
}
