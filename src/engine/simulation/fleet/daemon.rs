//! One daemon of the fleet: its file, its disk, and its way to Redis.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::world::World;
use crate::common::testing::SteppedWall;
use crate::config::Config;
use crate::engine::Engine;
use crate::engine::simulation::disk::ModelDisk;
use crate::engine::simulation::process::{Boot, ModelMachine, Process};
use crate::store::model::{Passage, Server};

pub const LEASE: Duration = Duration::from_secs(10);

/// Each entry has a host of its own name, but for the two that start from one refresh token.
const CONFIG: &str = r#"
    env_file = "env"
    server.max_keys = MAX_KEYS
    defaults.timeout = "5s"
    host.source.pace = true
    host.city.pace = { reserve = 10 }

    [api]
    tick = { url = "http://tick/", every = "4s", jitter = 0 }
    source = { url = "http://source/EDITION", every = "25s", ttl = "5m", adaptive = true, active = "00:00-24:00" }
    derived = { url = "http://derived/{{ api.source.made }}", every = "1h", repeat = { until = ".made / 500 | floor % 4 > 0", every = "300ms" } }
    report = { url = "http://report/EDITION", mode = "manual", tags = ["reports"], write_to = "report", on_change = { command = ["true"] } }
    minutely = { url = "http://minutely/", cron = "* * * * *", timezone = "UTC" }
    limited = { url = "http://limited/", every = "20s", ttl = "30s", next_refresh = "18" }
    lazy = { url = "http://lazy/", mode = "on_read", every = "5s" }
    lazier = { url = "http://lazier/{{ api.lazy.made }}", mode = "on_read", every = "5s" }
    account = { url = "http://account/", oauth2 = { client_id = "{{ env.CLIENT }}", client_secret = "secret" } }
    orders = { url = "http://orders/", bearer = "{{ api.account }}", every = "1h" }
    east = { url = "http://issuer/", form = { audience = "east" }, oauth2 = { grant = "refresh_token", client_id = "c", refresh_token = "r0" } }
    west = { url = "http://issuer/", form = { audience = "west" }, oauth2 = { grant = "refresh_token", client_id = "c", refresh_token = "r0" } }
    stock = { for_each = ["first", "{{ api.source.made }}"], url = "http://stock/{{ item }}", every = "1h" }
    summary = { value = { source = "{{ api.source }}", stock = "{{ api.stock }}", for = "{{ api.source.for }}" } }
    city = { url = "http://city/{{ args.name }}", args = ["name"], ttl = "1m", idle = "90s", max_members = 3, initial = "none", on_error = { command = ["true"] } }
"#;

/// What differs from file to file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Edition {
    pub number: u32,
    pub client: &'static str,
    pub max_keys: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Network {
    #[default]
    Fine,
    /// Loses some requests and replies, and delays some past the daemon's patience.
    Lossy,
    Cut,
}

pub struct Daemon {
    pub name: &'static str,
    pub edition: Edition,
    pub machine: Arc<ModelMachine>,
    pub network: Arc<Mutex<Network>>,
    pub running: Option<Running>,
    wall: SteppedWall,
    disk: Arc<ModelDisk>,
}

#[derive(Clone)]
pub struct Running {
    pub process: Arc<Process>,
    pub engine: Arc<Engine>,
    /// Unset until it has joined the fleet, or failed to: a daemon listens only after that.
    pub is_open: Arc<Mutex<bool>>,
}

impl Edition {
    pub fn config(self) -> Arc<Config> {
        let folder = tempfile::tempdir().unwrap();
        let text = CONFIG
            .replace("EDITION", &self.number.to_string())
            .replace("MAX_KEYS", &self.max_keys.to_string());
        std::fs::write(folder.path().join("apis.toml"), text).unwrap();
        std::fs::write(folder.path().join("env"), format!("CLIENT={}", self.client)).unwrap();
        Config::load(folder.path().join("apis.toml")).unwrap().into()
    }
}

impl Network {
    fn passage(self, random: &mut SmallRng) -> Passage {
        let mut leg = || match (self, random.random_range(0..100)) {
            (Self::Cut, _) | (Self::Lossy, 0..4) => None,
            (Self::Lossy, 4..20) => Some(Duration::from_millis(random.random_range(1..4000))),
            _ => Some(Duration::from_millis(random.random_range(1..8))),
        };
        Passage { there: leg(), back: leg() }
    }
}

impl Daemon {
    pub fn new(name: &'static str, edition: Edition, seconds_ahead: i64) -> Self {
        let wall = SteppedWall::default();
        wall.step(seconds_ahead);
        Self {
            name,
            edition,
            machine: Arc::default(),
            network: Arc::default(),
            running: None,
            wall,
            disk: Arc::default(),
        }
    }

    /// Its engine, if a caller would get an answer from it.
    pub fn answering(&self) -> Option<Running> {
        self.running.clone().filter(|running| *running.is_open.lock() && !running.process.is_paused())
    }

    /// Does nothing if it is running.
    pub fn start(&mut self, world: &Arc<World>, redis: &Arc<Server>, random: &mut SmallRng) {
        if self.running.is_some() {
            return;
        }
        let (network, luck) = (self.network.clone(), Mutex::new(SmallRng::from_rng(random)));
        let client = redis.client(self.name, LEASE, move || network.lock().passage(&mut luck.lock()));
        let (process, config) = (Arc::<Process>::default(), self.edition.config());
        let engine =
            process.engine(Boot { fleet: Some(Arc::new(client)), ..self.boot(world, &config) }, random);
        let running = Running { process: process.clone(), engine, is_open: Arc::default() };
        self.running = Some(running.clone());
        process.spawn(async move {
            running.engine.open().await.unwrap();
            running.engine.start_polling_without_cron();
            *running.is_open.lock() = true;
        });
    }

    fn boot<'a>(&self, world: &Arc<World>, config: &'a Config) -> Boot<'a> {
        let (transport, machine, disk) = (world.clone(), self.machine.clone(), self.disk.clone());
        Boot { name: self.name, clock: self.wall.clock(), transport, machine, disk, fleet: None, config }
    }

    /// What a restart would bring up now, before it has asked anything of anyone.
    pub async fn as_if_restarted(&self, world: &Arc<World>, random: &mut SmallRng) -> Arc<Engine> {
        let (process, config) = (Arc::<Process>::default(), self.edition.config());
        process.kill();
        let engine =
            process.engine(Boot { disk: self.disk.after_stop(), ..self.boot(world, &config) }, random);
        engine.open().await.unwrap();
        engine
    }

    pub fn kill(&mut self, redis: &Server) {
        if let Some(running) = self.running.take() {
            self.disk = self.disk.after_kill();
            running.process.kill();
            redis.disconnect(self.name);
        }
    }

    pub async fn stop(&mut self, redis: &Server) {
        if let Some(running) = self.answering() {
            running.engine.stop().await;
            self.disk = self.disk.after_stop();
            self.kill(redis);
        }
    }
}
