//! Scripted upstreams on paused time, for promises about when requests are sent.

mod active;
mod adaptive;
mod next_refresh;
mod not_yet;
mod pace;
mod pages;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::HeaderMap;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde_json::Value;
use tokio::time::{Instant, sleep, sleep_until};

use super::disk::ModelDisk;
use super::process::{Boot, Process};
use crate::common::testing::{SteppedWall, take_broken_invariant};
use crate::config::{Config, Connection};
use crate::engine::{Engine, EngineError, Status, Wants};
use crate::store::model::{Passage, Server};
use crate::upstream::{SendError, Transport};

/// The wall clock when a scene begins: Friday 15 January 2027, 08:00 UTC.
const EPOCH: u64 = 1_800_000_000;
const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
const NAMES: [&str; 3] = ["first", "second", "third"];

#[derive(Clone)]
struct Request {
    /// In seconds since the scene began.
    at: f64,
    /// With its query.
    path: String,
    headers: HeaderMap,
}

struct Response(http::response::Builder, String);

type Script = Box<dyn FnMut(&Request) -> Response + Send>;

struct Upstream {
    began: Instant,
    script: Mutex<Script>,
    requests: Mutex<Vec<Request>>,
}

/// One daemon, or a fleet of three, and their upstream.
struct Scene {
    upstream: Arc<Upstream>,
    wall: SteppedWall,
    config: Arc<Config>,
    redis: Option<Arc<Server>>,
    random: SmallRng,
    daemons: Vec<(Arc<Engine>, Arc<ModelDisk>)>,
}

fn json(body: impl ToString) -> Response {
    Response(http::Response::builder().header("content-type", "application/json"), body.to_string())
}

impl Response {
    fn status(self, status: u16) -> Self {
        Self(self.0.status(status), self.1)
    }

    fn header(self, name: &str, value: impl ToString) -> Self {
        Self(self.0.header(name, value.to_string()), self.1)
    }
}

#[async_trait]
impl Transport for Upstream {
    async fn send(
        &self,
        _: Option<&Arc<Connection>>,
        _: Option<Duration>,
        request: reqwest::Request,
    ) -> Result<reqwest::Response, SendError> {
        let (at, path) =
            (self.began.elapsed().as_secs_f64(), request.url()[url::Position::BeforePath..].into());
        let request = Request { at, path, headers: request.headers().clone() };
        let Response(head, body) = (self.script.lock())(&request);
        self.requests.lock().push(request);
        Ok(head.body(body).unwrap().into())
    }
}

fn config(text: &str) -> Arc<Config> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Config::load(&file).and_then(Config::strict).unwrap().into()
}

impl Scene {
    async fn lone(text: &str, script: impl FnMut(&Request) -> Response + Send + 'static) -> Self {
        Self::start(1, 0, text, script).await
    }

    async fn start(
        daemons: usize,
        seed: u64,
        text: &str,
        script: impl FnMut(&Request) -> Response + Send + 'static,
    ) -> Self {
        let script: Script = Box::new(script);
        let mut scene = Self {
            upstream: Upstream { began: Instant::now(), script: script.into(), requests: Mutex::default() }
                .into(),
            wall: SteppedWall::default(),
            config: config(text),
            redis: (daemons > 1).then(Arc::default),
            random: SmallRng::seed_from_u64(seed),
            daemons: Vec::new(),
        };
        for name in &NAMES[..daemons] {
            let daemon = scene.boot(name, Arc::default()).await;
            scene.daemons.push(daemon);
        }
        scene
    }

    async fn boot(&mut self, name: &str, disk: Arc<ModelDisk>) -> (Arc<Engine>, Arc<ModelDisk>) {
        let leg = Some(Duration::from_millis(1));
        let passage = move || Passage { there: leg, back: leg };
        let client = self.redis.as_ref().map(|redis| redis.client(name, Duration::from_secs(10), passage));
        let boot = Boot {
            name,
            clock: self.wall.clock(),
            transport: self.upstream.clone(),
            machine: Arc::default(),
            disk: disk.clone(),
            fleet: client.map(|client| Arc::new(client) as _),
            config: &self.config,
        };
        let engine = Arc::<Process>::default().engine(boot, &mut self.random);
        engine.open().await.unwrap();
        engine.start_polling_without_cron();
        (engine, disk)
    }

    /// Restarts the daemons one after the other.
    async fn restart(&mut self) {
        for (index, name) in NAMES.into_iter().enumerate().take(self.daemons.len()) {
            let (engine, disk) = self.daemons[index].clone();
            engine.stop().await;
            self.daemons[index] = self.boot(name, disk.after_stop()).await;
        }
    }

    async fn restart_with(&mut self, text: &str) {
        self.config = config(text);
        self.restart().await;
    }

    async fn reload(&mut self, text: &str) {
        self.config = config(text);
        self.engine().reload(self.config.clone()).await;
    }

    fn engine(&self) -> &Engine {
        &self.daemons[0].0
    }

    /// Lets time pass until just after this many seconds since the scene began.
    async fn until(&self, seconds: u64) {
        sleep_until(self.upstream.began + Duration::from_secs(seconds)).await;
        sleep(Duration::from_millis(100)).await;
        assert_eq!(take_broken_invariant(), None);
    }

    fn now(&self) -> u64 {
        self.upstream.began.elapsed().as_secs()
    }

    fn status(&self, key: &str) -> Status {
        self.engine().status(key).unwrap()
    }

    async fn read(&self, key: &str) -> Result<Value, EngineError> {
        let served = self.engine().read(key, Wants::default()).await?;
        Ok(served.value.content().tree().unwrap())
    }

    fn requests(&self, prefix: &str) -> Vec<Request> {
        self.upstream.requests.lock().iter().filter(|it| it.path.starts_with(prefix)).cloned().collect()
    }

    /// When paths with this prefix were asked for, in whole seconds.
    fn times(&self, prefix: &str) -> Vec<u64> {
        self.requests(prefix).iter().map(|request| request.at as u64).collect()
    }

    fn gaps(&self, prefix: &str) -> Vec<f64> {
        self.requests(prefix).windows(2).map(|pair| pair[1].at - pair[0].at).collect()
    }
}
