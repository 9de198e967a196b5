//! The connection to the primary, and what is known of its health.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::client::{self, Command, Connection, Error};
use super::discovery::{Discovery, Primary, Standby};
use super::errors::explain;
use crate::config::{RedisServer, Topology};
use crate::store::{Notices, StoreError};

pub const PATIENCE: Duration = Duration::from_secs(3);
const REPLICA_PATIENCE: Duration = Duration::from_secs(1);
const BETWEEN_LOOKS: Duration = Duration::from_secs(2);

pub struct Link {
    discovery: Arc<Discovery>,
    /// The URL's hosts and ports, for messages.
    pub place: String,
    state: Mutex<State>,
    /// When a replica last failed to confirm, until one does.
    last_miss: tokio::sync::Mutex<Option<Instant>>,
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
        let place = discovery.place();
        let state = Mutex::new(State::Down(format!("Redis at {place} is not connected yet")));
        Self { discovery: discovery.into(), place, state, last_miss: None.into() }
    }

    /// A new connection, which nothing else uses until [`Self::mark_up`].
    pub async fn connect(&self) -> Result<Session, StoreError> {
        let server = self.discovery.primary().await?.server;
        let connection = Connection::open(&server, PATIENCE).await;
        let connection = connection
            .map_err(|error| explain(&server.address.to_string(), self.discovery.topology(), &error))?;
        Ok(Session { connection, server })
    }

    pub async fn subscribe(&self, session: &Session, channels: Vec<String>) -> Result<Notices, StoreError> {
        let notices =
            client::subscribe(&session.server, channels).await.map_err(|error| self.explain(&error))?;
        Ok(notices.take_until(replacement(self.discovery.clone(), session.server.clone())).boxed())
    }

    /// Waits until what has been written would outlast a failover. It needs no wait if there can be none.
    pub async fn replicate(&self) -> Result<(), StoreError> {
        let Session { connection, server } = self.session()?;
        let problem = match self.discovery.primary().await {
            Ok(primary) if primary.server.address != server.address => {
                return Err(self.give_up(format!("Redis at {} has a new primary", self.place)));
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
        // A wait holds up every command on the connection, so there is one at a time and a rest after a miss.
        let mut last_miss = self.last_miss.lock().await;
        let problem = format!("Redis at {} {problem}", self.place);
        if last_miss.is_none_or(|miss| miss.elapsed() >= BETWEEN_LOOKS) {
            let wait = Command::new("WAIT", (1, REPLICA_PATIENCE.as_millis() as u64));
            if self.checked::<u32>(connection.query(&wait).await)? > 0 {
                *last_miss = None;
                return Ok(());
            }
            if last_miss.replace(Instant::now()).is_none() {
                tracing::error!("{problem}; refresh tokens wait, since a failover could forget a spent one");
            }
        }
        Err(StoreError::Unreplicated(problem))
    }

    /// Takes the link down, as it must be after [`StoreError::Away`].
    pub fn give_up(&self, cause: String) -> StoreError {
        let error = StoreError::Away(cause);
        self.mark_down(&error);
        error
    }

    pub fn explain(&self, error: &Error) -> StoreError {
        explain(&self.place, self.discovery.topology(), error)
    }

    pub fn mark_up(&self, session: Session) {
        *self.state.lock() = State::Up { session: session.into(), since: Instant::now() };
    }

    pub fn mark_down(&self, error: &StoreError) {
        *self.state.lock() = State::Down(error.to_string());
    }

    /// How long daemons have been able to say that they are alive, as far as this one can tell.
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
            error => self.give_up(error.to_string()),
        })
    }
}

/// Ends once the Sentinels name another primary: the old one can go on taking writes for some seconds.
/// A cluster's node says so itself.
async fn replacement(discovery: Arc<Discovery>, server: RedisServer) {
    if !matches!(discovery.topology(), Topology::Sentinel(_)) {
        return std::future::pending().await;
    }
    loop {
        sleep(BETWEEN_LOOKS).await;
        if discovery.primary().await.is_ok_and(|primary| primary.server.address != server.address) {
            return;
        }
    }
}
