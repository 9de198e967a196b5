use std::fmt;
use std::num::NonZeroU64;
use std::ops::{Add, Sub};
use std::time::Duration;

use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};

/// Microseconds since 1970. Arithmetic saturates, so no number from outside can overflow it.
///
/// It is kept with its sign bit flipped, which keeps the order and leaves zero free for `None`: each entry has
/// several optional moments, and there may be millions of entries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "i64", into = "i64")]
pub struct Moment(NonZeroU64);

const SIGN: u64 = 1 << 63;

impl Moment {
    pub const NEVER: Self = Self(NonZeroU64::MAX);
    /// The last second that RFC 3339 can spell.
    const LAST_PRINTABLE: i64 = 253_402_300_799_000_000;

    pub const fn from_micros(micros: i64) -> Self {
        match NonZeroU64::new(micros.cast_unsigned() ^ SIGN) {
            Some(bits) => Self(bits),
            None => Self(NonZeroU64::MIN),
        }
    }

    pub const fn micros(self) -> i64 {
        (self.0.get() ^ SIGN).cast_signed()
    }

    pub fn from_seconds(seconds: f64) -> Self {
        Self::from_micros((seconds * 1e6) as i64)
    }

    /// As HTTP spells it, or with the zones that servers borrow from mail: `+0000`, `UTC`.
    pub fn from_http_date(text: &str) -> Option<Self> {
        let as_in_mail = || DateTime::parse_from_rfc2822(&text.replace(" UTC", " GMT")).ok().map(Self::from);
        httpdate::parse_http_date(text).ok().map(Self::from).or_else(as_in_mail)
    }

    pub fn seconds(self) -> f64 {
        self.micros() as f64 / 1e6
    }

    /// Zero when `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.micros().saturating_sub(earlier.micros()).try_into().unwrap_or(0))
    }

    /// `None` for [`Self::NEVER`].
    pub fn finite(self) -> Option<Self> {
        (self != Self::NEVER).then_some(self)
    }

    pub fn shifted(self, micros: i64) -> Self {
        self.finite().map_or(self, |_| Self::from_micros(self.micros().saturating_add(micros)))
    }

    /// The next microsecond, for what must count as later than this.
    pub fn just_after(self) -> Self {
        self.shifted(1)
    }

    pub fn utc(self) -> DateTime<Utc> {
        DateTime::from_timestamp_micros(self.micros().clamp(0, Self::LAST_PRINTABLE)).unwrap_or_default()
    }
}

impl Default for Moment {
    fn default() -> Self {
        Self::from_micros(0)
    }
}

impl From<i64> for Moment {
    fn from(micros: i64) -> Self {
        Self::from_micros(micros)
    }
}

impl From<Moment> for i64 {
    fn from(moment: Moment) -> Self {
        moment.micros()
    }
}

fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        self.shifted(micros(duration))
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        self.shifted(-micros(duration))
    }
}

impl<Zone: chrono::TimeZone> From<DateTime<Zone>> for Moment {
    fn from(time: DateTime<Zone>) -> Self {
        Self::from_micros(time.timestamp_micros())
    }
}

impl From<std::time::SystemTime> for Moment {
    fn from(time: std::time::SystemTime) -> Self {
        Self::default() + time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default()
    }
}

/// RFC 3339 with milliseconds: always 24 characters.
impl fmt::Display for Moment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.utc().to_rfc3339_opts(SecondsFormat::Millis, true))
    }
}

impl fmt::Debug for Moment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.finite() {
            Some(_) => out.write_str(&self.utc().to_rfc3339_opts(SecondsFormat::Micros, true)),
            None => out.write_str("never"),
        }
    }
}

/// One reading of the clock. The engine runs on a time that never steps back, and shows and saves the wall's.
#[derive(Clone, Copy, Default)]
pub struct Now {
    pub at: Moment,
    /// How far `at` is ahead of the wall clock, in microseconds.
    pub wall_clock_offset: i64,
}

impl Now {
    pub fn to_wall(self, moment: Moment) -> Moment {
        moment.shifted(-self.wall_clock_offset)
    }

    pub fn to_steady(self, wall: Moment) -> Moment {
        wall.shifted(self.wall_clock_offset)
    }
}
