//! Real forwards and engines on paused time, through faults, revocations, changes of account, invalidations, reloads
//! and restarts. An odd seed has a fleet of two daemons, and an even one a lone daemon.

mod callers;
mod world;

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use tokio::time::sleep;

use super::Forwards;
use crate::common::content::Content;
use crate::common::testing::{SteppedWall, take_broken_invariant};
use crate::config::Config;
use crate::engine::simulation::disk::ModelDisk;
use crate::engine::simulation::process::{Boot, Process};
use crate::engine::simulation::run_seeds;
use crate::engine::{Condition, PlainValue, Selector};
use crate::store::Fleet;
use crate::store::model::{Passage, Server};
use callers::{Callers, Daemon};
use world::World;

const MAX_MEMORY: u64 = 16_000;
const PATHS: [&str; 5] = ["/a", "/a?page=2", "/b", "/c", "/d"];
const NAMES: [&str; 2] = ["north", "south"];

/// Writes also go through `direct`, which has no cache of its own.
const CONFIG: &str = r#"
    server.max_memory = MAX_MEMORY
    defaults.timeout = "5s"

    [api]
    token = { url = "http://issuer/", min_gap = 0, oauth2 = { client_id = "c", refresh_token = "{{ file('account') }}" } }

    [forward]
    cached = { url = "http://shop", bearer = "{{ api.token }}", allow = "* /**", cache = { ttl = "60s", stale_for = "30s", idle = "5m", max_members = MEMBERS } }
    direct = { url = "http://shop", bearer = "{{ api.token }}", allow = "* /**" }
"#;

struct Run {
    seed: u64,
    random: SmallRng,
    folder: TempDir,
    wall: SteppedWall,
    redis: Option<Arc<Server>>,
    callers: Arc<Callers>,
    daemons: Vec<(Daemon, Arc<ModelDisk>)>,
    account: u64,
}

impl Run {
    async fn new(seed: u64) -> Self {
        let redis = (seed % 2 == 1).then(Arc::<Server>::default);
        let fleet_delay = Duration::from_millis(if redis.is_some() { 500 } else { 0 });
        let mut run = Self {
            seed,
            random: SmallRng::seed_from_u64(seed),
            folder: tempfile::tempdir().unwrap(),
            wall: SteppedWall::default(),
            callers: Callers::new(World::new(seed, fleet_delay)).into(),
            daemons: Vec::new(),
            account: 0,
            redis,
        };
        run.change_account();
        for number in 0..1 + usize::from(run.redis.is_some()) {
            let disk = Arc::<ModelDisk>::default();
            let daemon = run.boot(number, disk.clone()).await;
            run.daemons.push((daemon, disk));
        }
        run
    }

    fn world(&self) -> &World {
        &self.callers.world
    }

    fn config(&mut self) -> Arc<Config> {
        let (members, file) = (self.random.random_range(3..5), self.folder.path().join("apis.toml"));
        let text =
            CONFIG.replace("MAX_MEMORY", &MAX_MEMORY.to_string()).replace("MEMBERS", &members.to_string());
        std::fs::write(&file, text).unwrap();
        Config::load(file).unwrap().into()
    }

    fn change_account(&mut self) {
        self.account += 1;
        std::fs::write(self.folder.path().join("account"), self.account.to_string()).unwrap();
    }

    async fn boot(&mut self, number: usize, disk: Arc<ModelDisk>) -> Daemon {
        let (name, config, leg) = (NAMES[number], self.config(), Some(Duration::from_millis(3)));
        let fleet = self.redis.as_ref().map(|redis| {
            let client =
                redis.client(name, Duration::from_secs(10), move || Passage { there: leg, back: leg });
            Arc::new(client) as Arc<dyn Fleet>
        });
        let (clock, transport) = (self.wall.clock(), self.callers.world.clone());
        let boot = Boot { name, clock, transport, machine: Arc::default(), disk, fleet, config: &config };
        let engine = Arc::<Process>::default().engine(boot, &mut self.random);
        engine.open().await.unwrap();
        engine.start_polling_without_cron();
        Daemon { number, forwards: Forwards::new(engine.clone(), &config), engine }
    }

    async fn restart(&mut self, number: usize) {
        // A daemon finishes its callers' requests before it stops.
        self.callers.wait_for_all().await;
        self.daemons[number].0.engine.stop().await;
        let disk = self.daemons[number].1.after_stop();
        self.daemons[number] = (self.boot(number, disk.clone()).await, disk);
    }

