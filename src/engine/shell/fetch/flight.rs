//! A flight: its lease in a fleet, its attempt, and the handing in of the result.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use rand::RngExt;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::attempt::Attempt;
use crate::common::failure::FailureKind;
use crate::engine::shell::context::Context;
use crate::engine::shell::lease::LeaseOwner;
use crate::engine::shell::link::Link;
use crate::engine::timetable::{FetchResult, Input, Outcome, Ticket};
use crate::store::{Lease, StoreError};

/// Daemons share their deadlines, so without a small lottery the quickest would do all the work.
const LOTTERY: Duration = Duration::from_millis(25);

/// Dropping it lands the flight, so that no entry stays in flight for ever.
struct FlightTask {
    context: Arc<Context>,
    ticket: Ticket,
    abandoned: CancellationToken,
}

impl Drop for FlightTask {
    fn drop(&mut self) {
        self.context.driver.land(&self.ticket.cell);
    }
}

pub fn fly(context: Arc<Context>, ticket: Ticket, abandoned: CancellationToken) -> impl Future<Output = ()> {
    let flight = FlightTask { context, ticket, abandoned };
    async move {
        match &flight.context.link {
            Some(link) => Box::pin(flight.in_fleet(link)).await,
            None => flight.attempt_without_lease().await,
        }
    }
}

impl FlightTask {
    async fn in_fleet(&self, link: &Arc<Link>) {
        let Context { tasks, daemon_id, random, .. } = &*self.context;
        let holder = format!("{daemon_id}:{:016x}", random.lock().random::<u64>());
        let mut lease = LeaseOwner::new(link, tasks, Lease { name: self.ticket.record.to_string(), holder });
        let Some(claimed) = self.until_abandoned(self.claim(link, &mut lease)).await else { return };
        if claimed.is_err() {
            // With the store away, each daemon polls for itself.
            drop(lease);
            return self.attempt_without_lease().await;
        }
        let under_lease = async {
            let Some(ended) = self.attempt(true).await else { return };
            // An invalidation may have come meanwhile, or another daemon's fetch if the lease was lost.
            link.sync().await.ok();
            self.hand_in(ended);
            link.share().await.ok();
        };
        tokio::select! {
            biased;
            () = under_lease => {}
            never = lease.keep() => match never {},
        }
        lease.release().await;
    }

    /// Waits until no other daemon is fetching the entry, and takes on what they have fetched.
    async fn claim(&self, link: &Link, lease: &mut LeaseOwner<'_>) -> Result<(), StoreError> {
        if self.ticket.is_scheduled {
            let draw = self.context.random.lock().random();
            sleep(LOTTERY.mul_f64(draw)).await;
        }
        if self.ticket.spends_refresh_token {
            self.context.driver.clock.sleep_until(link.health().tokens_wait_until).await;
        }
        lease.claim().await?;
        link.sync().await?;
        if self.ticket.is_first {
            link.read(&self.ticket.record).await?;
        }
        Ok(())
    }

    async fn until_abandoned<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.abandoned.cancelled() => None,
            () = self.context.tasks.stopping.cancelled() => None,
            result = work => Some(result),
        }
    }

    async fn attempt_without_lease(&self) {
        if let Some(result) = self.attempt(false).await {
            self.hand_in(result);
        }
    }

    async fn attempt(&self, has_lease: bool) -> Option<FetchResult> {
        let (driver, cell) = (&self.context.driver, &self.ticket.cell);
        let job = driver.decide(|timetable, now, actions| timetable.begin_fetch(cell, now, actions))?;
        let (started_at, is_exchanging) = (driver.clock.now(), AtomicBool::new(false));
        // A panic in a library must cost this refresh only.
        let attempt =
            AssertUnwindSafe(Attempt::run(&self.context, &job, has_lease, &is_exchanging)).catch_unwind();
        let mut attempt = std::pin::pin!(attempt);
        let result = match self.until_abandoned(&mut attempt).await {
            Some(result) => result,
            None if is_exchanging.load(Relaxed) => attempt.await,
            // A list notices a stop itself, and then ends at once with the items that it has.
            None if job.spec.for_each.is_some() && self.context.tasks.stopping.is_cancelled() => {
                let ended = attempt.now_or_never()?.ok()?;
                return matches!(ended.outcome, Outcome::NotYet(_)).then_some(ended);
            }
            None => return None,
        };
        Some(result.unwrap_or_else(|_| {
            let failure =
                FailureKind::Processor.because("freshd failed on this reply; please report it, with the log");
            FetchResult::new(started_at, Outcome::Failed(failure, None))
        }))
    }

    fn hand_in(&self, ended: FetchResult) {
        self.context.driver.send(Input::FetchEnded(&self.ticket.cell, ended.into()));
    }
}
