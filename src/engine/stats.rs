//! Counters for the whole daemon.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::histogram::Histogram;

use crate::common::failure::FailureKind;

/// Prometheus wants a count that only grows, and `/v1/stats` one that can be reset.
#[derive(Default)]
pub struct Counter {
    total: AtomicU64,
    at_reset: AtomicU64,
}

pub struct Stats {
    pub hits: Counter,
    pub misses: Counter,
    pub fetches: Counter,
    pub failures: Counter,
    pub evictions: Counter,
    pub failures_by_kind: Mutex<HashMap<FailureKind, u64>>,
    pub fetch_seconds: Histogram,
    /// How long after its deadline a scheduled refresh began.
    pub lateness: Histogram,
}

impl Counter {
    pub fn add(&self, count: u64) {
        self.total.fetch_add(count, Relaxed);
    }

    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub fn reset(&self) {
        self.at_reset.store(self.total(), Relaxed);
    }

    pub fn since_reset(&self) -> u64 {
        self.total().saturating_sub(self.at_reset.load(Relaxed))
    }
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            hits: Counter::default(),
            misses: Counter::default(),
            fetches: Counter::default(),
            failures: Counter::default(),
            evictions: Counter::default(),
            failures_by_kind: Mutex::default(),
            fetch_seconds: Histogram::new([
                0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
            ]),
            lateness: Histogram::new([0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0]),
        }
    }
}

impl Stats {
    pub fn count_fetch(&self, took: Duration, failure: Option<FailureKind>) {
        self.fetches.add(1);
        self.fetch_seconds.observe(took.as_secs_f64());
        if let Some(kind) = failure {
            self.failures.add(1);
            *self.failures_by_kind.lock().entry(kind).or_default() += 1;
        }
    }

    pub fn reset(&self) {
        for counter in [&self.hits, &self.misses, &self.fetches, &self.failures, &self.evictions] {
            counter.reset();
        }
    }
}
