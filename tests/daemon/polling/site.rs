//! An upstream of canned replies that a test can swap, and daemons that poll one.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::watch;

use crate::support::{Daemon, Project, Upstream};

#[derive(Clone)]
pub struct Canned {
    status: u16,
    headers: Vec<(&'static str, String)>,
    body: Bytes,
}

impl Canned {
    /// A reply with no body and no `Content-Type`.
    pub fn empty(status: u16) -> Self {
        Self { status, headers: Vec::new(), body: Bytes::new() }
    }

    pub fn untyped(body: impl AsRef<[u8]>) -> Self {
        Self { body: Bytes::copy_from_slice(body.as_ref()), ..Self::empty(200) }
    }

    pub fn typed(content_type: &str, body: impl AsRef<[u8]>) -> Self {
        Self::untyped(body).header("content-type", content_type)
    }

    pub fn json(body: impl ToString) -> Self {
        Self::typed("application/json", body.to_string())
    }

    pub fn redirect(status: u16, location: &str) -> Self {
        Self::empty(status).header("location", location)
    }

    pub fn status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

impl IntoResponse for Canned {
    fn into_response(self) -> Response {
        let head = Response::builder().status(self.status);
        let head =
            self.headers.into_iter().fold(head, |head, (name, value)| head.header(name, value.as_bytes()));
        head.body(Body::from(self.body)).unwrap()
    }
}

/// Answers each path with the reply last set for it, else 404.
pub struct Site {
    pub upstream: Upstream,
    replies: Arc<Mutex<HashMap<String, Canned>>>,
}

impl Site {
    pub async fn with(replies: impl IntoIterator<Item = (&str, Canned)>) -> Self {
        let replies: HashMap<_, _> = replies.into_iter().map(|(path, reply)| (path.into(), reply)).collect();
        let replies = Arc::new(Mutex::new(replies));
        let served = replies.clone();
        let upstream = Upstream::answering(move |request| {
            served.lock().get(request.path()).cloned().unwrap_or(Canned::empty(404))
        });
        Self { upstream: upstream.await, replies }
    }

    pub fn set(&self, path: &str, reply: Canned) {
        self.replies.lock().insert(path.into(), reply);
    }
}

/// An upstream that answers `{"n": N}`, but holds requests for `/held` until `true` is sent.
pub async fn gated() -> (Upstream, watch::Sender<bool>) {
    let (gate, watcher) = watch::channel(false);
    let upstream = Upstream::start(move |request| {
        let mut watcher = watcher.clone();
        async move {
            if request.path() == "/held" {
                watcher.wait_for(|open| *open).await.ok();
            }
            Canned::json(serde_json::json!({ "n": request.number }))
        }
    });
    (upstream.await, gate)
}

/// `config` with the word `UPSTREAM` replaced by the upstream's address.
pub fn aimed_at(upstream: &Upstream, config: &str) -> String {
    config.replace("UPSTREAM", &upstream.url)
}

pub fn project(upstream: &Upstream, config: &str) -> Project {
    Project::new(&aimed_at(upstream, config))
}

/// The project's daemon, once each entry's first attempt has ended.
pub async fn settled(project: &Project) -> Daemon {
    let daemon = project.start().await;
    daemon.ready().await;
    daemon
}

pub async fn polling(upstream: &Upstream, config: &str) -> Daemon {
    settled(&project(upstream, config)).await
}

#[track_caller]
pub fn time(value: &Value) -> DateTime<Utc> {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a time")).parse().unwrap()
}

#[track_caller]
pub fn seconds_between(from: &Value, to: &Value) -> f64 {
    (time(to) - time(from)).as_seconds_f64()
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "expected {words:?} in:\n{text}");
}

pub fn utf16(text: &str, bytes_of: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes_of).collect()
}
