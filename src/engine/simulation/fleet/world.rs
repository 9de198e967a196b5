//! The fleet's upstreams, and the true time. They note each request, and each offence against them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::common::testing::take_broken_invariant;
use crate::config::Connection;
use crate::upstream::{SendError, Transport};

#[derive(Clone, Copy, Debug, Default)]
pub enum Weather {
    #[default]
    Fine,
    Slow(Duration),
    Failing,
    /// Answers 429, and asks for a pause of an hour.
    Busy,
}

pub struct World {
    seed: u64,
    origin: Instant,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    weather: HashMap<String, Weather>,
    /// When each host and path was asked.
    requests: Vec<(Duration, String)>,
    /// The number in the one refresh token that is good.
    rotations: u32,
    history: Vec<String>,
    offences: Vec<String>,
}

/// An issuer with a grace period: if its reply is never read, the token that was sent is good again.
struct Rotation<'a>(Option<&'a World>);

impl Drop for Rotation<'_> {
    fn drop(&mut self) {
        if let Some(world) = self.0 {
            world.ledger.lock().rotations -= 1;
        }
    }
}

/// Every value has the true time at which it was asked for.
pub fn made_at(value: &Value) -> Option<Duration> {
    value["made"].as_u64().map(Duration::from_millis)
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self { seed, origin: Instant::now(), ledger: Mutex::default() }
    }

    pub fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    pub fn set_weather(&self, host: &str, weather: Weather) {
        self.ledger.lock().weather.insert(host.into(), weather);
    }

    pub fn clear_weather(&self) {
        self.ledger.lock().weather.clear();
    }

    pub fn requests_since(&self, since: Duration, place: &str) -> Vec<Duration> {
        let ledger = self.ledger.lock();
        ledger
            .requests
            .iter()
            .filter(|(at, asked)| *at >= since && asked.starts_with(place))
            .map(|(at, _)| *at)
            .collect()
    }

    /// For the report of a failure.
    pub fn note(&self, event: String) {
        let line = format!("{:?}: {event}", self.now());
        self.ledger.lock().history.push(line);
    }

    /// A panic inside a task would only end that task, so offences are kept for the next check.
    pub fn require(&self, holds: bool, offence: impl FnOnce() -> String) {
        if !holds {
            let offence = format!("at {:?}: {}", self.now(), offence());
            self.ledger.lock().offences.push(offence);
        }
    }

    pub fn assert_no_offence(&self) {
        let mut ledger = self.ledger.lock();
        ledger.offences.extend(take_broken_invariant());
        let Ledger { history, offences, .. } = &*ledger;
        assert!(offences.is_empty(), "{}\nseed {}: {}", history.join("\n"), self.seed, offences.join("\n"));
    }

    fn rotate(&self, request: &reqwest::Request) -> (Value, Rotation<'_>) {
        let mut form = form_urlencoded::parse(request.body().unwrap().as_bytes().unwrap());
        let sent = form.find(|(name, _)| name == "refresh_token").unwrap().1;
        let good = self.ledger.lock().rotations;
        self.require(sent == format!("r{good}"), || {
            format!("the refresh token {sent} was sent, and r{good} is the good one")
        });
        self.ledger.lock().rotations += 1;
        let access_token = format!("a{good}");
        (
            json!({ "access_token": access_token, "expires_in": 40, "refresh_token": format!("r{}", good + 1) }),
            Rotation(Some(self)),
        )
    }

    fn answer(&self, host: &str, request: &reqwest::Request) -> Value {
        let (made, path) = (self.now().as_millis() as u64, request.url().path().trim_start_matches('/'));
        let credential =
            request.headers().get("authorization").and_then(|header| header.to_str().ok()?.split_once(' '));
        match (host, credential) {
            ("account", Some((_, pair))) => {
                let pair = String::from_utf8(BASE64_STANDARD.decode(pair).unwrap()).unwrap();
                json!({ "access_token": format!("{}/{made}", pair.split(':').next().unwrap()), "expires_in": 60 })
            }
            (_, Some((_, token))) => json!({ "made": made, "for": token.split('/').next() }),
            _ => json!({ "made": made, "for": path }),
        }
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
        let host = request.url().host_str().unwrap();
        self.ledger.lock().requests.push((self.now(), format!("{host}{}", request.url().path())));
        let weather = self.ledger.lock().weather.get(host).copied().unwrap_or_default();
        let head = http::Response::builder().header("content-type", "application/json");
        let (second, is_metered) = (self.now().as_secs() % 60, matches!(host, "source" | "city"));
        let quota = format!("limit=900, remaining={}, reset={}", 800 - second, 60 - second);
        let head = if is_metered { head.header("ratelimit", quota) } else { head };
        let (head, (body, mut rotation)) = match weather {
            Weather::Failing => (head.status(500), (json!({}), Rotation(None))),
            Weather::Busy => (head.status(429).header("retry-after", 3600), (json!({}), Rotation(None))),
            _ if host == "issuer" => (head, self.rotate(&request)),
            _ => (head, (self.answer(host, &request), Rotation(None))),
        };
        sleep(if let Weather::Slow(delay) = weather { delay } else { Duration::from_millis(30) }).await;
        rotation.0 = None;
        Ok(head.body(body.to_string()).unwrap().into())
    }
}
