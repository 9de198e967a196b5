//! The connection to the primary, and what is known of its health.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::connection::{self, Connection};
use super::discovery::{Discovery, Primary, Standby};
use super::errors::{Error, explain};
use crate::config::{RedisServer, Topology};
use crate::store::{Notifications, StoreError};

/// How long Redis may be silent while a command waits.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3);
const REPLICA_TIMEOUT: Duration = Duration::from_secs(1);
/// How often the Sentinels are asked for the primary, and a lagging replica for a confirmation.
const RECHECK_INTERVAL: Duration = Duration::from_secs(2);
const RESUBSCRIBE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Link {
    discovery: Arc<Discovery>,
    /// The URL's hosts and ports, for messages.
    pub hosts: String,
    state: Mutex<State>,
    /// When and why the last write went unconfirmed by a replica. It is cleared once one is confirmed.
    last_miss: tokio::sync::Mutex<Option<(Instant, StoreError)>>,
}

#[derive(Clone)]
pub struct Session {
    pub connection: Connection,
    server: RedisServer,
}

enum State {
    Up { session: Box<Session>, since: Instant },
    Down(String),
}

impl Link {
    pub fn new(discovery: Discovery) -> Self {
        let hosts = discovery.hosts();
        let state = Mutex::new(State::Down(format!("Redis at {hosts} is not connected yet")));
        Self { discovery: discovery.into(), hosts, state, last_miss: None.into() }
    }

    /// A new connection, which nothing else uses until [`Self::mark_up`].
    pub async fn connect(&self) -> Result<Session, StoreError> {
        let server = self.discovery.primary().await?.server;
        let connection = Connection::open(&server, IDLE_TIMEOUT).await;
        let connection = connection
            .map_err(|error| explain(&server.address.to_string(), self.discovery.topology(), &error))?;
        Ok(Session { connection, server })
    }

    pub async fn subscribe(
        &self,
        session: &Session,
        channels: Vec<String>,
    ) -> Result<Notifications, StoreError> {
        let notifications = match connection::subscribe(&session.server, &channels, IDLE_TIMEOUT).await {
            Ok(notifications) => notifications,
            // Current Redis refuses `SUBSCRIBE` at `maxmemory`, but a daemon must join to delete anything.
            Err(error) if error.has_code("OOM") => poll_until_subscribed(session.server.clone(), channels),
            Err(error) => return Err(self.explain(&error)),
        };
        Ok(notifications.take_until(primary_replaced(self.discovery.clone(), session.server.clone())).boxed())
    }

    /// Waits until what has been written would outlast a failover. It needs no wait if there can be none.
    pub async fn replicate(&self) -> Result<(), StoreError> {
        let Session { connection, server } = self.session()?;
        let problem = match self.discovery.primary().await {
            Ok(primary) if primary.server.address != server.address => {
                return Err(self.disconnect(format!("Redis at {} has a new primary", self.hosts)));
            }
            Ok(Primary { standby: Standby::Absent, .. }) => {
                *self.last_miss.lock().await = None;
                return Ok(());
            }
            Ok(Primary { standby: Standby::Present, .. }) => {
                "has no replica that keeps up; check its replication"
            }
            _ => {
                "has no replica that answers, and half or more of these hosts do not answer either; bring them back"
            }
        };
        // `WAIT` holds up every command on the connection, so only one is sent at a time, and none soon after a miss.
        let mut last_miss = self.last_miss.lock().await;
        if let Some((_, error)) = last_miss.as_ref().filter(|(at, _)| at.elapsed() < RECHECK_INTERVAL) {
            return Err(error.clone());
        }
        let problem = match connection.query::<u32>("WAIT", (1, REPLICA_TIMEOUT.as_millis() as u64)).await {
            Err(error) if is_unavailable_command(&error) => format!(
                "has a replica but refuses `WAIT`; allow it, or if the provider fails over behind one address, \
                 name that address in a redis:// URL, with `prefix = \"{}\"`",
                self.discovery.key_prefix()
            ),
            Ok(0) => problem.into(),
            reply => {
                self.checked(reply)?;
                *last_miss = None;
                return Ok(());
            }
        };
        let error = StoreError::Unreplicated(format!("Redis at {} {problem}", self.hosts));
        if last_miss.replace((Instant::now(), error.clone())).is_none() {
            tracing::error!("{error}; refresh tokens wait, since a failover could forget a spent one");
        }
        Err(error)
    }

