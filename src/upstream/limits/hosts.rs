//! Each host's rate, burst and concurrency, shared by every request to it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use url::Url;

use crate::common::open_files::FILE_SHARES;
use crate::common::secret::Fingerprint;
use crate::config::{HostLimits, Rate, host_of, limits_for};

/// The most forwarded requests that wait for one host.
const MAX_QUEUE_LENGTH: u32 = 256;
/// A shorter backlog is not worth a write to the disk.
const MIN_SAVED_BACKLOG: Duration = Duration::from_secs(1);

/// Paces a host for a whole fleet.
#[async_trait]
pub trait SharedPace: Send + Sync {
    /// Takes the next free slot, and says how far off it is. `None` when the fleet cannot be asked.
    async fn reserve(&self, host: &str, interval: Duration, burst: u32) -> Option<Duration>;
}

/// Keeps across restarts how far off the next slot of each host's rate is.
pub trait RateLedger: Send + Sync {
    fn backlog(&self, rate: Fingerprint) -> Duration;

    fn note_backlog(&self, rate: Fingerprint, backlog: Duration);
}

pub struct Hosts {
    table: Mutex<Table>,
    /// The open files for requests to all hosts together. Urgent requests need none of them.
    poll_files: Arc<Semaphore>,
    fleet: Option<Arc<dyn SharedPace>>,
    /// `None` in a fleet, whose store keeps the slots.
    ledger: Option<Arc<dyn RateLedger>>,
}

#[derive(Default)]
struct Table {
    limits: HashMap<String, HostLimits>,
    gates: HashMap<String, Arc<Gate>>,
}

struct Gate {
    name: String,
    limits: HostLimits,
    places: Arc<Semaphore>,
    /// Ordinary requests pass both queues and urgent ones only `front`, where at most one is ahead of them.
    back: tokio::sync::Mutex<()>,
    front: tokio::sync::Mutex<()>,
    pace: Mutex<Pace>,
    callers: Callers,
    /// How many replies hold a place while they wait for memory. That can take longer than a token has, so while
    /// there are any, urgent requests have one `spare` place besides.
    stalled: watch::Sender<u32>,
    spare: Arc<Semaphore>,
}

/// Counts one reply as waiting for memory.
pub struct Stalled<'a>(&'a Gate);

/// The forwarded requests of one host, which must not crowd out its polls and renewals.
struct Callers {
    /// One fewer than the host has, unless it has only one.
    places: Arc<Semaphore>,
    /// They pass this before `back`, so a poll waits behind at most one of them.
    queue: tokio::sync::Mutex<()>,
    waiting: AtomicU32,
}

/// Counts one caller as waiting.
struct Waiting<'a>(&'a AtomicU32);

/// A forwarded request cannot have its turn soon enough. It may in about this long.
pub struct Busy(pub Duration);

struct Pace {
    /// When the next request would go if no burst were allowed.
    next: Instant,
    last_sent: Instant,
    quickest_reply: Option<Duration>,
}

/// Leave to send one request.
pub struct Turn {
    gate: Arc<Gate>,
    given_at: Instant,
    _place: Option<OwnedSemaphorePermit>,
    _callers_place: Option<OwnedSemaphorePermit>,
    _file: Option<OwnedSemaphorePermit>,
    spare_place: Mutex<Option<OwnedSemaphorePermit>>,
}

impl Hosts {
    pub fn new(fleet: Option<Arc<dyn SharedPace>>) -> Self {
        let poll_files = Semaphore::new(FILE_SHARES.polls).into();
        Self { table: Mutex::default(), poll_files, fleet, ledger: None }
    }

    pub fn with_ledger(self, ledger: Arc<dyn RateLedger>) -> Self {
        Self { ledger: self.fleet.is_none().then_some(ledger), ..self }
    }

    /// What a host's rate had spent before a restart or a reload. An edited rate starts afresh.
    fn saved_backlog(&self, name: &str, limits: HostLimits) -> Duration {
        let Some((ledger, rate)) = self.ledger.as_ref().zip(limits.rate) else { return Duration::ZERO };
        // The clock may have been set back while the daemon was down.
        let longest = rate.interval().mul_f64(1.02).saturating_mul(limits.burst);
        ledger.backlog(rate_id(name, rate)).min(longest)
    }

    /// A host whose limits stay the same keeps its queue.
    pub fn configure(&self, limits: HashMap<String, HostLimits>) {
        let mut table = self.table.lock();
        table.gates.retain(|name, gate| limits.get(name).copied().unwrap_or_default() == gate.limits);
        table.limits = limits;
    }

