//! Keeps scheduled fetches from all starting at once.

use std::collections::VecDeque;
use std::time::Duration;

use super::collections::Map;
use crate::config::{Config, EntrySpec};
use crate::policy::Moment;
use crate::store::Cell;

/// Slots beyond a host's `concurrency`, for fetches that are waiting for an entry that they use.
const SLACK: usize = 112;
/// After a first burst, at least this many polls of a backlog start each second.
const BACKLOG_RATE: u64 = 2000;
const BACKLOG_BURST: Duration = Duration::from_millis(25);

/// Each host has `width` slots for scheduled fetches. The other fetches wait here as keys, which cost far less than
/// tasks that wait in the host's queue.
#[derive(Default)]
pub struct HostSlots {
    hosts: Map<HostId, Host>,
    width: usize,
    last_backlog_start: Moment,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct HostId(u64);

#[derive(Default)]
struct Host {
    running: usize,
    waiting: VecDeque<Cell>,
}

impl HostId {
    pub fn of(spec: &EntrySpec) -> Self {
        let host = spec.request.url.as_ref().map_or("", |url| url.host_source());
        Self(xxhash_rust::xxh3::xxh3_64(host.as_bytes()))
    }
}

impl HostSlots {
    pub fn configure(&mut self, config: &Config) {
        let widest = config.hosts.values().map(|host| host.concurrency).max().unwrap_or(0).max(16);
        self.width = widest as usize + SLACK;
    }

    /// A backlog goes a quarter faster than the schedules, so it has ended before its first polls are due again.
    pub fn next_backlog_start(&mut self, now: Moment, polls_a_second: u64) -> Moment {
        let pace = Duration::from_micros(1_000_000 / BACKLOG_RATE.max(polls_a_second + polls_a_second / 4));
        self.last_backlog_start = self.last_backlog_start.max(now - BACKLOG_BURST) + pace;
        self.last_backlog_start
    }

    /// Takes a slot, or else joins the host's queue and answers `false`.
    pub fn enter(&mut self, id: HostId, cell: &Cell) -> bool {
        let host = self.hosts.entry(id).or_default();
        let has_room = host.running < self.width;
        if has_room {
            host.running += 1;
        } else {
            host.waiting.push_back(cell.clone());
        }
        has_room
    }

    pub fn leave(&mut self, id: HostId) {
        if let Some(host) = self.hosts.get_mut(&id) {
            host.running -= 1;
        }
    }

    /// The key that has waited longest, if the host has room for it.
    pub fn next_in_queue(&mut self, id: HostId) -> Option<Cell> {
        let host = self.hosts.get_mut(&id).filter(|host| host.running < self.width)?;
        let next = host.waiting.pop_front();
        if next.is_none() && host.running == 0 {
            self.hosts.remove(&id);
        }
        next
    }

    #[cfg(test)]
    pub fn running(&self) -> usize {
        self.hosts.values().map(|host| host.running).sum()
    }

    /// Whether a fetch that is running will make room for `cell`.
    #[cfg(test)]
    pub fn will_wake(&self, cell: &Cell) -> bool {
        self.hosts.values().any(|host| host.running > 0 && host.waiting.contains(cell))
    }
}
