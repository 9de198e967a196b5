//! The upstreams and the true time. They note each offence against them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::SmallRng;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::common::failure::FailureKind;
use crate::common::testing::{SteppedWall, take_broken_invariant};
use crate::config::Connection;
use crate::upstream::{Reach, SendError, Transport};

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
const TOKEN_SECONDS: u64 = 7200;
const QUOTA: u64 = 20;
const QUOTA_SECONDS: u64 = 6 * 3600;

#[derive(Clone, Copy, Default)]
pub enum Weather {
    #[default]
    Fine,
    Slow(Duration),
    Hung,
    Unreachable,
    Failing(u16),
    /// Answers 429, and asks for this many seconds of pause.
    Busy(u64),
}

pub struct World {
    pub wall: SteppedWall,
    seed: u64,
    origin: Instant,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    suspended: Duration,
    weather: HashMap<String, Weather>,
    in_flight: HashSet<String>,
    /// For each host, when it asked for a pause, and until when.
    pauses: HashMap<String, (Duration, Duration)>,
    rotations: u32,
    reports_asked: u32,
    /// For each window of the quota of `metered`, how much is spent.
    quota_spent: HashMap<u64, u64>,
    access_tokens: HashSet<String>,
    statuses: HashSet<u16>,
    offences: Vec<String>,
}

/// A request that has had no reply, and has not been given up.
struct InFlight<'a>(&'a World, String);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.ledger.lock().in_flight.remove(&self.1);
    }
}

impl Weather {
    pub fn random(random: &mut SmallRng) -> Self {
        match random.random_range(0..10) {
            0..3 => Self::Fine,
            3..5 => Self::Slow(Duration::from_millis(random.random_range(1..25_000))),
            5 => Self::Hung,
            6 => Self::Unreachable,
            7 => Self::Failing(if random.random() { 500 } else { 404 }),
            _ => Self::Busy(random.random_range(1..7200)),
        }
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self { wall: SteppedWall::default(), seed, origin: Instant::now(), ledger: Mutex::default() }
    }

    /// How much time has really passed, whatever the machine's clocks say.
    pub fn now(&self) -> Duration {
        self.origin.elapsed() + self.ledger.lock().suspended
    }

    pub fn suspend(&self, seconds: u32) {
        self.ledger.lock().suspended += Duration::from_secs(seconds.into());
        self.wall.step(seconds.into());
    }

    pub fn set_clock_back(&self, seconds: u32) {
        self.wall.step(-i64::from(seconds));
    }

    pub fn set_weather(&self, key: &str, weather: Weather) {
        // An issuer that hangs loses a reply, and then its token is rightly sent again.
        let weather =
            if key == "token" && matches!(weather, Weather::Hung) { Weather::Unreachable } else { weather };
        self.ledger.lock().weather.insert(key.split('/').next().unwrap().into(), weather);
    }

    pub fn revoke_access_tokens(&self) {
        self.ledger.lock().access_tokens.clear();
    }

    /// Every value is the true time of its making, in microseconds, as a string.
    pub fn age_of(&self, value: &Value) -> Duration {
        self.now() - Duration::from_micros(value.as_str().unwrap().parse().unwrap())
    }

    /// A panic inside a fetch would only fail that fetch, so offences are kept for the next check.
    pub fn require(&self, holds: bool, offence: impl FnOnce() -> String) {
        if !holds {
            let offence = format!("at {:?}: {}", self.now(), offence());
            self.ledger.lock().offences.push(offence);
        }
    }

    pub fn assert_no_offence(&self) {
        self.ledger.lock().offences.extend(take_broken_invariant());
        let offences = self.ledger.lock().offences.join("\n");
        assert!(offences.is_empty(), "seed {}:\n{offences}", self.seed);
    }

    pub fn has_given_each_status(&self) -> bool {
        [200, 401, 429].iter().all(|status| self.ledger.lock().statuses.contains(status))
    }

    /// A run in which little happened would prove little.
    pub fn assert_eventful(&self, weeks: u32) {
        assert!(self.has_given_each_status(), "seed {} lacks a status", self.seed);
        let rotations = self.ledger.lock().rotations;
        assert!(rotations > 16 * weeks, "seed {} had {rotations} rotations", self.seed);
    }

