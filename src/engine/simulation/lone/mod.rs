//! One daemon, through weeks of outages, pauses, clock steps, reloads and restarts.

mod world;

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use super::disk::ModelDisk;
use super::process::{Boot, Process};
use crate::config::Config;
use crate::engine::{Engine, EntryState, Selector, Served, Wants};
use crate::policy::Freshness;
use world::{HOUR, MINUTE, Weather, World};

const WEEK: Duration = Duration::from_hours(7 * 24);
/// Longer than any pause, backoff or gap here.
const CALM: Duration = Duration::from_hours(8);

/// Each key, with its `ttl` and `stale_for` in minutes. Its host has the name of its entry.
type Key = (&'static str, u32, u32);

const KEYS: [Key; 8] = [
    ("polled", 180, 0),
    ("windowed", 240, 30),
    ("nightly", 2880, 0),
    ("lazy", 20, 0),
    ("token", 120, 0),
    ("orders", 180, 0),
    ("city/oslo", 180, 0),
    ("city/rome", 180, 0),
];
const LIST_KEYS: [Key; 3] = [("stock", 360, 0), ("label", 240, 30), ("pair", 240, 30)];
const PACING_KEYS: [Key; 5] =
    [("asked", 240, 0), ("report", 240, 0), ("daytime", 420, 0), ("learnt", 300, 0), ("metered", 720, 0)];

/// `EDITION` changes a request, and `EVERY` only the timing.
const CONFIG: &str = r#"
    [api]
    polled = { url = "http://polled/", every = "EVERYm", ttl = "3h" }
    windowed = { url = "http://windowed/EDITION", ttl = "4h", stale_for = "30m" }
    nightly = { url = "http://nightly/", cron = "30 2 * * *", timezone = "Europe/Paris", ttl = "2d" }
    lazy = { url = "http://lazy/", mode = "on_read", ttl = "20m" }
    token = { url = "http://token/", oauth2 = { grant = "refresh_token", client_id = "c", refresh_token = "r0" } }
    orders = { url = "http://orders/", bearer = "{{ api.token }}", every = "EVERYm", ttl = "3h" }
    city = { url = "http://city/{{ args.name }}", args = ["name"], ttl = "3h", idle = "1d" }
"#;
const LISTS: &str = r#"
    stock = { for_each = ["first", "{{ api.windowed }}"], url = "http://stock/{{ item }}", ttl = "6h" }
    label = { value = "{{ api.windowed }}" }
    pair = { value = ["{{ api.windowed }}", "{{ api.label }}"] }
"#;
const PACING: &str = r#"
    asked = { url = "http://asked/", next_refresh = '"EVERYm"', ttl = "4h" }
    report = { url = "http://report/", repeat = { until = ".", every = "1m" }, ttl = "4h" }
    daytime = { url = "http://daytime/", active = "04:00-24:00", timezone = "UTC", every = "1h", ttl = "7h" }
    learnt = { url = "http://learnt/", adaptive = true, every = "EVERYm", ttl = "5h" }
    metered = { url = "http://metered/", every = "1m", ttl = "12h" }
    [host]
    metered.pace = { reserve = "10%" }
"#;

/// The entries that a run has besides those of `CONFIG`.
#[derive(Clone, Copy)]
struct Extras {
    config: &'static str,
    keys: &'static [Key],
}

struct Run {
    extras: Extras,
    random: SmallRng,
    world: Arc<World>,
    disk: Arc<ModelDisk>,
    config: Arc<Config>,
    engine: Arc<Engine>,
}

fn config(extras: Extras, edition: u32, every: u32) -> Arc<Config> {
    let text = [CONFIG, extras.config].concat();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text.replace("EDITION", &edition.to_string()).replace("EVERY", &every.to_string()))
        .unwrap();
    Config::load(&file).unwrap().into()
}

async fn boot(
    random: &mut SmallRng,
    world: &Arc<World>,
    disk: &Arc<ModelDisk>,
    config: &Config,
) -> Arc<Engine> {
    let (clock, transport, disk) = (world.wall.clock(), world.clone(), disk.clone());
    let boot = Boot { name: "lone", clock, transport, machine: Arc::default(), disk, fleet: None, config };
    let engine = Arc::<Process>::default().engine(boot, random);
    engine.open().await.unwrap();
    engine.start_polling_without_cron();
    engine
}