    async fn something_happens(&mut self) {
        let daemon = self.daemons.choose(&mut self.random).unwrap().0.clone();
        let (engine, path) = (&daemon.engine, *PATHS.choose(&mut self.random).unwrap());
        let forward = if self.random.random_bool(0.8) { "cached" } else { "direct" };
        match self.random.random_range(0..200) {
            0..150 => self.callers.start(&daemon, forward, Method::GET, path),
            150..160 => self.callers.start(&daemon, forward, Method::PUT, path),
            160..170 => self.callers.start(&daemon, forward, Method::POST, path),
            170..175 => self.world().ledger.lock().valid_tokens.clear(),
            175..180 => {
                self.change_account();
                engine.refresh("token", false).await.ok();
            }
            180..184 => {
                let (began, prefix, may_write) =
                    (self.world().now(), Some(String::new()), Box::new(|_: &str| true));
                engine
                    .invalidate(Selector { keys: Vec::new(), prefix, tags: Default::default(), may_write })
                    .await
                    .unwrap();
                self.callers.note_invalidation(&daemon, began);
            }
            184..192 => self.store_value(&daemon).await,
            192..195 => self.knock_on_denied_path(&daemon).await,
            195..198 => {
                let config = self.config();
                daemon.forwards.configure(&config);
                engine.reload(config).await;
                daemon.forwards.open();
            }
            _ => self.restart(daemon.number).await,
        }
    }

    /// Either value fits beside the other, so only cached replies may give way.
    async fn store_value(&mut self, daemon: &Daemon) {
        let [key, other] = if self.random.random() { ["one", "two"] } else { ["two", "one"] };
        let content = Content::text("y".repeat(self.random.random_range(1..7000)));
        let value =
            PlainValue { key: key.into(), content, ttl: Some(Duration::from_hours(24)), sliding: false };
        let had_other = daemon.engine.glance(other).is_some();
        daemon.engine.put(vec![value], Condition::default()).await.unwrap();
        let is_lost = had_other && self.redis.is_none() && daemon.engine.glance(other).is_none();
        self.world().require(!is_lost, || format!("`{other}` was evicted"));
    }

    async fn knock_on_denied_path(&self, daemon: &Daemon) {
        self.callers.wait_for_all().await;
        let issued = || self.world().ledger.lock().issued_tokens;
        let (before, began) = (issued(), self.world().now());
        for _ in 0..10 {
            self.callers.call(daemon, "direct", Method::PUT, "/denied").await;
        }
        // Besides one for each 10 s, a token may fall due, and a successor that was on its way is renewed too.
        let (renewals, allowed) =
            (issued() - before, 3 + (self.world().now() - began).as_secs() as usize / 10);
        self.world().require(renewals <= allowed, || format!("a refused path cost {renewals} renewals"));
    }

    fn check(&self) {
        for (daemon, _) in &self.daemons {
            let bytes = daemon.engine.size().1;
            self.world().require(bytes <= MAX_MEMORY, || format!("it holds {bytes} bytes"));
        }
        let offences = &mut self.world().ledger.lock().offences;
        offences.extend(take_broken_invariant());
        assert!(offences.is_empty(), "seed {}:\n{}", self.seed, offences.join("\n"));
    }
}

async fn simulate(seed: u64) {
    let mut run = Run::new(seed).await;
    for _ in 0..1500 {
        let longest = *[20, 2000, 20_000].choose(&mut run.random).unwrap();
        sleep(Duration::from_millis(run.random.random_range(0..longest))).await;
        run.something_happens().await;
        run.check();
    }
    run.world().ledger.lock().has_faults = false;
    sleep(Duration::from_secs(120)).await;
    for (daemon, _) in &run.daemons {
        for path in PATHS {
            assert_eq!(run.callers.call(daemon, "cached", Method::GET, path).await, Some(200), "seed {seed}");
        }
    }
    run.check();
    // A run in which little happened would prove little.
    assert!(run.callers.hits() > 50, "seed {seed} had {} hits", run.callers.hits());
    assert!([200, 304, 401, 500].iter().all(|status| run.world().ledger.lock().statuses.contains(status)));
}

#[test]
fn a_forward_keeps_its_promises_through_faults_and_changes_of_account() {
    run_seeds("0..4", simulate);
}
