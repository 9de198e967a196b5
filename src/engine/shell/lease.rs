//! Leases: one daemon fetches an entry at a time.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::link::Link;
use super::tasks::Tasks;
use crate::store::{Claim, Lease, StoreError};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Owns a lease from before it is asked for, since a claim whose reply nobody reads may still have been granted.
/// Dropping it releases the lease. If the store stays away, the lease runs out by itself.
pub struct LeaseOwner<'a> {
    link: &'a Arc<Link>,
    tasks: &'a Tasks,
    lease: Lease,
    may_be_held: bool,
}

impl<'a> LeaseOwner<'a> {
    pub fn new(link: &'a Arc<Link>, tasks: &'a Tasks, lease: Lease) -> Self {
        Self { link, tasks, lease, may_be_held: false }
    }

    /// Waits until no other daemon has it.
    pub async fn claim(&mut self) -> Result<(), StoreError> {
        loop {
            self.link.check_up()?;
            self.may_be_held = true;
            let Claim::HeldByOther(left) = self.link.call(self.link.fleet.claim(&self.lease)).await? else {
                return Ok(());
            };
            self.may_be_held = false;
            sleep(left.min(POLL_INTERVAL)).await;
        }
    }

    /// Extends it for as long as this is awaited. If it is lost, the newer of two results wins.
    pub async fn keep(&self) -> Infallible {
        loop {
            sleep(self.link.fleet.lease_time() / 4).await;
            self.link.call(self.link.fleet.extend(&self.lease)).await.ok();
        }
    }

    pub async fn release(mut self) {
        if self.may_be_held {
            self.link.release(self.lease.clone()).await;
            self.may_be_held = false;
        }
    }
}

impl Drop for LeaseOwner<'_> {
    fn drop(&mut self) {
        if self.may_be_held {
            let (link, lease) = (self.link.clone(), self.lease.clone());
            self.tasks.spawn_to_end(async move { link.release(lease).await });
        }
    }
}
