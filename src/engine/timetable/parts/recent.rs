//! An entry's last attempts, for its status. There may be millions of entries, so each attempt is kept in 8 bytes.

use std::time::Duration;

use thin_vec::ThinVec;

use crate::policy::Moment;

const MAX_KEPT: usize = 16;

/// The oldest first.
#[derive(Default)]
pub struct RecentAttempts(ThinVec<Packed>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attempt {
    /// Kept to the millisecond.
    pub at: Moment,
    /// Kept to the microsecond up to 32 ms, and to four digits beyond that.
    pub took: Duration,
    pub ok: bool,
}

/// From the top: 43 bits of milliseconds since 1970, the microseconds as 5 bits of shift and 15 of digits, and `ok`.
#[derive(Clone, Copy)]
struct Packed(u64);

const DIGIT_BITS: u32 = 15;

impl RecentAttempts {
    pub fn push(&mut self, attempt: Attempt) {
        if self.0.len() == MAX_KEPT {
            self.0.remove(0);
        }
        self.0.reserve_exact(1);
        self.0.push(attempt.into());
    }

    pub fn iter(&self) -> impl Iterator<Item = Attempt> {
        self.0.iter().map(|&packed| packed.into())
    }
}

impl From<Attempt> for Packed {
    fn from(Attempt { at, took, ok }: Attempt) -> Self {
        let millis = (at.micros() / 1000).clamp(0, (1 << 43) - 1).cast_unsigned();
        let micros = u32::try_from(took.as_micros()).unwrap_or(u32::MAX);
        let shift = (u32::BITS - micros.leading_zeros()).saturating_sub(DIGIT_BITS);
        Self(millis << 21 | u64::from(shift) << 16 | u64::from(micros >> shift) << 1 | u64::from(ok))
    }
}

impl From<Packed> for Attempt {
    fn from(Packed(bits): Packed) -> Self {
        let (shift, digits) = (bits >> 16 & 0x1f, bits >> 1 & 0x7fff);
        Self {
            at: Moment::default() + Duration::from_millis(bits >> 21),
            took: Duration::from_micros(digits << shift),
            ok: bits & 1 == 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_sixteen_attempts_are_kept_to_four_digits() {
        let attempt = |n: u32| Attempt {
            at: Moment::from_micros(4_102_444_800_123_000) + Duration::from_secs(n.into()),
            took: Duration::from_micros(3u64.pow(n)),
            ok: n.is_multiple_of(3),
        };
        let mut recent = RecentAttempts::default();
        (0..=20).for_each(|n| recent.push(attempt(n)));
        assert_eq!(recent.iter().count(), 16);
        for (kept, given) in recent.iter().zip((5..).map(attempt)) {
            assert_eq!((kept.at, kept.ok), (given.at, given.ok));
            assert!(kept.took.abs_diff(given.took) <= given.took / 10_000, "{kept:?} for {given:?}");
        }
    }
}
