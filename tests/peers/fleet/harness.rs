//! Daemons that share a store, and ways to wait for them.

use std::time::Duration;

use futures_util::future::join_all;
use http::Method;
use serde_json::Value;

use super::redis::Redis;
pub use crate::support::holding_upstream;
use crate::support::{Daemon, Project, Reply, until};

pub const ENCRYPTION_KEY: &str = "the-fleet-s-encryption-key";
pub const LEASE: Duration = Duration::from_secs(2);

/// `entries` followed by a `[store]` table, to which further keys may be appended.
pub fn config(url: &str, entries: &str) -> String {
    format!(
        "{entries}\n[store]\nredis = '{url}'\nencryption_key = '{ENCRYPTION_KEY}'\nlease = {}\n",
        LEASE.as_secs()
    )
}

/// Starts a daemon with a state folder of its own, and waits for its link.
pub async fn join(redis: &Redis, entries: &str) -> Daemon {
    let daemon = Project::new(&config(&redis.url(), entries)).start().await;
    link_becomes([&daemon], "up").await;
    daemon
}

pub async fn three(redis: &Redis, entries: &str) -> [Daemon; 3] {
    tokio::join!(join(redis, entries), join(redis, entries), join(redis, entries)).into()
}

pub async fn link(daemon: &Daemon) -> Value {
    daemon.call(Method::GET, "/v1/stats").await.expect(200).json()["fleet"].clone()
}

pub async fn link_becomes(daemons: impl IntoIterator<Item = &Daemon>, state: &str) {
    for daemon in daemons {
        until(&format!("the link is {state}"), async || link(daemon).await["link"] == state).await;
    }
}

/// What the daemon holds in memory. Asking this way never makes it fetch.
pub async fn held(daemon: &Daemon, key: &str) -> Option<Value> {
    let found = daemon.call(Method::GET, &format!("/v1/values?key={key}")).await.expect(200).json();
    found["values"].get(key).cloned()
}

pub async fn all_hold(daemons: impl IntoIterator<Item = &Daemon>, key: &str, value: Option<Value>) {
    for daemon in daemons {
        until(&format!("a daemon holds {value:?} for `{key}`"), async || held(daemon, key).await == value)
            .await;
    }
}

pub async fn put(daemon: &Daemon, key: &str, value: Value) -> Reply {
    daemon.send(Method::PUT, &format!("/v1/values/{key}"), &value).await
}

/// Writes as soon as the daemon takes writes again.
pub async fn put_when_possible(daemon: &Daemon, key: &str, value: Value) {
    until("a write succeeds", async || put(daemon, key, value.clone()).await.status < 300).await;
}

/// Runs `work` while each daemon is read without a break. No read may fail.
pub async fn while_reading<T>(daemons: &[&Daemon], keys: &[&str], work: impl Future<Output = T>) -> T {
    let read = async |daemon: &&Daemon| loop {
        for key in keys {
            daemon.read(key).await.expect(200);
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    };
    tokio::select! {
        outcome = work => outcome,
        _ = join_all(daemons.iter().map(read)) => unreachable!(),
    }
}

/// Gives the daemons time to do what they must not. Waiting too little could only hide a fault.
pub async fn leases_pass(count: u32) {
    tokio::time::sleep(LEASE * count).await;
}

pub async fn link_complains(daemon: &Daemon, cause: &str) {
    until(&format!("the link's error has `{cause}`"), async || {
        link(daemon).await["error"].as_str().is_some_and(|error| error.contains(cause))
    })
    .await;
}

/// Refreshes `token` as soon as the daemon may.
pub async fn rotate(daemon: &Daemon) {
    until("the token is refreshed", async || daemon.refresh("token").await.status == 200).await;
}
