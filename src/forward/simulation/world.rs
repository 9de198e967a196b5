//! An issuer and an API with a few resources. They note each offence against them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::Method;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::common::failure::FailureKind;
use crate::config::Connection;
use crate::upstream::{Reach, SendError, Transport};

/// Every access token has this in it, and no reply to a caller may.
pub const TOKEN_MARK: &str = "-access-token-";

pub struct World {
    origin: Instant,
    /// How long a daemon may take to hear of what another has learnt.
    pub fleet_delay: Duration,
    pub ledger: Mutex<Ledger>,
}

pub struct Ledger {
    random: SmallRng,
    pub has_faults: bool,
    pub valid_tokens: HashSet<String>,
    pub issued_tokens: usize,
    pub statuses: HashSet<u16>,
    pub offences: Vec<String>,
    versions: HashMap<String, u64>,
    posts: HashSet<String>,
    /// When the API last asked for a pause, and until when.
    pause: (Duration, Duration),
}

enum Fault {
    Slow(Duration),
    /// It acts on the request, and the reply is lost.
    Dropped,
    Unprocessed,
    Unreachable,
    Failing,
    Busy(u64),
}

impl World {
    pub fn new(seed: u64, fleet_delay: Duration) -> Self {
        let ledger = Ledger {
            random: SmallRng::seed_from_u64(seed),
            has_faults: true,
            valid_tokens: HashSet::new(),
            issued_tokens: 0,
            statuses: HashSet::new(),
            offences: Vec::new(),
            versions: HashMap::new(),
            posts: HashSet::new(),
            pause: Default::default(),
        };
        Self { origin: Instant::now(), fleet_delay, ledger: ledger.into() }
    }

    pub fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    /// A panic inside a task would only end that task, so offences are kept for the next check.
    pub fn require(&self, holds: bool, offence: impl FnOnce() -> String) {
        if !holds {
            let offence = format!("at {:?}: {}", self.now(), offence());
            self.ledger.lock().offences.push(offence);
        }
    }

    /// The refresh token is the number of an account, and so is the start of its access tokens.
    fn issue_token(&self, request: &reqwest::Request) -> reqwest::Response {
        let mut form = form_urlencoded::parse(request.body().unwrap().as_bytes().unwrap());
        let (account, mut ledger) =
            (form.find(|(name, _)| name == "refresh_token").unwrap().1, self.ledger.lock());
        ledger.issued_tokens += 1;
        let token = format!("{account}{TOKEN_MARK}{:06}", ledger.issued_tokens);
        ledger.valid_tokens.insert(token.clone());
        http::Response::new(json!({ "access_token": token, "expires_in": 900 }).to_string()).into()
    }

    fn answer(&self, request: &reqwest::Request) -> http::Response<String> {
        let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap());
        let (token, path) = (&header("authorization").unwrap()["Bearer ".len()..], request.url().path());
        if path == "/denied" || !self.ledger.lock().valid_tokens.contains(token) {
            return reply(401, &json!({}));
        }
        if request.method() == Method::POST {
            let id = header("x-request-id").unwrap();
            let is_new = self.ledger.lock().posts.insert(id.into());
            self.require(is_new, || format!("the POST {id} was acted on twice"));
        }
        let mut ledger = self.ledger.lock();
        let version = ledger.versions.entry(path.into()).or_default();
        *version += u64::from(request.method() != Method::GET);
        // The ETag leaves out the account, as a date would.
        let (etag, account) =
            (format!("\"{version}\""), token.split('-').next().unwrap().parse::<u64>().unwrap());
        let body =
            json!({ "account": account, "version": version, "echo": token, "padding": "x".repeat(2000) });
        let mut response = reply(if header("if-none-match") == Some(&etag) { 304 } else { 200 }, &body);
        response.headers_mut().insert("etag", etag.try_into().unwrap());
        response.headers_mut().insert("x-made", (self.now().as_micros() as u64).into());
        response
    }
}

fn reply(status: u16, body: &Value) -> http::Response<String> {
    let body = if status == 304 { String::new() } else { body.to_string() };
    http::Response::builder().status(status).body(body).unwrap()
}

impl Ledger {
    fn draw_fault(&mut self) -> Option<Fault> {
        let fault = match self.random.random_range(0..200) {
            0..40 => Fault::Slow(Duration::from_millis(self.random.random_range(1..7000))),
            40..48 => Fault::Dropped,
            48..56 => Fault::Unprocessed,
            56..60 => Fault::Unreachable,
            60..66 => Fault::Failing,
            66..68 => Fault::Busy(self.random.random_range(1..40)),
            _ => return None,
        };
        self.has_faults.then_some(fault)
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
        if request.url().host_str() == Some("issuer") {
            sleep(Duration::from_millis(30)).await;
            return Ok(self.issue_token(&request));
        }
        let (now, (paused_at, paused_until)) = (self.now(), self.ledger.lock().pause);
        self.require(now <= paused_at + self.fleet_delay || now >= paused_until, || {
            format!("a request came during the pause from {paused_at:?} to {paused_until:?}")
        });
        let fail = |reach| Err(SendError { failure: FailureKind::Network.because("simulated"), reach });
        let fault = self.ledger.lock().draw_fault();
        let response = match fault {
            None => self.answer(&request),
            Some(Fault::Slow(delay)) => {
                let response = self.answer(&request);
                sleep(delay).await;
                response
            }
            Some(Fault::Dropped) => {
                self.answer(&request);
                return fail(Reach::Dropped);
            }
            Some(Fault::Unprocessed) => return fail(Reach::Unprocessed),
            Some(Fault::Unreachable) => return fail(Reach::NotSent),
            Some(Fault::Failing) => reply(500, &json!({})),
            Some(Fault::Busy(seconds)) => {
                self.ledger.lock().pause = (now, now + Duration::from_secs(seconds));
                let mut response = reply(429, &json!({}));
                response.headers_mut().insert("retry-after", seconds.into());
                response
            }
        };
        self.ledger.lock().statuses.insert(response.status().as_u16());
        Ok(response.into())
    }
}
