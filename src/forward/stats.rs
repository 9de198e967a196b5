//! What one forward has done. Nothing here names a path.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use prometheus_client::metrics::histogram::Histogram;
use serde::{Deserialize, Serialize};

use super::error::ForwardError;
use crate::common::clock::Clock;
use crate::engine::{Counter, Time};

pub struct Stats {
    pub requests: Counter,
    pub errors: Counter,
    pub refusals: Counter,
    pub hits: Counter,
    pub misses: Counter,
    /// Until the head of each reply that did not come from the cache.
    pub seconds: Histogram,
    timed: AtomicU64,
    timed_micros: AtomicU64,
    last_error: Mutex<Option<ForwardFailure>>,
}

#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct ForwardStatus {
    pub name: String,
    /// Those with a key that may use it.
    pub requests: u64,
    /// Replies of 500 and above, and requests or background refreshes that got no whole reply.
    pub errors: u64,
    /// Requests that freshd turned down, as by `allow` or during a pause.
    pub refusals: u64,
    pub hits: u64,
    pub misses: u64,
    /// The mean wait for the head of a reply that did not come from the cache.
    pub latency_ms: Option<f64>,
    /// How many replies are cached.
    pub cached: usize,
    pub cached_bytes: u64,
    /// Shown only to a key that may use the forward.
    pub last_error: Option<ForwardFailure>,
}

#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct ForwardFailure {
    pub message: String,
    pub at: Time,
}

impl Default for Stats {
    fn default() -> Self {
        let (requests, errors, refusals, hits, misses, timed, timed_micros, last_error) = Default::default();
        let seconds =
            Histogram::new([0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0]);
        Self { requests, errors, refusals, hits, misses, seconds, timed, timed_micros, last_error }
    }
}

impl Stats {
    pub fn count_reply(&self, status: StatusCode, took: Duration, clock: &Clock) {
        self.seconds.observe(took.as_secs_f64());
        self.timed.fetch_add(1, Relaxed);
        self.timed_micros.fetch_add(took.as_micros() as u64, Relaxed);
        if status.is_server_error() {
            self.count_status(status, clock);
        }
    }

    pub fn count_status(&self, status: StatusCode, clock: &Clock) {
        self.count_failure(format!("the upstream answered {status}"), clock);
    }

    pub fn count_error(&self, error: &ForwardError, clock: &Clock) {
        match error {
            ForwardError::Failed(failure) => self.count_failure(failure.message.clone(), clock),
            _ => self.refusals.add(1),
        }
    }

    fn count_failure(&self, message: String, clock: &Clock) {
        self.errors.add(1);
        *self.last_error.lock() = Some(ForwardFailure { message, at: Time(clock.wall()) });
    }

    pub fn reset(&self) {
        for counter in [&self.requests, &self.errors, &self.refusals, &self.hits, &self.misses] {
            counter.reset();
        }
        self.timed.store(0, Relaxed);
        self.timed_micros.store(0, Relaxed);
    }

    pub(super) fn status(
        &self,
        name: &str,
        (cached, cached_bytes): (usize, u64),
        with_error: bool,
    ) -> ForwardStatus {
        let mean_micros = self.timed_micros.load(Relaxed).checked_div(self.timed.load(Relaxed));
        ForwardStatus {
            name: name.into(),
            requests: self.requests.since_reset(),
            errors: self.errors.since_reset(),
            refusals: self.refusals.since_reset(),
            hits: self.hits.since_reset(),
            misses: self.misses.since_reset(),
            latency_ms: mean_micros.map(|micros| micros as f64 / 1e3),
            cached,
            cached_bytes,
            last_error: self.last_error.lock().clone().filter(|_| with_error),
        }
    }
}
