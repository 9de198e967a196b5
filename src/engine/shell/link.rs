//! Keeps the timetable in step with the fleet's store, and the store filled from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use super::driver::{Driver, WriteGuard};
use crate::common::budget::{Budget, Share};
use crate::engine::timetable::{Input, Timetable, Unshared};
use crate::policy::Moment;
use crate::store::{
    Change, Fleet, Joined, Lease, Notifications, Position, Record, RecordId, StoreError, value_size,
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_DELAY: Duration = Duration::from_millis(250);
/// While the store answers but takes no writes, the delay between tries doubles up to this.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(4);
/// A daemon that joins cannot always tell that the store has just lost data, which others are about to put back.
/// It spends no refresh token for this long, or for one lease if it can tell.
const TOKEN_HANDOVER: Duration = Duration::from_secs(2);
/// After a loss, writes wait for the others' tombstones, so that no value is taken twice.
const WRITE_HANDOVER: Duration = Duration::from_secs(1);
/// A commit is held as the script's arguments, as a command, as the packed command and in the socket's buffer.
const COPIES_OF_A_COMMIT: usize = 4;

pub struct Link {
    pub fleet: Arc<dyn Fleet>,
    driver: Arc<Driver>,
    /// Transfers are counted against it, so that other work waits. They never wait themselves, since tokens need them.
    budget: Budget,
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
    /// Set when the store is full and takes only removals. It is cleared once this daemon has shared everything.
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
    pub fn new(fleet: Arc<dyn Fleet>, driver: Arc<Driver>, budget: Budget) -> Self {
        let health = Health {
            trouble: Some("Redis is not connected yet".into()),
            full: None,
            tokens_wait_until: Moment::default(),
            writes_wait_until: Moment::default(),
        };
        Self {
            fleet,
            driver,
            budget,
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
        call.await.inspect_err(|error| self.record_error(error))
    }

    fn record_error(&self, error: &StoreError) {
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
        let mut permit = self.budget.permit(Share::Retained);
        permit.count(
            COPIES_OF_A_COMMIT * changes.iter().map(|change| value_size(&change.record)).sum::<usize>(),
        );
        self.call(self.fleet.commit(&changes, seen, self.driver.clock.wall())).await
    }

    /// A release that fails is tried again after the next join, so that a short break stalls no entry for a whole lease.
    pub async fn release(&self, lease: Lease) {
        if self.call(self.fleet.release(&lease)).await.is_err() {
            self.unreleased.lock().push(lease);
        }
    }

    /// Takes on what the fleet has changed since this daemon last looked.
    pub async fn catch_up(&self, _: &WriteGuard<'_>) -> Result<(), StoreError> {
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
        let guard = self.driver.lock_writes().await;
        if self.last_caught_up.load(Relaxed) > begun_before { Ok(()) } else { self.catch_up(&guard).await }
    }

    /// Takes on one record, whose changes were passed over while this daemon did not have its entry.
    pub async fn read(&self, id: &RecordId) -> Result<(), StoreError> {
        if let Some(change) = self.call(self.fleet.read(id)).await? {
            let _guard = self.driver.lock_writes().await;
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
        loop {
            // The lock is taken anew for each page, so that a write waits for one page and not for a whole refill.
            let guard = self.driver.lock_writes().await;
            let Some(Unshared { changes, seen, receipt }) = self.driver.ask(Timetable::unshared) else {
                return Ok(());
            };
            match self.commit(&changes, &seen).await {
                Ok(()) => self.driver.send(Input::Shared(receipt)),
                Err(StoreError::Conflict) => self.catch_up(&guard).await?,
                Err(error) => return Err(error),
            }
        }
    }

    pub async fn join(&self) -> Result<Notifications, StoreError> {
        self.take_snapshot().await.inspect_err(|error| self.health.lock().trouble = Some(error.to_string()))
    }

    async fn take_snapshot(&self) -> Result<Notifications, StoreError> {
        // Wait for any catch-up from the last connection, which could still move the position.
        drop(self.driver.lock_writes().await);
        let known = self.driver.ask(Timetable::position);
        let Joined { position, epoch_age, notifications } = self.fleet.join(known.as_ref()).await?;
        let (mut records, mut held_bytes, mut permit) = (Vec::new(), 0, self.budget.permit(Share::Retained));
        let mut take_page = |mut page: Vec<Change>| {
            for change in &mut page {
                if !self.deduplicate(change) {
                    held_bytes += value_size(&change.record);
                }
            }
            permit.count(held_bytes);
            records.append(&mut page);
        };
        self.fleet.snapshot(&mut take_page).await?;

        let _guard = self.driver.lock_writes().await;
        let has_lost_data = known.is_some_and(|known| known.epoch != position.epoch);
        self.driver.send(Input::Joined { records: self.driver.to_steady(records), position, epoch_age });
        let (mut health, now) = (self.health.lock(), self.driver.clock.now());
        health.trouble = None;
        health.tokens_wait_until = health.tokens_wait_until.max(now + TOKEN_HANDOVER);
        if has_lost_data {
            health.tokens_wait_until = health.tokens_wait_until.max(now + self.fleet.lease_time());
            health.writes_wait_until = now + WRITE_HANDOVER;
        }
        Ok(notifications)
    }

    /// Replaces a value's bytes with this daemon's own copy if the two are equal, and answers whether it did.
    /// A snapshot is taken on all at once, and would otherwise hold every value a second time.
    fn deduplicate(&self, change: &mut Change) -> bool {
        if let Some(theirs) = change.record.as_mut().and_then(Record::value_mut)
            && let Some(mut record) = self.driver.ask(|timetable| timetable.record(&change.id))
            && let Some(ours) = record.value_mut()
            && ours.content.body == theirs.content.body
        {
            theirs.content.body = ours.content.body.clone();
            return true;
        }
        false
    }

    /// Follows the store for ever, and joins it again whenever the link is down.
    pub async fn follow(&self, mut joined: Result<Notifications, StoreError>) {
        let (mut reported, mut pause) = (None, RECONNECT_DELAY);
        loop {
            let error = match joined {
                Ok(notifications) => self.listen(notifications, &mut reported).await,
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
            pause = if is_answering { MAX_RETRY_DELAY.min(pause * 2) } else { RECONNECT_DELAY };
            sleep(pause).await;
            if is_answering {
                self.extend_token_handover();
            }
            joined = self.join().await;
        }
    }

    /// The other daemons have backed off too, so one that has a newer refresh token may join later than this one.
    fn extend_token_handover(&self) {
        let (mut health, now) = (self.health.lock(), self.driver.clock.now());
        health.tokens_wait_until = health.tokens_wait_until.max(now + MAX_RETRY_DELAY + TOKEN_HANDOVER);
    }

    /// Follows the store until the link fails. `reported` is the last logged error, cleared after the first success.
    async fn listen(&self, mut notifications: Notifications, reported: &mut Option<String>) -> StoreError {
        let mut beat = HeartbeatTimer { due: Instant::now(), pause: HEARTBEAT_INTERVAL };
        loop {
            match self.synchronize(&mut beat).await {
                Ok(()) if reported.take().is_some() => tracing::info!("Redis is back"),
                Ok(()) | Err(StoreError::Full(_)) => {}
                Err(error) => return error,
            }
            tokio::select! {
                biased;
                notification = notifications.next() => if notification.is_none() {
                    return StoreError::Away("Redis closed the connection".into());
                },
                () = self.driver.has_unshared.notified() => {}
                () = self.went_down.notified() => {}
                () = sleep_until(beat.due) => {}
            }
        }
    }

    async fn synchronize(&self, beat: &mut HeartbeatTimer) -> Result<(), StoreError> {
        let is_due = Instant::now() >= beat.due;
        if is_due && self.health().full.is_some() {
            beat.pause = MAX_RETRY_DELAY.min(beat.pause * 2);
            beat.due = Instant::now() + beat.pause;
            return self.retry_when_full().await;
        }
        if is_due {
            *beat = HeartbeatTimer { due: Instant::now() + HEARTBEAT_INTERVAL, pause: HEARTBEAT_INTERVAL };
            self.call(self.fleet.heartbeat()).await?;
        }
        // Count the leases before sharing, so that none is released ahead of its result. They stay in the list
        // until the sharing has worked, so that a failure loses none.
        let releasable = self.unreleased.lock().len();
        self.sync().await?;
        self.share().await?;
        let leases: Vec<_> = self.unreleased.lock().drain(..releasable).collect();
        for lease in leases {
            self.release(lease).await;
        }
        Ok(())
    }

    async fn retry_when_full(&self) -> Result<(), StoreError> {
        self.sync().await?;
        self.call(self.fleet.heartbeat()).await?;
        self.share_now().await?;
        self.health.lock().full = None;
        tracing::info!("Redis has room again");
        Ok(())
    }
}

struct HeartbeatTimer {
    due: Instant,
    pause: Duration,
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;

    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;
    use crate::common::content::Content;
    use crate::common::testing::SteppedWall;
    use crate::policy::Life;
    use crate::store::model::{Passage, Server};
    use crate::store::{Disk, Memory, SavedValue};

    /// A link that has joined `server`. While `is_cut` is set, its requests are lost.
    async fn joined(server: &Arc<Server>, is_cut: Arc<AtomicBool>) -> Link {
        let (memory, clock) = (Arc::<Memory>::default(), SteppedWall::default().clock());
        let timetable = Timetable::new(memory.clone(), "a".into(), true, SmallRng::seed_from_u64(0));
        let (driver, _) = Driver::new(timetable, memory, clock, Arc::<Disk>::default());
        driver.send(Input::RestoreEnded);
        let client = server.client("a", Duration::from_hours(1), move || {
            let delay = (!is_cut.load(Relaxed)).then_some(Duration::from_millis(1));
            Passage { there: delay, back: delay }
        });
        let link = Link::new(Arc::new(client), driver.into(), Budget::new(1 << 20));
        assert!(link.join().await.is_ok());
        link
    }

    #[tokio::test(start_paused = true)]
    async fn a_pending_release_outlasts_a_failed_sync() {
        let (server, is_cut) = (Arc::<Server>::default(), Arc::<AtomicBool>::default());
        let link = joined(&server, is_cut.clone()).await;
        let lease = Lease { name: "entry".into(), holder: "a".into() };
        link.fleet.claim(&lease).await.unwrap();
        is_cut.store(true, Relaxed);
        link.release(lease).await;

        let mut beat =
            HeartbeatTimer { due: Instant::now() + Duration::from_hours(1), pause: HEARTBEAT_INTERVAL };
        for fails in [true, false] {
            is_cut.store(false, Relaxed);
            assert!(link.join().await.is_ok());
            is_cut.store(fails, Relaxed);
            assert_eq!(link.synchronize(&mut beat).await.is_err(), fails);
            assert_eq!(server.leases().len(), usize::from(fails));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_snapshot_shares_the_bytes_of_the_values_that_the_daemon_has() {
        let link = joined(&Arc::default(), Arc::default()).await;
        let (id, now) = (RecordId::Plain("key".into()), link.driver.clock.now());
        let put = |text: &str| {
            let value = SavedValue::new(Content::text(text.repeat(1000)), Life::new(now, None), now);
            Change::put(id.clone(), Record::Plain(value))
        };
        let body = |record: Option<Record>| record.unwrap().value_mut().unwrap().content.body.clone();
        link.driver.send(Input::FleetChanged(vec![put("a")], None));
        let held = body(link.driver.ask(|timetable| timetable.record(&id)));

        let (mut same, mut other) = (put("a"), put("b"));
        assert!(link.deduplicate(&mut same) && !link.deduplicate(&mut other));
        assert_eq!(body(same.record).as_ptr(), held.as_ptr());
        assert_eq!(body(other.record), "b".repeat(1000));
    }
}