    fn answer(&self, host: &str, request: &reqwest::Request) -> (u16, Value) {
        let (made, mut ledger) = (self.now().as_micros().to_string(), self.ledger.lock());
        match host {
            "token" => {
                let mut form = form_urlencoded::parse(request.body().unwrap().as_bytes().unwrap());
                let sent = form.find(|(name, _)| name == "refresh_token").unwrap().1;
                if sent != format!("r{}", ledger.rotations) {
                    ledger.offences.push(format!("the refresh token {sent} was used twice"));
                }
                ledger.rotations += 1;
                ledger.access_tokens.insert(format!("Bearer {made}"));
                (
                    200,
                    json!({ "access_token": made, "expires_in": TOKEN_SECONDS, "refresh_token": format!("r{}", ledger.rotations) }),
                )
            }
            "orders"
                if !ledger.access_tokens.contains(request.headers()["authorization"].to_str().unwrap()) =>
            {
                (401, json!({}))
            }
            "report" => {
                ledger.reports_asked += 1;
                match ledger.reports_asked % 3 {
                    0 => (200, made.into()),
                    1 => (202, json!({})),
                    _ => (200, false.into()),
                }
            }
            _ => (200, made.into()),
        }
    }

    /// Counts a request against the quota, and gives the `RateLimit` header.
    fn spend_quota(&self) -> String {
        let (window, into_it) = (self.now().as_secs() / QUOTA_SECONDS, self.now().as_secs() % QUOTA_SECONDS);
        let spent =
            *self.ledger.lock().quota_spent.entry(window).and_modify(|spent| *spent += 1).or_insert(1);
        self.require(spent <= QUOTA, || "`metered` has overspent its quota".into());
        format!("limit={QUOTA}, remaining={}, reset={}", QUOTA.saturating_sub(spent), QUOTA_SECONDS - into_it)
    }
}

#[async_trait]
impl Transport for World {
    async fn send(
        &self,
        _: Option<&Arc<Connection>>,
        _: Option<Duration>,
        request: reqwest::Request,
    ) -> Result<reqwest::Response, SendError> {
        let (host, now) = (request.url().host_str().unwrap(), self.now());
        let entry = if matches!(host, "city" | "stock") { request.url().path() } else { host };
        let (is_alone, pause, weather) = {
            let mut ledger = self.ledger.lock();
            (
                ledger.in_flight.insert(entry.into()),
                ledger.pauses.get(host).copied(),
                ledger.weather.get(host).copied(),
            )
        };
        let _in_flight = InFlight(self, entry.into());
        self.require(is_alone, || format!("`{entry}` has two fetches in flight"));
        self.require(pause.is_none_or(|(from, until)| now == from || now >= until), || {
            format!("`{host}` was asked during its pause {pause:?}")
        });

        let mut head = http::Response::builder().header("content-type", "application/json");
        let is_night = self.wall.now().seconds() % 86_400.0 < 4.0 * 3600.0;
        self.require(host != "daytime" || !is_night, || "`daytime` was asked outside its hours".into());
        if host == "metered" && matches!(weather, None | Some(Weather::Fine | Weather::Failing(_))) {
            head = head.header("ratelimit", self.spend_quota());
        }
        let (status, body) = match weather.unwrap_or_default() {
            Weather::Fine => self.answer(host, &request),
            Weather::Slow(delay) => {
                let answer = self.answer(host, &request);
                sleep(delay).await;
                answer
            }
            Weather::Hung => std::future::pending().await,
            Weather::Unreachable => {
                return Err(SendError {
                    failure: FailureKind::Network.because("unreachable"),
                    reach: Reach::NotSent,
                });
            }
            Weather::Failing(status) => (status, json!({})),
            Weather::Busy(seconds) => {
                self.ledger.lock().pauses.insert(host.into(), (now, now + Duration::from_secs(seconds)));
                head = head.header("retry-after", seconds);
                (429, json!({}))
            }
        };
        self.ledger.lock().statuses.insert(status);
        Ok(head.status(status).body(body.to_string()).unwrap().into())
    }
}
