//! Keeps the timetable in step with the fleet's store, and the store filled from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use super::driver::{Driver, Turn};
use crate::engine::timetable::{Input, Timetable, Unshared};
use crate::policy::Moment;
use crate::store::{Change, Fleet, Joined, Lease, Notices, Position, RecordId, StoreError};

const HEARTBEAT: Duration = Duration::from_secs(1);
const RECONNECT: Duration = Duration::from_millis(250);
/// A store that answers but takes no writes is asked ever less often, down to this.
const SLOWEST_RETRY: Duration = Duration::from_secs(4);
/// A daemon that joins cannot always tell that the store has just lost data, which others are about to put back.
/// It spends no refresh token for this long, or for one lease if it can tell.
const TOKEN_HANDOVER: Duration = Duration::from_secs(2);
/// After a loss, writes wait for the others' tombstones, so that no value is taken twice.
const WRITE_HANDOVER: Duration = Duration::from_secs(1);

pub struct Link {
    pub fleet: Arc<dyn Fleet>,
    driver: Arc<Driver>,
    health: Mutex<Health>,
    went_down: Notify,
    /// Leases that were given up while the link was down.
    unreleased: Mutex<Vec<Lease>>,
    /// How many catch-ups have begun, and the number of the last that succeeded.
    catch_ups: AtomicU64,
    last_caught_up: AtomicU64,
}

#[derive(Clone)]
pub struct Health {
    /// Why the store cannot be used, until this daemon has joined it and taken on its records.
    pub trouble: Option<String>,
    /// Why it takes only removals, until this daemon has shared all that it has.
    pub full: Option<String>,
    pub tokens_wait_until: Moment,
    pub writes_wait_until: Moment,
}

impl Health {
    /// Why the fleet is not acting as one.
    pub fn complaint(self) -> Option<String> {
        self.trouble.or(self.full)
    }
}

