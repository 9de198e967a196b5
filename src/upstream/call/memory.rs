//! A reply's room in `max_working_memory`: first for its bytes as they arrive, and then for the work on them.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::Call;
use crate::common::budget::{Permit, Share};
use crate::common::offload::blocking;
use crate::upstream::decode::peak_memory;
use crate::upstream::http::compression::{self, Coding};
use crate::upstream::limits::hosts::Turn;

/// A reply of up to this size is not counted and never waits. The limit on open files bounds how many there are.
const SMALL_REPLY: usize = 64 << 10;
/// Up to this size, a reply that a secret needs may use the memory kept for tokens. A larger one waits like any other.
const MAX_TOKEN_REPLY: usize = 2 << 20;
/// A body of unknown size gets this many times what it has so far, so that it seldom has to ask again.
const GROWTH: usize = 2;
/// A compressed body gets this many times its size to unpack in, and as many times more whenever that is too little.
const EXPANSION: usize = 16;

/// A time limit whose clock stands still while the reply waits for memory.
pub struct Deadline {
    /// The time left, and since when it has been running, if it is.
    state: Mutex<(Duration, Option<Instant>)>,
}

/// What a reply holds while it is on the wire.
#[derive(Clone, Copy)]
pub struct Transfer<'a> {
    pub turn: &'a Turn,
    pub deadline: &'a Deadline,
}

impl Deadline {
    pub fn after(time: Duration) -> Self {
        Self { state: (time, Some(Instant::now())).into() }
    }

    pub fn time_left(&self) -> Duration {
        let (left, running_since) = *self.state.lock();
        left.saturating_sub(running_since.map_or(Duration::ZERO, |since| since.elapsed()))
    }

    /// `None` if the time is up first.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            match timeout(self.time_left(), &mut work).await {
                Ok(result) => return Some(result),
                Err(_) if self.time_left().is_zero() => return None,
                Err(_) => {}
            }
        }
    }

    fn set_running(&self, is_running: bool) {
        let left = self.time_left();
        *self.state.lock() = (left, is_running.then(Instant::now));
    }
}

impl Call<'_> {
    fn share_for(&self, reply_bytes: usize, usual: Share) -> Share {
        // A reply never moves back into the share of tokens. Two that moved in opposite directions could deadlock.
        let has_left_tokens = self.memory.bytes() > 0 && self.memory.share() != Share::Tokens;
        if self.feeds_secret && reply_bytes <= MAX_TOKEN_REPLY && !has_left_tokens {
            Share::Tokens
        } else {
            usual
        }
    }

    /// Makes room for a body of `needed` bytes, which is its whole length if `is_exact`. Says whether it had to wait.
    pub(super) async fn reserve_download(
        &mut self,
        needed: usize,
        is_exact: bool,
        transfer: Transfer<'_>,
    ) -> bool {
        if needed <= self.memory.bytes().max(SMALL_REPLY) {
            return false;
        }
        let wanted = if is_exact { needed } else { needed.saturating_mul(GROWTH) };
        Box::pin(self.wait_for_download(wanted, Some(transfer))).await
    }

    /// Counts `bytes` with no wait.
    pub(super) fn count_download(&mut self, bytes: usize) {
        if bytes > self.memory.bytes().max(SMALL_REPLY) {
            self.memory.count(bytes.saturating_mul(GROWTH));
        }
    }

    /// Waits until the `bytes` that [`Self::count_download`] has counted are within the budget.
    pub(super) async fn await_room_for_counted(&mut self, bytes: usize, transfer: Transfer<'_>) {
        if bytes > SMALL_REPLY {
            Box::pin(self.wait_for_download(bytes, Some(transfer))).await;
        }
    }

    async fn wait_for_download(&mut self, bytes: usize, transfer: Option<Transfer<'_>>) -> bool {
        let share = self.share_for(bytes, Share::Downloads);
        let mut reserved = pin!(self.memory.reserve(share, bytes));
        if reserved.as_mut().now_or_never().is_some() {
            return false;
        }
        let Some(Transfer { turn, deadline }) = transfer else {
            reserved.await;
            return true;
        };
        let _stalled = turn.stall();
        deadline.set_running(false);
        reserved.await;
        deadline.set_running(true);
        true
    }

    /// Like [`compression::unpack`], within the budget. The size shows only in the unpacking, so it may start again.
    pub(super) async fn unpack(
        &mut self,
        body: Vec<u8>,
        codings: Vec<Coding>,
        limit: u64,
        transfer: Option<Transfer<'_>>,
    ) -> io::Result<Vec<u8>> {
        let (packed, limit) = (Bytes::from(body), usize::try_from(limit).unwrap_or(usize::MAX));
        let mut room = if packed.len() <= SMALL_REPLY { SMALL_REPLY } else { packed.len() * EXPANSION };
        loop {
            room = room.min(limit);
            if room > SMALL_REPLY {
                Box::pin(self.wait_for_download(room.saturating_add(packed.len()), transfer)).await;
            }
            let (packed, codings) = (packed.clone(), codings.clone());
            let unpacked = blocking(move || compression::unpack(&packed, &codings, room as u64)).await?;
            if unpacked.len() <= room || room == limit {
                self.memory.count(unpacked.len().min(self.memory.bytes()));
                return Ok(unpacked);
            }
            room = room.saturating_mul(EXPANSION);
        }
    }

    /// Waits until there is room to decode and process the reply that has just been read.
    pub(super) async fn reserve_decoding(&mut self, headers: &HeaderMap, reply_bytes: usize) {
        if let Some((share, peak)) = self.processing_need(headers, reply_bytes) {
            Box::pin(self.memory.reserve(share, peak)).await;
        }
    }

    /// Waits until there is room to process data that did not come as one reply, such as the items of all pages.
    pub async fn reserve_processing(&self, headers: &HeaderMap, bytes: usize) -> Permit {
        let mut permit = self.upstream.budget.permit(Share::Processing);
        if let Some((share, peak)) = self.processing_need(headers, bytes) {
            permit.reserve(share, peak).await;
        }
        permit
    }

    /// Counts the pages that have been read, and with `may_wait` waits until they fit. The caller must hold no turn
    /// at a host and no reply.
    pub async fn retain_pages(&mut self, may_wait: bool) {
        let read = self.spec.request.max_body.saturating_sub(self.bytes_left);
        let read = usize::try_from(read).ok().filter(|&read| read > SMALL_REPLY).unwrap_or(0);
        self.pages_memory.count(read);
        if may_wait {
            self.pages_memory.reserve(Share::Retained, read).await;
        }
    }

    fn processing_need(&self, headers: &HeaderMap, bytes: usize) -> Option<(Share, usize)> {
        let peak = || usize::try_from(peak_memory(self.spec, headers, bytes as u64)).unwrap_or(usize::MAX);
        (bytes > SMALL_REPLY).then(|| (self.share_for(bytes, Share::Processing), peak()))
    }
}
