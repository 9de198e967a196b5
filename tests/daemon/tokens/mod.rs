//! Tokens, logins, entries that use entries, and who may read them.

mod issuer;
mod keys;
mod login_command;

mod access;
mod bad_input;
mod browser_login;
mod dependencies;
mod device_login;
mod dialects;
mod discovery;
mod encryption;
mod endurance;
mod grants;
mod leaks;
mod lifetimes;
pub mod providers;
mod refusals;
mod rotation;
mod salvage;
mod signing;
mod web_guard;

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::DateTime;
use reqwest::Method;
use serde_json::Value;

use crate::support::{Daemon, eventually};

/// The seconds from one time in a status to another.
fn seconds_between(status: &Value, from: &str, to: &str) -> f64 {
    let time = |field: &str| {
        let text = status[field].as_str().unwrap_or_else(|| panic!("no `{field}` in {status}"));
        DateTime::parse_from_rfc3339(text).unwrap()
    };
    (time(to) - time(from)).as_seconds_f64()
}

/// A life is counted from before the reply, so it may look shorter by as long as the exchange took.
#[track_caller]
fn assert_lifetime(status: &Value, seconds: f64) {
    let lifetime = seconds_between(status, "fetched_at", "expires_at");
    assert!((seconds - 30.0..=seconds + 1.0).contains(&lifetime), "{lifetime} s, not {seconds} s: {status}");
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "`{word}` is missing from: {text}");
    }
}

fn message(error: &Value) -> &str {
    error["message"].as_str().unwrap_or_else(|| panic!("no message in {error}"))
}

/// Waits until `key` needs a login, and gives its status.
async fn needs_login(daemon: &Daemon, key: &str) -> Value {
    eventually(&format!("`{key}` needs a login"), async || {
        let status = daemon.status(key).await;
        (status["state"] == "needs_login" && !status["last_error"].is_null()).then_some(status)
    })
    .await
}

async fn reload(daemon: &Daemon, config: &str) {
    daemon.project.write("apis.toml", config);
    daemon.call(Method::POST, "/v1/reload").await.expect(200);
}

fn fields(pairs: &[(&str, &str)]) -> HashMap<String, String> {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

fn basic(credentials: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(credentials))
}
