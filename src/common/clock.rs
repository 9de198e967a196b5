//! A time that follows the wall clock forwards, and never backwards.
//!
//! A suspend or a forward step must expire values, and only the wall clock shows those. A backward step
//! must not lengthen a token's life, and only the monotonic clock prevents that. So this time advances by
//! whichever of the two advanced more. Times are converted with [`Clock::to_wall`] where they are shown or
//! saved.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::policy::{Moment, Now};

/// Smaller differences between the two clocks are the time it takes to read them.
const MIN_STEP_MICROS: u64 = 50_000;

#[derive(Clone)]
pub struct Clock(Arc<Inner>);

struct Inner {
    wall: Box<dyn Fn() -> Moment + Send + Sync>,
    origin: Instant,
    /// Our time at `origin`; grows with each forward step.
    base: AtomicI64,
    /// The wall's time at `origin`, as last seen.
    wall_base: AtomicI64,
    stepping: Mutex<()>,
    nap: Duration,
}

impl Clock {
    #[expect(clippy::disallowed_methods, reason = "the one place that reads the wall clock")]
    pub fn system() -> Self {
        Self::new(|| SystemTime::now().into(), Duration::from_secs(1))
    }

    /// `nap` is how long a sleeper may go without a look at `wall`.
    pub fn new(wall: impl Fn() -> Moment + Send + Sync + 'static, nap: Duration) -> Self {
        let (origin, base) = (Instant::now(), wall().micros());
        let (wall, stepping) = (Box::new(wall), Mutex::new(()));
        Self(Arc::new(Inner { wall, origin, base: base.into(), wall_base: base.into(), stepping, nap }))
    }

    pub fn now(&self) -> Moment {
        let elapsed = self.elapsed();
        let wall_base = (self.0.wall)().micros().saturating_sub(elapsed);
        if wall_base.abs_diff(self.0.wall_base.load(Relaxed)) > MIN_STEP_MICROS {
            self.follow_step();
        }
        Moment::from_micros(self.0.base.load(Relaxed).saturating_add(elapsed))
    }

    fn elapsed(&self) -> i64 {
        self.0.origin.elapsed().as_micros().try_into().unwrap_or(i64::MAX)
    }

    #[cold]
    fn follow_step(&self) {
        let _alone = self.0.stepping.lock();
        let (before, wall, after) = (self.elapsed(), (self.0.wall)().micros(), self.elapsed());
        let wall_base = wall.saturating_sub(after);
        let step = wall_base.saturating_sub(self.0.wall_base.load(Relaxed));
        // A thread that was held up between two readings has seen a step that never was.
        if after.abs_diff(before) < MIN_STEP_MICROS / 2 && step.unsigned_abs() > MIN_STEP_MICROS {
            self.0.base.fetch_add(step.max(0), Relaxed);
            self.0.wall_base.store(wall_base, Relaxed);
        }
    }

    /// How far ahead of the wall clock we are, in microseconds: the sum of its backward steps.
    pub fn wall_clock_offset(&self) -> i64 {
        self.0.base.load(Relaxed).saturating_sub(self.0.wall_base.load(Relaxed))
    }

    pub fn to_wall(&self, moment: Moment) -> Moment {
        moment.shifted(-self.wall_clock_offset())
    }

    pub fn reading(&self) -> Now {
        Now { at: self.now(), wall_clock_offset: self.wall_clock_offset() }
    }

    pub fn wall(&self) -> Moment {
        self.to_wall(self.now())
    }

    /// Sleeps until `deadline`, or for one nap if that is sooner.
    pub async fn nap_until(&self, deadline: Moment) {
        tokio::time::sleep(deadline.since(self.now()).min(self.0.nap)).await;
    }

    pub async fn sleep_until(&self, deadline: Moment) {
        while self.now() < deadline {
            self.nap_until(deadline).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::testing::SteppedWall;

    const HOUR: Duration = Duration::from_secs(3600);

    #[tokio::test(start_paused = true)]
    async fn a_backward_step_is_ignored_and_a_later_suspend_is_not() {
        let wall = SteppedWall::default();
        let clock = wall.clock();
        let start = clock.now();
        wall.step(-7200);
        assert_eq!((clock.now(), clock.wall()), (start, start - 2 * HOUR));
        wall.step(3600);
        assert_eq!((clock.now(), clock.wall()), (start + HOUR, start - HOUR));
    }

    #[tokio::test(start_paused = true)]
    async fn a_sleeper_notices_a_suspend() {
        let wall = SteppedWall::default();
        let (clock, began) = (wall.clock(), Instant::now());
        tokio::join!(clock.sleep_until(clock.now() + 5 * HOUR), async { wall.step(6 * 3600) });
        assert!(began.elapsed() < HOUR);
    }
}