    /// Takes the link down, as it must be after [`StoreError::Away`].
    pub fn disconnect(&self, cause: String) -> StoreError {
        let error = StoreError::Away(cause);
        self.mark_down(&error);
        error
    }

    pub fn explain(&self, error: &Error) -> StoreError {
        explain(&self.hosts, self.discovery.topology(), error)
    }

    pub fn mark_up(&self, session: Session) {
        *self.state.lock() = State::Up { session: session.into(), since: Instant::now() };
    }

    pub fn mark_down(&self, error: &StoreError) {
        *self.state.lock() = State::Down(error.to_string());
    }

    /// How long Redis has been connected and taking writes, and thus able to record the others' heartbeats.
    pub fn up_for(&self) -> Duration {
        match &*self.state.lock() {
            State::Up { since, .. } => since.elapsed(),
            State::Down(_) => Duration::ZERO,
        }
    }

    pub fn connection(&self) -> Result<Connection, StoreError> {
        match &*self.state.lock() {
            State::Up { session, .. } => Ok(session.connection.clone()),
            State::Down(cause) => Err(StoreError::Away(cause.clone())),
        }
    }

    fn session(&self) -> Result<Session, StoreError> {
        match &*self.state.lock() {
            State::Up { session, .. } => Ok((**session).clone()),
            State::Down(cause) => Err(StoreError::Away(cause.clone())),
        }
    }

    /// Any error but a lack of memory takes the link down, so that nothing else waits on it.
    pub fn checked<T>(&self, result: Result<T, Error>) -> Result<T, StoreError> {
        result.map_err(|error| match self.explain(&error) {
            full @ StoreError::Full(_) => {
                if let State::Up { since, .. } = &mut *self.state.lock() {
                    *since = Instant::now();
                }
                full
            }
            error => self.disconnect(error.to_string()),
        })
    }
}

/// Hosted servers word this in their own ways. A primary that has just been demoted refuses `WAIT` too.
fn is_unavailable_command(error: &Error) -> bool {
    error.has_code("NOPERM") || (error.has_code("ERR") && !error.says("replica instances"))
}

/// Yields at each attempt to subscribe, so that the log is read meanwhile, and then yields the subscription's notifications.
fn poll_until_subscribed(server: RedisServer, channels: Vec<String>) -> Notifications {
    let attempts = stream::unfold(Some((server, channels)), async |unsubscribed| {
        let (server, channels) = unsubscribed?;
        sleep(RESUBSCRIBE_INTERVAL).await;
        let notification = stream::iter([()]);
        match connection::subscribe(&server, &channels, IDLE_TIMEOUT).await {
            Ok(notifications) => Some((notification.chain(notifications).boxed(), None)),
            Err(error) if error.has_code("OOM") => Some((notification.boxed(), Some((server, channels)))),
            Err(_) => None,
        }
    });
    attempts.flatten().boxed()
}

/// Ends once the Sentinels name another primary: the old one can go on taking writes for some seconds.
/// A cluster's node says so itself.
async fn primary_replaced(discovery: Arc<Discovery>, server: RedisServer) {
    if !matches!(discovery.topology(), Topology::Sentinel(_)) {
        return std::future::pending().await;
    }
    loop {
        sleep(RECHECK_INTERVAL).await;
        if discovery.primary().await.is_ok_and(|primary| primary.server.address != server.address) {
            return;
        }
    }
}
