//! The log of events, for subscribers and long polls. Announcing an event never waits for a listener.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio_util::sync::CancellationToken;

use crate::engine::error::EngineError;
use crate::engine::event::{Event, MAX_BACKLOG_BYTES};
use crate::policy::Moment;
use crate::store::Key;

const MAX_SUBSCRIBERS: usize = 1024;
/// The backlog, for subscribers who are slow or come back, keeps at most this many.
const MAX_EVENTS: usize = 16_384;

pub struct Events {
    log: Mutex<Log>,
    newest: watch::Sender<u64>,
    subscribers: Arc<Semaphore>,
    /// Those who wait for one key's next change.
    listeners: Mutex<HashMap<Key, watch::Sender<()>>>,
}

struct Log {
    events: VecDeque<Arc<Event>>,
    bytes: usize,
    next_id: u64,
    /// Until someone has subscribed, nobody can ask for the backlog.
    is_kept: bool,
}

pub struct Subscription {
    events: Arc<Events>,
    stopping: CancellationToken,
    prefix: String,
    next_id: u64,
    newest: watch::Receiver<u64>,
    _permit: OwnedSemaphorePermit,
}

/// Events were dropped before the subscriber read them. It goes on from the present, which has this id.
pub struct Lagged(pub u64);

/// Waits for one key to change.
pub struct KeyListener<'a> {
    events: &'a Events,
    key: &'a str,
    changes: watch::Receiver<()>,
}

impl Events {
    /// Ids start at the time, so that one from an earlier run is never taken for one of this run's.
    pub fn new(now: Moment) -> Self {
        let next_id = now.micros().try_into().unwrap_or(1);
        Self {
            log: Log { events: VecDeque::new(), bytes: 0, next_id, is_kept: false }.into(),
            newest: watch::Sender::new(0),
            subscribers: Semaphore::new(MAX_SUBSCRIBERS).into(),
            listeners: Mutex::default(),
        }
    }

    pub fn announce(&self, mut event: Event) {
        if let Some(listeners) = self.listeners.lock().get(&event.key) {
            listeners.send_replace(());
        }
        let mut log = self.log.lock();
        if !log.is_kept {
            return;
        }
        event.id = log.next_id;
        log.next_id += 1;
        log.bytes += event.weight();
        log.events.push_back(event.into());
        while log.events.len() > MAX_EVENTS || (log.bytes > MAX_BACKLOG_BYTES && log.events.len() > 1) {
            log.bytes -= log.events.pop_front().map_or(0, |event| event.weight());
        }
        self.newest.send_replace(log.next_id);
    }

    /// The events under `prefix` that come after `last_id`, or else from now on.
    pub fn subscribe(
        self: &Arc<Self>,
        prefix: &str,
        last_id: Option<u64>,
        stopping: CancellationToken,
    ) -> Result<Subscription, EngineError> {
        let permit = self.subscribers.clone().try_acquire_owned().map_err(|_| {
            let reason = format!("the limit of {MAX_SUBSCRIBERS} subscribers is reached; close one");
            EngineError::unavailable(reason, Duration::from_secs(5))
        })?;
        let mut log = self.log.lock();
        log.is_kept = true;
        Ok(Subscription {
            events: self.clone(),
            stopping,
            prefix: prefix.into(),
            next_id: last_id.map_or(log.next_id, |id| id.saturating_add(1)),
            newest: self.newest.subscribe(),
            _permit: permit,
        })
    }

    pub fn listen<'a>(&'a self, key: &'a str) -> KeyListener<'a> {
        let mut listeners = self.listeners.lock();
        let changes = listeners.entry(key.into()).or_insert_with(|| watch::Sender::new(())).subscribe();
        KeyListener { events: self, key, changes }
    }
}

impl Subscription {
    /// The id from which another subscription would go on where this one is.
    pub fn last_id(&self) -> u64 {
        self.next_id.saturating_sub(1)
    }

    /// `None` once the daemon is stopping.
    pub async fn next(&mut self) -> Option<Result<Arc<Event>, Lagged>> {
        loop {
            self.newest.mark_unchanged();
            if let Some(found) = self.next_in_log() {
                return Some(found);
            }
            self.stopping.run_until_cancelled(self.newest.changed()).await?.ok()?;
        }
    }

    fn next_in_log(&mut self) -> Option<Result<Arc<Event>, Lagged>> {
        let log = self.events.log.lock();
        let unread = log.next_id.checked_sub(self.next_id).and_then(|unread| usize::try_from(unread).ok());
        let Some(start) = unread.and_then(|unread| log.events.len().checked_sub(unread)) else {
            self.next_id = log.next_id;
            return Some(Err(Lagged(log.next_id - 1)));
        };
        let found = log.events.range(start..).find(|event| event.key.starts_with(&self.prefix));
        self.next_id = found.map_or(log.next_id, |event| event.id + 1);
        found.cloned().map(Ok)
    }
}

impl KeyListener<'_> {
    pub async fn changed(&mut self) {
        self.changes.changed().await.ok();
    }
}

impl Drop for KeyListener<'_> {
    fn drop(&mut self) {
        let mut listeners = self.events.listeners.lock();
        // The receiver is let go under the lock, so that the last two to leave cannot each count the other.
        self.changes = watch::channel(()).1;
        if listeners.get(self.key).is_some_and(|sender| sender.receiver_count() == 0) {
            listeners.remove(self.key);
        }
    }
}