    /// The name that `url`'s requests are counted under, and their limits.
    pub fn limits(&self, url: &Url) -> (String, HostLimits) {
        let table = self.table.lock();
        limits_for(&table.limits, url)
            .map_or_else(|| (host_of(url), HostLimits::default()), |(name, limits)| (name.into(), limits))
    }

    fn gate(&self, url: &Url) -> Arc<Gate> {
        let (name, limits) = self.limits(url);
        let mut table = self.table.lock();
        if table.gates.len() >= 1024
            && table.gates.len().is_power_of_two()
            && !table.gates.contains_key(&name)
        {
            table.gates.retain(|_, gate| gate.limits.rate.is_some() || Arc::strong_count(gate) > 1);
        }
        let new_gate = |name: &String| {
            let now = Instant::now();
            Arc::new(Gate {
                name: name.clone(),
                limits,
                places: Semaphore::new(limits.concurrency as usize).into(),
                stalled: watch::Sender::new(0),
                spare: Semaphore::new(1).into(),
                back: Default::default(),
                front: Default::default(),
                pace: Pace {
                    next: now + self.saved_backlog(name, limits),
                    last_sent: now,
                    quickest_reply: None,
                }
                .into(),
                callers: Callers {
                    places: Semaphore::new(limits.concurrency.saturating_sub(1).max(1) as usize).into(),
                    queue: Default::default(),
                    waiting: 0.into(),
                },
            })
        };
        table.gates.entry(name).or_insert_with_key(new_gate).clone()
    }

    pub async fn wait_turn(&self, url: &Url, urgent: bool) -> Turn {
        let gate = self.gate(url);
        if urgent {
            return Box::pin(self.pass_urgently(&gate)).await;
        }
        let _back = gate.back.lock().await;
        let mut front = gate.front.lock().await;
        // A request must not hold a file that other hosts need while it waits for its own host's rate.
        gate.wait_for_rate().await;
        let mut file = self.poll_files.clone().try_acquire_owned().ok();
        if file.is_none() {
            // Urgent requests need no file, so they pass it meanwhile.
            drop(front);
            file = self.poll_files.clone().acquire_owned().await.ok();
            front = gate.front.lock().await;
        }
        Turn { _file: file, ..self.pass(&gate, front).await }
    }

    /// The turn of a forwarded request, which is refused at once if it would not come within `limit`.
    pub async fn wait_callers_turn(&self, url: &Url, limit: Duration) -> Result<Turn, Busy> {
        let gate = self.gate(url);
        if let Some(turn) = gate.free_turn() {
            return Ok(turn);
        }
        let (ahead, _waiting) = (gate.callers.waiting.fetch_add(1, Relaxed), Waiting(&gate.callers.waiting));
        let expected = gate.time_to_serve(ahead);
        if ahead >= MAX_QUEUE_LENGTH || expected > limit {
            return Err(Busy(expected));
        }
        let turn = async {
            let callers_place = gate.callers.places.clone().acquire_owned().await.ok();
            let _queue = gate.callers.queue.lock().await;
            let _back = gate.back.lock().await;
            Turn { _callers_place: callers_place, ..self.pass(&gate, gate.front.lock().await).await }
        };
        timeout(limit, Box::pin(turn)).await.map_err(|_| Busy(expected))
    }

    async fn pass(&self, gate: &Arc<Gate>, _front: tokio::sync::MutexGuard<'_, ()>) -> Turn {
        let place = gate.places.clone().acquire_owned().await.ok();
        self.keep_rate(gate, place).await
    }

    async fn pass_urgently(&self, gate: &Arc<Gate>) -> Turn {
        let with_spare_place = async {
            let place = gate.spare.clone().acquire_owned().await.ok();
            gate.stalled.subscribe().wait_for(|&stalled| stalled > 0).await.ok();
            Turn { spare_place: place.into(), ..self.keep_rate(gate, None).await }
        };
        tokio::select! {
            biased;
            turn = async { self.pass(gate, gate.front.lock().await).await } => turn,
            turn = with_spare_place => turn,
        }
    }

