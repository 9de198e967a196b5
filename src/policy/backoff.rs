use std::time::Duration;

use serde::{Deserialize, Serialize};

const MINUTE: Duration = Duration::from_secs(60);

/// What a failure says about trying again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// The same request may well work in a moment.
    Passing,
    /// Something has to change first.
    Lasting,
    /// A password was refused, and trying it often would lock the account.
    RisksLockout,
    /// Only a person can help.
    Final,
}

pub(super) fn doubled(first: Duration, times: u32) -> Duration {
    first.saturating_mul(2u32.saturating_pow(times))
}

/// How long to wait after `failures` failures in a row; `None` when waiting will not help.
pub fn retry_after(severity: Severity, failures: u32, ordinary_gap: Duration, draw: f32) -> Option<Duration> {
    let first = match severity {
        Severity::Passing => Duration::from_secs(1),
        Severity::Lasting => MINUTE,
        Severity::RisksLockout => {
            return Some(doubled(15 * MINUTE, failures.saturating_sub(1)).min(6 * 60 * MINUTE));
        }
        Severity::Final => return None,
    };
    let cap = ordinary_gap.min(5 * MINUTE);
    let spread = 0.2 * f64::from(draw).clamp(0.0, 1.0);
    let uncapped = doubled(first, failures.saturating_sub(1)).min(10 * MINUTE).mul_f64(0.9 + spread);
    // The cap has its own jitter, or entries that fail together would end up retrying together.
    Some(uncapped.min(cap.mul_f64(0.8 + spread)))
}

/// How long not to renew a credential after `refusals` renewals in a row did not help.
pub fn renewal_backoff(refusals: u32) -> Duration {
    doubled(MINUTE, refusals.saturating_sub(1)).min(60 * MINUTE)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;

    const HOUR: Duration = Duration::from_secs(3600);

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn waits_grow_and_never_pass_a_cap(failures in 1..100u32, gap in 1..10_000u64, draw in 0.0..1.0f32) {
            let gap = Duration::from_secs(gap);
            for severity in [Severity::Passing, Severity::Lasting] {
                let wait = |failures| retry_after(severity, failures, gap, draw).unwrap();
                prop_assert!(wait(failures) <= wait(failures + 1));
                prop_assert!(wait(failures + 1) <= gap.min(5 * MINUTE));
            }
        }
    }

    #[test]
    fn waits_start_at_a_second_or_a_minute_and_double() {
        let seconds = |severity, failures| retry_after(severity, failures, HOUR, 0.5).map(|d| d.as_secs());
        assert_eq!([1, 2, 3].map(|n| seconds(Severity::Passing, n)), [Some(1), Some(2), Some(4)]);
        assert_eq!([1, 2].map(|n| seconds(Severity::Lasting, n)), [Some(60), Some(120)]);
        assert_eq!(seconds(Severity::Final, 1), None);
    }

    #[test]
    fn a_refused_password_waits_long_however_short_the_gap() {
        let minutes =
            |failures| retry_after(Severity::RisksLockout, failures, MINUTE, 0.5).unwrap().as_secs() / 60;
        assert_eq!([1, 2, 3, 50].map(minutes), [15, 30, 60, 360]);
    }

    #[test]
    fn jitter_remains_at_the_cap() {
        let wait = |draw| retry_after(Severity::Passing, u32::MAX, HOUR, draw).unwrap();
        assert!(wait(0.9) - wait(0.1) > Duration::from_secs(30));
    }

    #[test]
    fn renewals_back_off_from_a_minute_to_an_hour() {
        assert_eq!([1, 2, 7, u32::MAX].map(renewal_backoff), [MINUTE, 2 * MINUTE, HOUR, HOUR]);
    }
}
