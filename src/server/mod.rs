//! The HTTP API, who may use it, and the dashboard. It fetches nothing by itself.

mod accept;
mod access;
mod coalescing;
mod connections;
mod cross_origin;
mod forwarding;
mod input;
mod listener;
mod parts;
mod problem;
mod rate_limiter;
mod reply;
mod routes;
mod service;
mod slow_callers;

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{mpsc, oneshot};
use tokio_rustls::TlsAcceptor;

pub use accept::serve;
pub use input::MAX_BODY_BYTES;
pub use listener::{ListenError, Listener};
pub use problem::{Code, Problem};
pub use routes::{InvalidatedCount, LoginLine, Overview, Page, Reloaded, Trial};

use crate::common::secret::Secret;
use crate::config::{Config, ConfigError};
use crate::engine::Engine;
use crate::forward::Forwards;
use crate::store::StateFolder;
use crate::upstream::LoginCallback;
use access::{Caller, Guard};
use parts::Parts;

/// A request to reload, with the way to answer it.
pub type ReloadRequest = oneshot::Sender<Result<Reloaded, ConfigError>>;

/// What the routes share.
pub struct App {
    engine: Arc<Engine>,
    pub forwards: Arc<Forwards>,
    guard: RwLock<Guard>,
    tls: RwLock<Option<TlsAcceptor>>,
    parts: Parts,
    reloads: mpsc::Sender<ReloadRequest>,
    admin_key: Secret,
    exposed: bool,
    /// The browser logins that wait for an answer, by entry.
    logins: Mutex<HashMap<String, LoginCallback>>,
}

/// Whether `[server] tls` would work.
pub fn check_tls(config: &Config) -> Result<(), ListenError> {
    if let Some(tls) = &config.server.tls {
        listener::acceptor(tls)?;
    }
    Ok(())
}

impl App {
    pub fn new(
        engine: Arc<Engine>,
        config: &Config,
        listeners: &[Listener],
        folder: &StateFolder,
        reloads: mpsc::Sender<ReloadRequest>,
    ) -> Result<Arc<Self>, ListenError> {
        let admin_key = folder.admin_key.clone();
        let exposed = listeners.iter().any(Listener::is_exposed);
        let guard = Guard::new(config, admin_key.clone(), exposed, None).into();
        let tls = config.server.tls.as_ref().map(listener::acceptor).transpose()?.into();
        let parts = Parts::new(engine.budget().clone());
        Ok(Arc::new(Self {
            forwards: Forwards::new(engine.clone(), config),
            engine,
            guard,
            tls,
            parts,
            reloads,
            admin_key,
            exposed,
            logins: Mutex::default(),
        }))
    }

    /// Who a caller is now. Rights are checked when data is sent, and a reload may have come since the request did.
    fn identify_again(&self, headers: &HeaderMap) -> Result<Caller, Problem> {
        self.guard.read().identify(headers)
    }

    /// Applies a new config's keys, rates, forwards and certificate. After an error, none of them has changed.
    pub fn configure(&self, config: &Config) -> Result<(), ListenError> {
        let renewed = config.server.tls.as_ref().map(listener::acceptor).transpose()?;
        // Clients were told the scheme, so only a restart turns TLS on or off.
        if let Some((tls, renewed)) = self.tls.write().as_mut().zip(renewed) {
            *tls = renewed;
        }
        let mut guard = self.guard.write();
        *guard = Guard::new(config, self.admin_key.clone(), self.exposed, Some(&guard));
        self.forwards.configure(config);
        Ok(())
    }
}