    async fn keep_rate(&self, gate: &Arc<Gate>, place: Option<OwnedSemaphorePermit>) -> Turn {
        if let Some(interval) = gate.interval() {
            gate.wait_for_rate().await;
            if let Some(fleet) = &self.fleet {
                sleep(fleet.reserve(&gate.name, interval, gate.limits.burst).await.unwrap_or_default()).await;
            }
            let (mut pace, now) = (gate.pace.lock(), Instant::now());
            // Timers tick in milliseconds. At high rates, counting that lateness would cost most of the rate.
            let slack =
                if interval < Duration::from_millis(10) { Duration::from_millis(2) } else { Duration::ZERO };
            pace.next = pace.next.max(now.checked_sub(slack).unwrap_or(now)) + interval;
            pace.last_sent = now;
            let backlog = pace.next.saturating_duration_since(now);
            drop(pace);
            if let Some((ledger, rate)) = self.ledger.as_ref().zip(gate.limits.rate)
                && backlog >= MIN_SAVED_BACKLOG
            {
                ledger.note_backlog(rate_id(&gate.name, rate), backlog);
            }
            return gate.turn(now, place);
        }
        gate.turn(Instant::now(), place)
    }
}

fn rate_id(host: &str, rate: Rate) -> Fingerprint {
    Fingerprint::of(["rate", host, &rate.interval().as_micros().to_string()])
}

impl Gate {
    fn turn(self: &Arc<Self>, given_at: Instant, place: Option<OwnedSemaphorePermit>) -> Turn {
        Turn {
            gate: self.clone(),
            given_at,
            _place: place,
            _callers_place: None,
            _file: None,
            spare_place: Mutex::default(),
        }
    }

    /// It has a margin, since a server that counts in whole milliseconds must not see two requests too close.
    fn interval(&self) -> Option<Duration> {
        self.limits.rate.map(|rate| rate.interval().mul_f64(1.02))
    }

    async fn wait_for_rate(&self) {
        let Some(interval) = self.interval() else { return };
        let allowance = interval.saturating_mul(self.limits.burst - 1);
        loop {
            let next = self.pace.lock().next;
            match next.checked_sub(allowance).filter(|&earliest| earliest > Instant::now()) {
                Some(earliest) => sleep_until(earliest).await,
                None => return,
            }
        }
    }

    /// A caller's turn, if there is no rate to keep and nobody waits for a place.
    fn free_turn(self: &Arc<Self>) -> Option<Turn> {
        if self.limits.rate.is_some() {
            return None;
        }
        let callers_place = self.callers.places.clone().try_acquire_owned().ok()?;
        let place = self.places.clone().try_acquire_owned().ok()?;
        Some(Turn { _callers_place: Some(callers_place), ..self.turn(Instant::now(), Some(place)) })
    }

    /// The least time that the rate takes to serve a request with this many `ahead` of it.
    fn time_to_serve(&self, ahead: u32) -> Duration {
        let Some(interval) = self.limits.rate.map(|rate| rate.interval()) else { return Duration::ZERO };
        let backlog = self.pace.lock().next.saturating_duration_since(Instant::now());
        let allowance = interval.saturating_mul(self.limits.burst - 1);
        backlog.saturating_add(interval.saturating_mul(ahead)).saturating_sub(allowance)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Drop for Stalled<'_> {
    fn drop(&mut self) {
        self.0.stalled.send_modify(|stalled| *stalled -= 1);
    }
}

impl Turn {
    /// Says that its reply waits for memory, until the result is dropped.
    pub fn stall(&self) -> Stalled<'_> {
        // A large secret that waits for memory must leave the spare place to the tokens.
        self.spare_place.lock().take();
        self.gate.stalled.send_modify(|stalled| *stalled += 1);
        Stalled(&self.gate)
    }

    /// A request that was slow on its way arrived late, and the next must keep its distance from that.
    pub fn answered(&self) {
        let HostLimits { rate: Some(_), burst: 1, .. } = self.gate.limits else { return };
        let (mut pace, took) = (self.gate.pace.lock(), self.given_at.elapsed());
        if pace.last_sent == self.given_at && Instant::now() < pace.next {
            let late = took.saturating_sub(pace.quickest_reply.unwrap_or_default());
            pace.next += late;
        }
        pace.quickest_reply = Some(pace.quickest_reply.map_or(took, |quickest| quickest.min(took)));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_goes_at_once_and_an_urgent_request_passes_the_queue() {
        let rate = Some(Rate { count: 1, period: Duration::from_secs(10) });
        let hosts = Hosts::new(None);
        hosts.configure([("host".into(), HostLimits { rate, burst: 2, concurrency: 16, pace: None })].into());
        let (url, start) = (Url::parse("http://host/").unwrap(), Instant::now());
        let turn = async |urgent| (hosts.wait_turn(&url, urgent).await.given_at - start).as_secs();
        assert_eq!(
            join_all([false, false, false, false, false, true].map(turn)).await,
            [0, 0, 10, 30, 40, 20]
        );
    }
}
