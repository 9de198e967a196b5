//! The one budget for memory that is on its way: `[server] max_working_memory`.
//!
//! Whatever holds bytes for someone takes a [`Permit`], and dropping the permit gives them back. Each kind of holder
//! has a [`Share`], with a part of the budget that no other share can take. The rest is common to all.
//!
//! A request that does not fit is still granted when no other holder in its share is at work. So a job that needs
//! more than the whole budget runs alone, and holders that all wait for more cannot deadlock: the oldest goes on.
//! That holds as long as a job never waits with one permit while it keeps another of the same share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, oneshot};

use super::text;

/// This much costs less than the connection or the task that holds it. It is not counted, and takes no lock.
pub const UNCOUNTED: usize = 16 << 10;
/// A declared length can be anything, and must not overflow the sums.
const MAX_PERMIT: usize = 1 << (usize::BITS / 2 + 12);

/// Who holds the bytes. The common part of the budget goes first to the shares that are listed first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    /// The reply of a token's issuer, from its first byte until it is a value.
    Tokens,
    /// A reply that is being decoded and processed. That needs nothing from the network, so it ends soon.
    Processing,
    /// What a job keeps while it waits for something else: the pages or items so far, or a hook's input.
    Retained,
    /// A reply that is being read. Its holder has a place in a host's queue.
    Downloads,
    /// The work of making a part of a value, or an event.
    Rendering,
    /// What a caller is sending or being sent. Callers are refused, and never wait.
    Callers,
}

#[derive(Clone)]
pub struct Budget(Arc<Shared>);

struct Shared {
    ledger: Mutex<Ledger>,
    refused: Notify,
    released: Notify,
}

/// Some bytes of one share, until it is dropped.
pub struct Permit {
    budget: Budget,
    share: Share,
    bytes: usize,
    /// Its place in every queue. It is drawn at the first request, so a holder that grows goes before newcomers.
    ticket: Option<u64>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("the `max_working_memory` of {} is in use; try again, or raise it", text::size(*.0 as u64))]
pub struct Exhausted(usize);

/// How much of `max_working_memory` is in use.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = WorkingMemory))]
pub struct Usage {
    /// It can pass `limit` while a job that is too large for it runs alone.
    pub bytes: usize,
    pub limit: usize,
    /// Refreshes and other jobs that wait for room.
    pub waiting: usize,
    /// How often a caller has found no room, since the start.
    pub refusals: u64,
}

/// How urgently callers should give back what they hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    /// Someone else needs the room.
    Shortage,
    /// Several callers together hold more than they could be granted.
    Overdrawn,
}

#[derive(Default)]
struct Ledger {
    limit: usize,
    accounts: [Account; Share::ALL.len()],
    next_ticket: u64,
    refusals: u64,
}

#[derive(Default)]
struct Account {
    bytes: usize,
    /// The holders that are not in `queue`. Each of them will finish or ask for more without anyone's help.
    working: usize,
    queue: BTreeMap<u64, Request>,
}

struct Request {
    wanted: usize,
    /// What its permit has in this share already.
    held: usize,
    granted: oneshot::Sender<()>,
}

/// A permit's place in a queue. Dropping it settles the books, whether the request was granted or given up.
struct Queued<'a> {
    permit: &'a mut Permit,
    share: Share,
    wanted: usize,
    ticket: u64,
}

struct Counted<Holder> {
    bytes: Bytes,
    _permit: Holder,
}

impl Share {
    const ALL: [Self; 6] =
        [Self::Tokens, Self::Processing, Self::Retained, Self::Downloads, Self::Rendering, Self::Callers];

