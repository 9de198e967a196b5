//! When a value is due, whether it is fresh, and how long to back off.
//!
//! Everything here is a pure function of times, a random draw and an outcome: no I/O and no clock.

mod backoff;
mod cron;
mod freshness;
mod moment;
mod pause;
mod rate_limits;
mod schedule;
mod zone;

pub use backoff::{Severity, renewal_backoff, retry_after};
pub use cron::Cron;
pub use freshness::{Freshness, Life};
pub use moment::{Moment, Now};
pub use pause::{Pause, PauseScope, requested_pause};
pub use rate_limits::{Quota, rate_limits};
pub use schedule::{Draws, Jitter, Mode, Timing, Window};
pub use zone::Zone;
