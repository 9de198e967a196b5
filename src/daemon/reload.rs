//! Reads the config again, on request and when its files change. A bad file changes nothing.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::Role;
use crate::common::offload::blocking;
use crate::config::{self, Config, ConfigError, Diagnostic, Listen, Sources, StoreSettings};
use crate::engine::Engine;
use crate::server::{App, ReloadRequest, Reloaded};

/// Looking costs a few `stat` calls, and unlike inotify it works on every kind of mount.
const BETWEEN_LOOKS: Duration = Duration::from_millis(800);
/// A file must stay the same for this long, so that half of a save is not loaded.
const SETTLING: Duration = Duration::from_millis(100);

pub struct Reloader {
    engine: Arc<Engine>,
    app: Arc<App>,
    role: Role,
    path: PathBuf,
    sources: Sources,
    at_start: Fixed,
}

/// The settings that only a start applies.
struct Fixed {
    listen: Vec<Listen>,
    socket_mode: Option<u32>,
    state_dir: Option<PathBuf>,
    has_tls: bool,
    store: StoreSettings,
}

impl Fixed {
    fn of(Config { server, store, .. }: &Config) -> Self {
        Self {
            listen: server.listen.clone(),
            socket_mode: server.socket_mode,
            state_dir: server.state_dir.clone(),
            has_tls: server.tls.is_some(),
            store: store.clone(),
        }
    }

    fn differences(&self, other: &Self) -> impl Iterator<Item = String> + use<> {
        let settings = [
            ("[server] listen", self.listen != other.listen),
            ("[server] socket_mode", self.socket_mode != other.socket_mode),
            ("[server] state_dir", self.state_dir != other.state_dir),
            ("[server] tls", self.has_tls != other.has_tls),
            ("[store]", self.store != other.store),
        ];
        settings
            .into_iter()
            .filter(|(_, differs)| *differs)
            .map(|(name, _)| format!("the change to `{name}` needs a restart"))
    }
}

impl Reloader {
    pub fn new(engine: Arc<Engine>, app: Arc<App>, config: &Config, role: Role) -> Self {
        let reloader = Self {
            engine,
            app,
            role,
            path: config.path.clone(),
            sources: config.sources.clone(),
            at_start: Fixed::of(config),
        };
        reloader.warn(config.warnings(reloader.engine.clock.wall()), &reloader.at_start);
        reloader
    }

    pub async fn run(mut self, mut requests: mpsc::Receiver<ReloadRequest>) {
        let stopping = self.engine.stopping().clone();
        loop {
            let asker = tokio::select! {
                biased;
                () = stopping.cancelled() => return,
                request = requests.recv() => request,
                () = self.files_change(), if self.role != Role::OneShot => None,
            };
            if let Ok(now) = NotifyState::monotonic_usec_now() {
                self.role.notify(&[NotifyState::Reloading, now]);
            }
            let result = self.reload().await;
            match &result {
                Ok(reloaded) => tracing::info!(entries = reloaded.entries, "reloaded"),
                Err(mistakes) => {
                    tracing::error!("the config was not reloaded, and the old one keeps running\n{mistakes}")
                }
            }
            self.role.notify(&[NotifyState::Ready]);
            asker.map(|asker| asker.send(result));
        }
    }

    async fn files_change(&self) {
        let mut seen = self.sources.clone();
        loop {
            sleep(if seen == self.sources { BETWEEN_LOOKS } else { SETTLING }).await;
            let (earlier, current) = blocking(move || (seen.clone(), seen.current())).await;
            if current == earlier && current != self.sources {
                return;
            }
            seen = current;
        }
    }

    async fn reload(&mut self) -> Result<Reloaded, ConfigError> {
        let (path, mut sources) = (self.path.clone(), Sources::default());
        let (loaded, sources) = blocking(move || (config::load(&path, &mut sources), sources)).await;
        self.sources = sources;
        let config = Arc::new(loaded?);
        self.app
            .configure(&config)
            .map_err(|error| Diagnostic::new(error.to_string(), "then reload again"))?;
        self.engine.reload(config.clone()).await;
        self.app.forwards.open();
        let (entries, fixed, now) = (config.entries.len(), Fixed::of(&config), self.engine.clock.wall());
        // Both the warnings and the freeing of a large config take long.
        let warnings = blocking(move || config.warnings(now)).await;
        Ok(Reloaded { entries, warnings: self.warn(warnings, &fixed) })
    }

    /// Logs and returns the config's own warnings, with those that depend on the running daemon.
    fn warn(&self, mut warnings: Vec<String>, fixed: &Fixed) -> Vec<String> {
        warnings.extend(self.engine.clashes().into_iter().chain(self.at_start.differences(fixed)));
        for warning in &warnings {
            tracing::warn!("{warning}");
        }
        warnings
    }
}
