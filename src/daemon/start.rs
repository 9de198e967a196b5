//! The order of starting and stopping. Whatever can fail does so before the first request goes out.

use std::sync::Arc;

use sd_notify::NotifyState;
use tokio::sync::mpsc;

use super::handle::Cause;
use super::reload::Reloader;
use super::{Daemon, Error, Options, Role};
use crate::common::clock::Clock;
use crate::common::offload::blocking;
use crate::config::Config;
use crate::engine::{Engine, LocalMachine, Parts};
use crate::server::{self, App, Listener};
use crate::store::{Codec, Database, Disk, Fleet, Redis, StateFolder};
use crate::upstream::Network;

/// The state folder, with an engine that has yet to be given what is saved there.
struct Home {
    engine: Arc<Engine>,
    disk: Arc<Disk>,
    folder: StateFolder,
}

impl Daemon {
    /// Holds the state folder, restores what it has, listens, and starts to poll. It needs a tokio runtime.
    ///
    /// The config's files are read again whenever they change.
    pub async fn start(config: Config, options: Options) -> Result<Self, Error> {
        Ok(start(Arc::new(config), options).await?)
    }
}

async fn start(config: Arc<Config>, Options { state_dir, listen, role }: Options) -> Result<Daemon, Cause> {
    let state_dir = state_dir.unwrap_or_else(|| config.state_dir());
    let folder = blocking(move || StateFolder::hold(&state_dir)).await?;
    let listeners =
        Listener::bind_all(listen.as_ref().unwrap_or(&config.server.listen), config.server.socket_mode)?;
    let urls: Vec<_> = listeners.iter().map(|listener| listener.url(config.server.tls.is_some())).collect();
    let (home, database) = Home::open(folder, config.clone()).await?;
    let (engine, admin_key) = (home.engine.clone(), home.folder.admin_key.clone());
    let stop_on_drop = engine.stopping().clone().drop_guard();

    let (reloads, requests) = mpsc::channel(1);
    let prepared = async {
        let app = App::new(engine.clone(), &config, &listeners, &home.folder, reloads.clone())?;
        home.restore(database).await?;
        if let Some(url) = urls.first().filter(|_| role != Role::OneShot) {
            home.folder.publish_address(url)?;
        }
        Ok(app)
    };
    let app = match prepared.await {
        Ok(app) => app,
        Err(cause) => {
            home.close().await;
            return Err(cause);
        }
    };
    if role != Role::OneShot {
        engine.start_polling();
    }
    let reloader = Reloader::new(engine.clone(), app.clone(), &config, role);
    role.notify(&[NotifyState::Ready]);
    let running = tokio::spawn(async move {
        tokio::join!(server::serve(app, listeners), reloader.run(requests));
        role.notify(&[NotifyState::Stopping]);
        home.close().await;
    });
    Ok(Daemon { engine, urls, reloads, admin_key, running, stop_on_drop })
}

impl Home {
    async fn open(folder: StateFolder, config: Arc<Config>) -> Result<(Self, Database), Cause> {
        blocking(move || {
            let codec = Codec::new(config.store.keys())?;
            let (disk, daemon_id) = (Arc::<Disk>::default(), Arc::<str>::from(folder.daemon_id.as_str()));
            let redis = config.store.redis.clone();
            let redis =
                redis.map(|settings| Redis::new(settings, codec.clone(), daemon_id.clone())).transpose()?;
            let runtime = tokio::runtime::Handle::current();
            // Sealed with a mistyped key, the database would refuse the right one.
            let confirm_key = || redis.as_ref().map_or(Ok(()), |redis| runtime.block_on(redis.confirm_key()));
            let database = Database::open(&folder.path, codec, confirm_key)?;
            let parts = Parts {
                clock: Clock::system(),
                random: rand::make_rng(),
                spawner: Box::new(move |task| drop(runtime.spawn(task))),
                transport: Arc::new(Network::default()),
                machine: Arc::new(LocalMachine),
                storage: disk.clone(),
                fleet: redis.map(|redis| Arc::new(redis) as Arc<dyn Fleet>),
                daemon_id,
            };
            Ok((Self { engine: Engine::new(parts, &config), disk, folder }, database))
        })
        .await
    }

    async fn restore(&self, database: Database) -> Result<(), Cause> {
        let (engine, disk) = (self.engine.clone(), self.disk.clone());
        blocking(move || {
            database.load(|records| engine.restore(records)).and_then(|()| disk.start(database))
        })
        .await?;
        Ok(self.engine.open().await?)
    }

    /// The folder is let go last, so that the next daemon finds everything saved.
    async fn close(self) {
        self.folder.withdraw_address();
        self.engine.stop().await;
        blocking(move || {
            self.disk.close();
            drop(self.folder);
        })
        .await;
    }
}
