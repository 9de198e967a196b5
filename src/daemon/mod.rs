//! Puts the parts together, and is the handle that an embedding program holds.

mod handle;
mod reload;
mod start;

use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::DropGuard;

pub use handle::{Error, Event, Events, Value};

use crate::config::Listen;
use crate::engine::Engine;
use crate::server::ReloadRequest;

/// A running daemon. Dropping it starts a shutdown, and [`Daemon::shutdown`] also waits for its end.
pub struct Daemon {
    engine: Arc<Engine>,
    urls: Vec<String>,
    reloads: mpsc::Sender<ReloadRequest>,
    pub(crate) admin_key: crate::common::secret::Secret,
    running: JoinHandle<()>,
    stop_on_drop: DropGuard,
}

/// What [`Daemon::start`] does differently from its config.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) listen: Option<Vec<Listen>>,
    pub(crate) role: Role,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Role {
    #[default]
    Embedded,
    /// Tells systemd how it is doing.
    Service,
    /// Serves one command: it polls nothing, and no other command can find it.
    OneShot,
}

impl Options {
    /// Keeps the state in this folder.
    #[must_use]
    pub fn state_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self { state_dir: Some(folder.into()), ..self }
    }

    /// Listens nowhere, so that only the handle can read.
    #[must_use]
    pub fn without_http(self) -> Self {
        Self { listen: Some(Vec::new()), ..self }
    }
}

impl Role {
    fn notify(self, states: &[sd_notify::NotifyState<'_>]) {
        if self == Self::Service {
            sd_notify::notify(states).ok();
        }
    }
}
