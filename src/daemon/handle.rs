//! What a program can do with a running daemon. These items are public, and so they stay few.

use std::time::SystemTime;

use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::Daemon;
use crate::common::content::Content;
use crate::engine::{EngineError, EventKind, Subscription, Wants};
use crate::policy::{Freshness, Moment};
use crate::server::ListenError;
use crate::store::{FolderError, StoreError};

/// Why a call failed. It prints as one line, with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(#[from] Cause);

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Engine(#[from] EngineError),
    #[error("the value is not of the type that was asked for: {0}")]
    Type(#[from] serde_json::Error),
}

/// A value as it was when it was read.
#[derive(Clone)]
pub struct Value {
    content: Content,
    freshness: Freshness,
    expires_at: Option<SystemTime>,
}

/// A subscription, from [`Daemon::subscribe`].
pub struct Events(Subscription);

/// What has happened, and to which key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// It has a new value.
    Changed(String),
    /// A refresh failed.
    Failed(String),
    /// A refresh worked after a failure.
    Recovered(String),
    /// Its lifetime is over.
    Expired(String),
    /// Its value was removed.
    Removed(String),
    /// The subscriber fell behind and missed events, so it should read its keys again.
    Lagged,
}

impl Daemon {
    /// The value of `key`, secret or not. With none to serve, this waits for one fetch.
    pub async fn get(&self, key: &str) -> Result<Value, Error> {
        let served = self.engine.read(key, Wants::default()).await.map_err(Cause::from)?;
        let expiry = self.engine.clock.to_wall(served.value.life.expires_at).finite();
        let expires_at = expiry.map(|expiry| SystemTime::UNIX_EPOCH + expiry.since(Moment::default()));
        Ok(Value { content: served.value.content(), freshness: served.freshness, expires_at })
    }

    /// Refreshes an entry now, and waits for the outcome.
    pub async fn refresh(&self, key: &str) -> Result<(), Error> {
        self.engine.refresh(key, false).await.map_err(Cause::from)?;
        Ok(())
    }

    /// The events, from now on, of the keys that start with `prefix`.
    pub fn subscribe(&self, prefix: &str) -> Result<Events, Error> {
        Ok(Events(self.engine.subscribe(prefix, None).map_err(Cause::from)?))
    }

    /// Where it listens, with the ports that it got.
    pub fn urls(&self) -> &[String] {
        &self.urls
    }

    /// Lets token exchanges finish, saves everything, and lets go of the state folder.
    pub async fn shutdown(self) {
        drop(self.stop_on_drop);
        self.running.await.ok();
    }

    /// The outcome goes to the log. A request that is already waiting stands for this one too.
    pub(crate) fn reload_soon(&self) {
        self.reloads.try_send(oneshot::channel().0).ok();
    }
}

impl Error {
    /// Whether there is no entry or value of that name.
    pub fn is_not_found(&self) -> bool {
        matches!(self.0, Cause::Engine(EngineError::NotFound(_)))
    }
}

impl Value {
    /// As HTTP would serve it: JSON, or the text or bytes of an unprocessed reply.
    pub fn bytes(&self) -> &[u8] {
        &self.content.body
    }

    /// Parsed. Text reads as a string, and bytes as one in base64.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Error> {
        Ok(serde_json::from_slice(&self.content.to_json()).map_err(Cause::from)?)
    }

    /// Whether it is past its expiry, or has none and its last refresh failed.
    pub fn is_stale(&self) -> bool {
        self.freshness != Freshness::Fresh
    }

    /// `None` if it never expires.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at
    }
}

/// It may be a secret, so this shows nothing of it.
impl std::fmt::Debug for Value {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Value").field("expires_at", &self.expires_at).finish_non_exhaustive()
    }
}

impl Events {
    /// `None` once the daemon is stopping.
    pub async fn next(&mut self) -> Option<Event> {
        let Ok(event) = self.0.next().await? else { return Some(Event::Lagged) };
        let key = event.key.to_string();
        Some(match event.kind {
            EventKind::Changed { .. } => Event::Changed(key),
            EventKind::Failed(_) => Event::Failed(key),
            EventKind::Recovered => Event::Recovered(key),
            EventKind::Expired => Event::Expired(key),
            EventKind::Removed => Event::Removed(key),
        })
    }
}
