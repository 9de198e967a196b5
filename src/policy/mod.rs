//! When a value is due, whether it is fresh, how long to back off, and how to spend a quota.
//!
//! Everything here is a pure function of times, a random draw and an outcome: no I/O and no clock.

mod active;
mod adaptive;
mod backoff;
mod cadence;
mod cron;
mod due;
mod fingerprint;
mod freshness;
mod moment;
mod not_yet;
mod pace;
mod pause;
mod rate_limits;
#[cfg(test)]
mod replay;
mod schedule;
mod zone;

pub use active::ActiveHours;
pub use adaptive::Density;
pub use backoff::{Severity, renewal_backoff, retry_after};
pub use cadence::{Cadence, Pacing, Requested, RequestedTime};
pub use cron::Cron;
pub use due::{Due, LastAttempt, Schedule};
pub use fingerprint::Fingerprint;
pub use freshness::{Freshness, Life};
pub use moment::{Moment, Now};
pub use not_yet::{NotYet, Repeat, Waiting};
pub use pace::{Allowance, PacedQuota, QuotaReading, Reserve, Usage};
pub use pause::{Pause, PauseScope, is_transient_status, requested_pause, requested_wait};
pub use rate_limits::{Quota, RateLimit, rate_limits};
pub use schedule::{Draws, Jitter, Mode, Timing, Window};
pub use zone::Zone;