    fn guaranteed(self, limit: usize) -> usize {
        match self {
            Self::Processing | Self::Callers => limit / 4,
            Self::Downloads => limit / 16,
            Self::Tokens | Self::Retained | Self::Rendering => limit / 32,
        }
    }
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        let (ledger, refused, released) = Default::default();
        let budget = Self(Arc::new(Shared { ledger, refused, released }));
        budget.set_limit(limit);
        budget
    }

    /// Permits that were granted under a higher limit stay valid.
    pub fn set_limit(&self, limit: u64) {
        let mut ledger = self.0.ledger.lock();
        ledger.limit = limit.try_into().unwrap_or(usize::MAX);
        ledger.grant_waiting();
    }

    /// A permit for no bytes yet.
    pub fn permit(&self, share: Share) -> Permit {
        Permit { budget: self.clone(), share, bytes: 0, ticket: None }
    }

    /// Counts `bytes` as a caller's until their last clone is dropped, or refuses them.
    pub fn admit(&self, bytes: Bytes) -> Result<Bytes, Exhausted> {
        let mut permit = self.permit(Share::Callers);
        permit.try_reserve(bytes.len())?;
        Ok(permit.attach(bytes))
    }

    pub fn usage(&self) -> Usage {
        let ledger = self.0.ledger.lock();
        Usage {
            bytes: ledger.accounts.iter().map(|account| account.bytes).sum(),
            limit: ledger.limit,
            waiting: ledger.accounts.iter().map(|account| account.queue.len()).sum(),
            refusals: ledger.refusals,
        }
    }

    /// `refusals_seen` is what [`Self::usage`] gave when the asker last looked.
    pub fn pressure_on_callers(&self, refusals_seen: u64) -> Pressure {
        let ledger = self.0.ledger.lock();
        let (limit, callers) = (ledger.limit, &ledger.accounts[Share::Callers as usize]);
        let own = Share::Callers.guaranteed(limit);
        let common = limit - Share::ALL.iter().map(|share| share.guaranteed(limit)).sum::<usize>();
        let is_anyone_waiting = ledger.accounts.iter().any(|account| !account.queue.is_empty());
        if callers.bytes > own + common && callers.working > 1 {
            Pressure::Overdrawn
        } else if ledger.refusals > refusals_seen || (is_anyone_waiting && callers.bytes > own) {
            Pressure::Shortage
        } else {
            Pressure::None
        }
    }

    /// Waits until a caller has been refused. Only one task may wait for this.
    pub async fn refusal(&self) {
        self.0.refused.notified().await;
    }

    /// Has the allocator hand freed memory back to the system. It never returns.
    ///
    /// mimalloc does that a second after the memory was freed, but only in the course of freeing another page, which
    /// an idle daemon never does. Threads for blocking work keep their pages until they end, ten seconds later.
    pub async fn return_freed_memory(&self) {
        const PURGE_DELAY: Duration = Duration::from_millis(1100);
        const ROUNDS: usize = 12;
        /// A block of this size has a page of its own. It is never touched, so it costs only addresses.
        const OWN_PAGE: usize = 8 << 20;
        loop {
            self.0.released.notified().await;
            for _ in 0..ROUNDS {
                tokio::time::sleep(PURGE_DELAY).await;
                std::hint::black_box(Vec::<u8>::with_capacity(OWN_PAGE));
            }
        }
    }
}

impl Permit {
    /// Waits in turn until it can hold `bytes` of `share`. It keeps what it has until then.
    pub async fn reserve(&mut self, share: Share, bytes: usize) {
        if bytes <= UNCOUNTED {
            return self.count(bytes);
        }
        let bytes = bytes.min(MAX_PERMIT);
        let (granted, grant) = oneshot::channel();
        let ticket = {
            let mut ledger = self.budget.0.ledger.lock();
            ledger.next_ticket += 1;
            let (ticket, held) = (*self.ticket.get_or_insert(ledger.next_ticket), self.bytes_in(share));
            let account = &mut ledger.accounts[share as usize];
            account.working -= usize::from(held > 0);
            account.queue.insert(ticket, Request { wanted: bytes, held, granted });
            ledger.grant_waiting();
            ticket
        };
        let _queued = Queued { permit: self, share, wanted: bytes, ticket };
        grant.await.ok();
    }

