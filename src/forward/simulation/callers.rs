//! The programs that use the forwards, and what each may expect of a reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Request};
use http_body_util::{BodyExt, Empty};
use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::task::TaskTracker;

use super::world::{TOKEN_MARK, World};
use crate::common::secret::Secret;
use crate::engine::Engine;
use crate::forward::{Caller, Forwards, Payload, ROUTE, Right};
use crate::upstream::split_target;

#[derive(Clone)]
pub struct Daemon {
    pub number: usize,
    pub engine: Arc<Engine>,
    pub forwards: Arc<Forwards>,
}

pub struct Callers {
    pub world: Arc<World>,
    acknowledged: Mutex<Vec<Acknowledged>>,
    under_way: TaskTracker,
    requests: AtomicUsize,
    hits: AtomicUsize,
}

/// A change that a daemon has told its caller is done.
struct Acknowledged {
    daemon: usize,
    at: Duration,
    change: Change,
}

enum Change {
    Write { path: String, version: u64 },
    Invalidation { began: Duration },
}

/// The least that a reply must show, by what had happened when it was asked for.
#[derive(Debug, Default)]
struct Expected {
    account: u64,
    version: u64,
    made: Duration,
}

impl Callers {
    pub fn new(world: World) -> Self {
        let (acknowledged, under_way, requests, hits) = Default::default();
        Self { world: world.into(), acknowledged, under_way, requests, hits }
    }

    pub fn hits(&self) -> usize {
        self.hits.load(Relaxed)
    }

    pub fn start(
        self: &Arc<Self>,
        daemon: &Daemon,
        forward: &'static str,
        method: Method,
        target: &'static str,
    ) {
        let (callers, daemon) = (self.clone(), daemon.clone());
        self.under_way.spawn(async move { callers.call(&daemon, forward, method, target).await });
    }

    pub async fn wait_for_all(&self) {
        self.under_way.close();
        self.under_way.wait().await;
        self.under_way.reopen();
    }

    pub fn note_invalidation(&self, daemon: &Daemon, began: Duration) {
        self.acknowledge(daemon, Change::Invalidation { began });
    }

    /// Returns the upstream's status, or `None` if freshd answered in its place.
    pub async fn call(&self, daemon: &Daemon, forward: &str, method: Method, target: &str) -> Option<u16> {
        let (path, id) = (split_target(target).0, self.requests.fetch_add(1, Relaxed));
        let request = Request::builder().method(&method).uri([ROUTE, forward, target].concat());
        let request = request.header("x-request-id", id).body(Empty::<Bytes>::new()).unwrap();
        let (forward, expected) = (daemon.forwards.get(forward).unwrap(), self.expected(daemon, path));
        let caller =
            Caller { key: Secret::random().into(), right: Right::default(), origin: "http://freshd".into() };
        let response = match forward.answer_at_once(&request, &caller.origin) {
            Some(response) => response,
            None => forward.answer(request, &caller).await.ok()?,
        };
        let (head, body) = response.into_parts();
        let body = match body {
            Payload::Whole(body) => body,
            Payload::Stream(download) => download.collect().await.ok()?.to_bytes(),
        };
        let text = String::from_utf8_lossy(&body);
        self.world.require(!text.contains(TOKEN_MARK), || format!("a caller saw the token: {text:.100}"));
        if head.status == 200 {
            let reply: Value = serde_json::from_str(&text).unwrap_or_default();
            self.check(target, &expected, &head.headers, &reply);
            if method != Method::GET {
                let version = reply["version"].as_u64().unwrap_or_default();
                self.acknowledge(daemon, Change::Write { path: path.into(), version });
            }
        }
        Some(head.status.as_u16())
    }

    fn acknowledge(&self, daemon: &Daemon, change: Change) {
        self.acknowledged.lock().push(Acknowledged { daemon: daemon.number, at: self.world.now(), change });
    }

    fn expected(&self, daemon: &Daemon, path: &str) -> Expected {
        let token = daemon.engine.glance("token").map(|served| served.value.content().tree().unwrap());
        let account = token.map(|token| token.as_str().unwrap().split('-').next().unwrap().parse().unwrap());
        let mut expected = Expected { account: account.unwrap_or_default(), ..Expected::default() };
        let is_known = |it: &&Acknowledged| {
            it.daemon == daemon.number || it.at + self.world.fleet_delay < self.world.now()
        };
        for Acknowledged { change, .. } in self.acknowledged.lock().iter().filter(is_known) {
            match change {
                Change::Write { path: written, version } if written == path => {
                    expected.version = expected.version.max(*version);
                }
                Change::Write { .. } => {}
                Change::Invalidation { began } => expected.made = expected.made.max(*began),
            }
        }
        expected
    }

    fn check(&self, target: &str, expected: &Expected, headers: &HeaderMap, reply: &Value) {
        let header = |name| headers.get(name).map(|value| value.to_str().unwrap());
        let made = Duration::from_micros(header("x-made").unwrap().parse().unwrap());
        let [account, version] = ["account", "version"].map(|name| reply[name].as_u64());
        let is_current =
            account >= Some(expected.account) && version >= Some(expected.version) && made >= expected.made;
        self.world.require(is_current, || {
            format!("{target} had account {account:?} and version {version:?} as of {made:?}, and not {expected:?}")
        });
        if header("freshd-cache") == Some("hit") {
            self.hits.fetch_add(1, Relaxed);
            let (age, state) = (self.world.now() - made, header("freshd-state"));
            let allowed = Duration::from_secs(if state == Some("fresh") { 60 } else { 90 });
            self.world.require(age <= allowed, || {
                format!("{target} was served as {state:?} at the age of {age:?}")
            });
        }
    }
}
