//! A rate with a burst, by the generic cell rate algorithm.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::Rate;

pub struct RateLimiter {
    pub quota: Quota,
    start: Instant,
    /// When the next request would be let in if there were no burst, counted from `start`.
    next: Mutex<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Quota {
    interval: Duration,
    /// How far a burst may run ahead of the rate.
    burst_tolerance: Duration,
}

impl Quota {
    pub fn new(rate: Rate, burst: Option<u32>) -> Option<Self> {
        let interval = rate.interval();
        Some(Self {
            interval,
            burst_tolerance: interval.saturating_mul(burst.unwrap_or(rate.count).checked_sub(1)?),
        })
    }
}

impl RateLimiter {
    pub fn new(quota: Quota) -> Self {
        Self { quota, start: Instant::now(), next: Mutex::default() }
    }

    /// Counts one request, or says how long it has to wait.
    pub fn take(&self) -> Result<(), Duration> {
        let mut next = self.next.lock();
        let (now, earliest) = (self.start.elapsed(), next.saturating_sub(self.quota.burst_tolerance));
        if now < earliest {
            return Err(earliest - now);
        }
        *next = now.max(*next).saturating_add(self.quota.interval);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_is_let_in_and_comes_back_at_the_rate() {
        let rate = Rate { count: 6, period: Duration::from_secs(60) };
        let limiter = RateLimiter::new(Quota::new(rate, Some(3)).unwrap());
        for (rest, let_in, wait) in [(0, 3, 10), (4, 0, 6), (6, 1, 10), (25, 2, 5), (86_400, 3, 10)] {
            advance(Duration::from_secs(rest)).await;
            assert_eq!((0..100).filter(|_| limiter.take().is_ok()).count(), let_in);
            assert_eq!(limiter.take(), Err(Duration::from_secs(wait)));
        }
    }
}
