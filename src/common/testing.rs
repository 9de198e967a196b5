//! What the unit tests share.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};

use crate::common::clock::Clock;
use crate::policy::Moment;

pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(7370), failure_persistence: None, ..Config::default() }
}

thread_local! {
    static BROKEN: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Keeps the first broken invariant for the test to find. A panic would only fail the fetch that it happened in.
pub fn note_verdict(verdict: Result<(), String>) {
    BROKEN.with_borrow_mut(|broken| *broken = broken.take().or(verdict.err()));
}

pub fn take_broken_invariant() -> Option<String> {
    BROKEN.take()
}

/// A wall clock that runs on tokio's paused time and can be set.
#[derive(Clone)]
pub struct SteppedWall {
    origin: tokio::time::Instant,
    seconds_off: Arc<AtomicI64>,
}

impl Default for SteppedWall {
    fn default() -> Self {
        Self { origin: tokio::time::Instant::now(), seconds_off: Arc::default() }
    }
}

impl SteppedWall {
    pub fn now(&self) -> Moment {
        Moment::from_micros((1_800_000_000 + self.seconds_off.load(Relaxed)) * 1_000_000)
            + self.origin.elapsed()
    }

    pub fn step(&self, seconds: i64) {
        self.seconds_off.fetch_add(seconds, Relaxed);
    }

    pub fn clock(&self) -> Clock {
        let wall = self.clone();
        Clock::new(move || wall.now(), Duration::from_secs(60))
    }
}