impl Link {
    pub fn new(fleet: Arc<dyn Fleet>, driver: Arc<Driver>) -> Self {
        let health = Health {
            trouble: Some("Redis is not connected yet".into()),
            full: None,
            tokens_wait_until: Moment::default(),
            writes_wait_until: Moment::default(),
        };
        Self {
            fleet,
            driver,
            health: health.into(),
            went_down: Notify::new(),
            unreleased: Mutex::default(),
            catch_ups: 0.into(),
            last_caught_up: 0.into(),
        }
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    pub fn check_up(&self) -> Result<(), StoreError> {
        self.health.lock().trouble.clone().map_or(Ok(()), |trouble| Err(StoreError::Away(trouble)))
    }

    /// Makes one call, unless the link is down. A failure takes it down, so that nothing else waits on the store.
    pub async fn call<T>(&self, call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        self.check_up()?;
        call.await.inspect_err(|error| self.note(error))
    }

    fn note(&self, error: &StoreError) {
        match error {
            StoreError::Conflict | StoreError::Unreplicated(_) => {}
            StoreError::Full(cause) => {
                if self.health.lock().full.replace(cause.clone()).is_none() {
                    tracing::error!("{cause}; meanwhile entries are polled here");
                }
            }
            _ => {
                self.health.lock().trouble = Some(error.to_string());
                self.went_down.notify_one();
            }
        }
    }

    pub async fn commit(&self, changes: &[Change], seen: &Position) -> Result<(), StoreError> {
        let changes: Vec<_> = changes.iter().map(|change| self.driver.to_wall(change.clone())).collect();
        self.call(self.fleet.commit(&changes, seen, self.driver.clock.wall())).await
    }

    /// If that fails it is tried after the next join, so that a short break stalls no entry for a whole lease.
    pub async fn release(&self, lease: Lease) {
        if self.call(self.fleet.release(&lease)).await.is_err() {
            self.unreleased.lock().push(lease);
        }
    }

    /// Takes on what the fleet has changed since this daemon last looked.
    pub async fn catch_up(&self, _: &Turn<'_>) -> Result<(), StoreError> {
        let number = self.catch_ups.fetch_add(1, Relaxed) + 1;
        let lost = || {
            StoreError::Away(
                "Redis has lost data or is far ahead, and this daemon is joining it again".into(),
            )
        };
        loop {
            let position = self.driver.ask(Timetable::position);
            let next_page = async {
                self.fleet.changes_since(position.as_ref().ok_or_else(lost)?).await?.ok_or_else(lost)
            };
            let update = self.call(next_page).await?;
            if position.is_none_or(|position| position.sequence != update.reached.sequence) {
                self.driver
                    .send(Input::FleetChanged(self.driver.to_steady(update.changes), Some(update.reached)));
            }
            if update.is_last {
                self.last_caught_up.store(number, Relaxed);
                return Ok(());
            }
        }
    }

    /// Catches up. Callers who come together share one look at the store.
    pub async fn sync(&self) -> Result<(), StoreError> {
        self.check_up()?;
        let begun_before = self.catch_ups.load(Relaxed);
        let turn = self.driver.turn().await;
        if self.last_caught_up.load(Relaxed) > begun_before { Ok(()) } else { self.catch_up(&turn).await }
    }

    /// Takes on one record, whose changes were passed over while this daemon did not have its entry.
    pub async fn read(&self, id: &RecordId) -> Result<(), StoreError> {
        if let Some(change) = self.call(self.fleet.read(id)).await? {
            let _turn = self.driver.turn().await;
            self.driver.send(Input::FleetChanged(self.driver.to_steady(vec![change]), None));
        }
        Ok(())
    }

    /// Gives the store what it lacks. What fails stays marked, and is shared once the store takes it.
    pub async fn share(&self) -> Result<(), StoreError> {
        if let Some(cause) = self.health().full {
            return Err(StoreError::Full(cause));
        }
        self.share_now().await
    }

    async fn share_now(&self) -> Result<(), StoreError> {
        self.check_up()?;
        let turn = self.driver.turn().await;
        while let Some(Unshared { changes, seen, receipt }) = self.driver.ask(Timetable::unshared) {
            match self.commit(&changes, &seen).await {
                Ok(()) => self.driver.send(Input::Shared(receipt)),
                Err(StoreError::Conflict) => self.catch_up(&turn).await?,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub async fn join(&self) -> Result<Notices, StoreError> {
        self.take_snapshot().await.inspect_err(|error| self.health.lock().trouble = Some(error.to_string()))
    }

    async fn take_snapshot(&self) -> Result<Notices, StoreError> {
        // A catch-up that began on the last connection may still move the position.
        drop(self.driver.turn().await);
        let known = self.driver.ask(Timetable::position);
        let Joined { position, epoch_age, notices } = self.fleet.join(known.as_ref()).await?;
        let records = self.fleet.snapshot().await?;

        let _turn = self.driver.turn().await;
        let has_lost_data = known.is_some_and(|known| known.epoch != position.epoch);
        self.driver.send(Input::Joined { records: self.driver.to_steady(records), position, epoch_age });
        let (mut health, now) = (self.health.lock(), self.driver.clock.now());
        health.trouble = None;
        health.tokens_wait_until = health.tokens_wait_until.max(now + TOKEN_HANDOVER);
        if has_lost_data {
            health.tokens_wait_until = health.tokens_wait_until.max(now + self.fleet.lease_time());
            health.writes_wait_until = now + WRITE_HANDOVER;
        }
        Ok(notices)
    }

    /// Follows the store for ever, and joins it again whenever the link is down.
    pub async fn follow(&self, mut joined: Result<Notices, StoreError>) {
        let (mut reported, mut pause) = (None, RECONNECT);
        loop {
            let error = match joined {
                Ok(notices) => self.listen(notices, &mut reported).await,
                Err(error) => error,
            };
            let trouble = error.to_string();
            self.health.lock().trouble = Some(trouble.clone());
            if reported.as_ref() != Some(&trouble) {
                tracing::error!("{trouble}; meanwhile entries are polled here");
                reported = Some(trouble);
            }
            // A store that is away may come back empty, and then the sooner it is refilled the better.
            let is_answering = matches!(error, StoreError::Unwritable(_) | StoreError::Refused(_));
            pause = if is_answering { SLOWEST_RETRY.min(pause * 2) } else { RECONNECT };
            sleep(pause).await;
            if is_answering {
                self.await_slower_daemons();
            }
            joined = self.join().await;
        }
    }

    /// The others have backed off too, so one with a newer refresh token may join that much later.
    fn await_slower_daemons(&self) {
        let (mut health, now) = (self.health.lock(), self.driver.clock.now());
        health.tokens_wait_until = health.tokens_wait_until.max(now + SLOWEST_RETRY + TOKEN_HANDOVER);
    }

    /// Clears `reported` once the store has shown that it works.
    async fn listen(&self, mut notices: Notices, reported: &mut Option<String>) -> StoreError {
        let mut beat = Beat { due: Instant::now(), pause: HEARTBEAT };
        loop {
            match self.keep_in_step(&mut beat).await {
                Ok(()) if reported.take().is_some() => tracing::info!("Redis is back"),
                Ok(()) | Err(StoreError::Full(_)) => {}
                Err(error) => return error,
            }
            tokio::select! {
                biased;
                notice = notices.next() => if notice.is_none() {
                    return StoreError::Away("Redis closed the connection".into());
                },
                () = self.driver.has_unshared.notified() => {}
                () = self.went_down.notified() => {}
                () = sleep_until(beat.due) => {}
            }
        }
    }

    async fn keep_in_step(&self, beat: &mut Beat) -> Result<(), StoreError> {
        let is_due = Instant::now() >= beat.due;
        if is_due && self.health().full.is_some() {
            beat.pause = SLOWEST_RETRY.min(beat.pause * 2);
            beat.due = Instant::now() + beat.pause;
            return self.look_for_room().await;
        }
        if is_due {
            *beat = Beat { due: Instant::now() + HEARTBEAT, pause: HEARTBEAT };
            self.call(self.fleet.beat()).await?;
        }
        // Only those whose results are about to be shared.
        let unreleased = std::mem::take(&mut *self.unreleased.lock());
        self.sync().await?;
        self.share().await?;
        for lease in unreleased {
            self.release(lease).await;
        }
        Ok(())
    }

    async fn look_for_room(&self) -> Result<(), StoreError> {
        self.sync().await?;
        self.call(self.fleet.beat()).await?;
        self.share_now().await?;
        self.health.lock().full = None;
        tracing::info!("Redis has room again");
        Ok(())
    }
}

struct Beat {
    due: Instant,
    pause: Duration,
}