impl Run {
    async fn new(seed: u64, extras: Extras) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let (world, disk, config) =
            (Arc::new(World::new(seed)), Arc::<ModelDisk>::default(), config(extras, 0, 60));
        Self { engine: boot(&mut random, &world, &disk, &config).await, extras, random, world, disk, config }
    }

    fn keys(&self) -> Vec<Key> {
        KEYS.into_iter().chain(self.extras.keys.iter().copied()).collect()
    }

    /// Some steps are short, so that things happen in the middle of fetches.
    async fn let_time_pass(&mut self) {
        let longest = *[MINUTE / 6, HOUR].choose(&mut self.random).unwrap();
        sleep(longest.mul_f64(self.random.random())).await;
    }

    async fn something_happens(&mut self) {
        let (key, ..) = *self.keys().choose(&mut self.random).unwrap();
        let (engine, random) = (self.engine.clone(), &mut self.random);
        match random.random_range(0..100) {
            0..25 => self.world.set_weather(key, Weather::random(random)),
            25..60 => {
                let world = self.world.clone();
                tokio::spawn(async move {
                    if let Ok(served) = engine.read(key, Wants::default()).await {
                        check_served(&world, key, &served);
                    }
                });
            }
            // The world takes any request for it outside its hours as an offence.
            60..72 if key == "daytime" => {}
            60..72 => drop(tokio::spawn(async move { engine.refresh(key, false).await })),
            72..80 => {
                let (prefix, may_write) =
                    (Some(key[..random.random_range(0..3)].into()), Box::new(|_: &str| true));
                engine
                    .invalidate(Selector { keys: Vec::new(), prefix, tags: Default::default(), may_write })
                    .await
                    .unwrap();
            }
            80..84 => self.world.suspend(random.random_range(1..6 * 3600)),
            84..88 => self.world.set_clock_back(random.random_range(1..6 * 3600)),
            88..91 => self.world.revoke_access_tokens(),
            91..96 => {
                self.config = config(self.extras, random.random_range(0..2), random.random_range(30..90));
                engine.reload(self.config.clone()).await;
            }
            _ => {
                engine.stop().await;
                self.disk = self.disk.after_stop();
                self.engine = boot(random, &self.world, &self.disk, &self.config).await;
            }
        }
    }

    fn check_all(&self) {
        for (key, ..) in self.keys() {
            self.engine.glance(key).inspect(|served| check_served(&self.world, key, served));
        }
        self.world.assert_no_offence();
    }

    async fn check_recovery(&self) {
        self.keys().iter().for_each(|(key, ..)| self.world.set_weather(key, Weather::Fine));
        sleep(CALM).await;
        for (key, ..) in self.keys() {
            // Nobody may have read these, and the others must have recovered by themselves.
            if key == "lazy" || key.starts_with("city") {
                self.engine.read(key, Wants::default()).await.unwrap();
            }
            let status = self.engine.status(key).unwrap();
            self.world.require(status.state == EntryState::Fresh && status.failures == 0, || {
                format!("no recovery: {status:?}")
            });
        }
        self.check_all();
    }
}

fn check_served(world: &World, key: &str, served: &Served) {
    let (_, ttl, stale_for) =
        KEYS.into_iter().chain(LIST_KEYS).chain(PACING_KEYS).find(|(name, ..)| *name == key).unwrap();
    let value = served.value.content().tree().unwrap();
    let parts = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
    world.require(!value.is_array() || parts.len() == 2, || format!("`{key}` is only a part: {value}"));
    world.require(key != "pair" || value[0] == value[1], || format!("`pair` mixes old and new: {value}"));
    let age = parts.iter().map(|part| world.age_of(part)).max().unwrap();
    let allowed = MINUTE * if served.freshness == Freshness::Fresh { ttl } else { ttl + stale_for };
    // A `ttl` counts from the reply's arrival, and a token's life from its making.
    let journey = if key == "token" { Duration::ZERO } else { MINUTE / 2 };
    world.require(age <= allowed + journey, || {
        format!("`{key}` was served as {:?} at the age of {age:?}", served.freshness)
    });
}

pub async fn simulate(seed: u64) {
    // A week with more entries is as much work as three without.
    let (extras, weeks) = match seed % 4 {
        0 => (Extras { config: "", keys: &[] }, 3),
        2 => (Extras { config: PACING, keys: &PACING_KEYS }, 1),
        _ => (Extras { config: LISTS, keys: &LIST_KEYS }, 1),
    };
    let mut run = Run::new(seed, extras).await;
    let mut week = 0;
    // By chance, a seed may meet no refusal of some kind in its weeks. It then runs for up to two more.
    while week < weeks || (week < weeks + 2 && !run.world.has_given_each_status()) {
        week += 1;
        while run.world.now() < WEEK * week {
            run.let_time_pass().await;
            run.check_all();
            run.something_happens().await;
            run.check_all();
        }
        run.check_recovery().await;
    }
    run.world.assert_eventful(week);
    run.engine.stop().await;
}