    /// Holds `bytes` in all if there is room right now, and otherwise keeps what it has.
    pub fn try_reserve(&mut self, bytes: usize) -> Result<(), Exhausted> {
        if bytes <= self.bytes.max(UNCOUNTED) {
            self.count(bytes);
            return Ok(());
        }
        let (bytes, mut ledger) = (bytes.min(MAX_PERMIT), self.budget.0.ledger.lock());
        let is_alone = ledger.accounts[self.share as usize].bytes == self.bytes;
        if !is_alone && !ledger.has_room(self.share, bytes - self.bytes) {
            if self.share == Share::Callers {
                ledger.refusals += 1;
                self.budget.0.refused.notify_one();
            }
            return Err(Exhausted(ledger.limit));
        }
        ledger.resize(self.share, std::mem::replace(&mut self.bytes, bytes), bytes);
        Ok(())
    }

    /// Holds `bytes` in all, even past the limit. It is for memory that is in use already, and for shrinking.
    pub fn count(&mut self, bytes: usize) {
        let bytes = if bytes <= UNCOUNTED { 0 } else { bytes.min(MAX_PERMIT) };
        let before = std::mem::replace(&mut self.bytes, bytes);
        if bytes == before {
            return;
        }
        let mut ledger = self.budget.0.ledger.lock();
        ledger.resize(self.share, before, bytes);
        if bytes < before {
            ledger.grant_waiting();
            self.budget.0.released.notify_one();
        }
    }

    /// The same bytes, which keep this permit until their last clone is dropped.
    pub fn attach(self, bytes: Bytes) -> Bytes {
        if self.bytes == 0 { bytes } else { Bytes::from_owner(Counted { bytes, _permit: self }) }
    }

    /// Like [`Self::attach`], for bytes that several holders keep under one permit.
    pub fn attach_shared(self: Arc<Self>, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Counted { bytes, _permit: self })
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn share(&self) -> Share {
        self.share
    }

    fn bytes_in(&self, share: Share) -> usize {
        if share == self.share { self.bytes } else { 0 }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.count(0);
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        let permit = &mut *self.permit;
        let mut ledger = permit.budget.0.ledger.lock();
        let account = &mut ledger.accounts[self.share as usize];
        if let Some(given_up) = account.queue.remove(&self.ticket) {
            account.working += usize::from(given_up.held > 0);
        } else {
            if permit.share != self.share {
                ledger.resize(permit.share, permit.bytes, 0);
            }
            (permit.share, permit.bytes) = (self.share, self.wanted);
        }
        ledger.grant_waiting();
    }
}

impl<Holder> AsRef<[u8]> for Counted<Holder> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Ledger {
    fn resize(&mut self, share: Share, before: usize, after: usize) {
        let account = &mut self.accounts[share as usize];
        account.bytes = account.bytes - before + after;
        account.working = account.working + usize::from(after > 0) - usize::from(before > 0);
    }

    /// Whether `share` can take `more` from its guaranteed part, or from the common part that nobody ahead waits for.
    fn has_room(&self, share: Share, more: usize) -> bool {
        let bytes = |share: Share| self.accounts[share as usize].bytes;
        let wanted = bytes(share).saturating_add(more);
        let others = Share::ALL.into_iter().filter(|&other| other != share);
        let taken: usize = others.map(|other| bytes(other).max(other.guaranteed(self.limit))).sum();
        let is_first = self.accounts[..share as usize].iter().all(|ahead| ahead.queue.is_empty());
        wanted <= share.guaranteed(self.limit) || (is_first && wanted <= self.limit.saturating_sub(taken))
    }

    fn grant_waiting(&mut self) {
        for share in Share::ALL {
            while let Some((_, request)) = self.first_if_grantable(share) {
                let account = &mut self.accounts[share as usize];
                account.bytes = account.bytes - request.held + request.wanted;
                account.working += 1;
                request.granted.send(()).ok();
            }
        }
    }

    fn first_if_grantable(&mut self, share: Share) -> Option<(u64, Request)> {
        let account = &self.accounts[share as usize];
        let (_, first) = account.queue.first_key_value()?;
        let may_go = account.working == 0 || self.has_room(share, first.wanted.saturating_sub(first.held));
        may_go.then(|| self.accounts[share as usize].queue.pop_first())?
    }
}

#[cfg(test)]
mod tests;
