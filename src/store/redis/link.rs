//! The connection to Redis, and what is known of its health.

use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::{MultiplexedConnection, PubSubStream};
use redis::{AsyncConnectionConfig, ErrorKind, RedisError, RedisResult};
use tokio::time::Instant;

use crate::secret::Secret;
use crate::store::StoreError;

pub const PATIENCE: Duration = Duration::from_secs(3);

pub struct Link {
    client: redis::Client,
    /// The host and port, for messages.
    pub place: String,
    state: Mutex<State>,
}

enum State {
    Up { connection: MultiplexedConnection, since: Instant },
    Down(String),
}

impl Link {
    pub fn new(url: &Secret) -> Result<Self, StoreError> {
        let client = redis::Client::open(url.expose())
            .map_err(|_| StoreError::Refused("`[store] redis` is not a usable Redis URL".into()))?;
        let place = client.get_connection_info().addr().to_string();
        let state = Mutex::new(State::Down(format!("Redis at {place} is not connected yet")));
        Ok(Self { client, place, state })
    }

    /// A new connection, which nothing else uses until [`Self::mark_up`].
    pub async fn connect(&self) -> Result<MultiplexedConnection, StoreError> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let connected = self.client.get_multiplexed_async_connection_with_config(&config).await;
        connected.map_err(|error| self.explain(&error))
    }

    pub async fn subscribe(&self, channels: &[String]) -> Result<PubSubStream, StoreError> {
        let explain = |error| self.explain(&error);
        let mut subscriber = self.client.get_async_pubsub().await.map_err(explain)?;
        subscriber.subscribe(channels).await.map_err(explain)?;
        Ok(subscriber.into_on_message())
    }

    pub fn explain(&self, error: &RedisError) -> StoreError {
        let is_denied = error.kind() == ErrorKind::AuthenticationFailed
            || matches!(error.code(), Some("NOAUTH" | "WRONGPASS" | "NOPERM"));
        if is_denied {
            return StoreError::Refused(format!(
                "Redis at {} refused the user or password ({error}); check `[store] redis`",
                self.place
            ));
        }
        StoreError::Away(format!("Redis at {} cannot be used: {error}", self.place))
    }

    pub fn mark_up(&self, connection: MultiplexedConnection) {
        *self.state.lock() = State::Up { connection, since: Instant::now() };
    }

    pub fn mark_down(&self, error: &StoreError) {
        *self.state.lock() = State::Down(error.to_string());
    }

    pub fn up_for(&self) -> Duration {
        match &*self.state.lock() {
            State::Up { since, .. } => since.elapsed(),
            State::Down(_) => Duration::ZERO,
        }
    }

    pub fn connection(&self) -> Result<MultiplexedConnection, StoreError> {
        match &*self.state.lock() {
            State::Up { connection, .. } => Ok(connection.clone()),
            State::Down(cause) => Err(StoreError::Away(cause.clone())),
        }
    }

    /// Any error takes the link down, so that nothing else waits on it until it has been checked.
    pub fn checked<T>(&self, result: RedisResult<T>) -> Result<T, StoreError> {
        result
            .map_err(|error| StoreError::Away(self.explain(&error).to_string()))
            .inspect_err(|error| self.mark_down(error))
    }
}
