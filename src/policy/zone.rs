//! IANA time zones, from the database built into jiff, in the form that chrono takes.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::LazyLock;

use chrono::{FixedOffset, MappedLocalTime, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeZone, Utc};
use jiff::Timestamp;
use jiff::tz::{self, AmbiguousOffset, TimeZoneDatabase};

use super::Moment;

/// Not the machine's, so that the daemons of a fleet agree, and an image needs no zone files.
static DATABASE: LazyLock<TimeZoneDatabase> = LazyLock::new(TimeZoneDatabase::bundled);

#[derive(Clone, Debug)]
pub struct Zone(tz::TimeZone);

/// A zone at one moment. It prints as its abbreviation, such as `CEST`.
#[derive(Clone, Debug)]
pub struct ZoneOffset {
    zone: Zone,
    at: Timestamp,
}

impl Zone {
    pub const UTC: Self = Self(tz::TimeZone::UTC);

    pub fn named(name: &str) -> Option<Self> {
        DATABASE.get(name).ok().filter(|zone| !zone.is_unknown()).map(Self)
    }

    pub fn names() -> Vec<String> {
        DATABASE.available().map(|name| name.to_string()).collect()
    }

    pub(super) fn seconds_ahead_of_utc(&self, moment: Moment) -> i64 {
        self.0.to_offset(timestamp(moment.utc().timestamp())).seconds().into()
    }

    /// When the zone's clocks are next set forward or back.
    pub(super) fn next_transition(&self, after: Moment) -> Moment {
        let next = self.0.following(timestamp(after.utc().timestamp())).next();
        next.map_or(Moment::NEVER, |change| Moment::from_micros(change.timestamp().as_microsecond()))
    }

    fn at(&self, epoch: i64) -> ZoneOffset {
        ZoneOffset { zone: self.clone(), at: timestamp(epoch) }
    }
}

fn timestamp(epoch: i64) -> Timestamp {
    Timestamp::from_second(epoch).unwrap_or(if epoch < 0 { Timestamp::MIN } else { Timestamp::MAX })
}

impl PartialEq for Zone {
    fn eq(&self, other: &Self) -> bool {
        self.0.iana_name() == other.0.iana_name()
    }
}

impl Eq for Zone {}

impl Hash for Zone {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.iana_name().hash(state);
    }
}

impl TimeZone for Zone {
    type Offset = ZoneOffset;

    fn from_offset(offset: &ZoneOffset) -> Self {
        offset.zone.clone()
    }

    fn offset_from_local_datetime(&self, local: &NaiveDateTime) -> MappedLocalTime<ZoneOffset> {
        let shown = local.and_utc().timestamp();
        let under = |offset: tz::Offset| self.at(shown - i64::from(offset.seconds()));
        match self.0.to_ambiguous_timestamp(tz::Offset::UTC.to_datetime(timestamp(shown))).offset() {
            AmbiguousOffset::Unambiguous { offset } => MappedLocalTime::Single(under(offset)),
            AmbiguousOffset::Fold { before, after } => {
                MappedLocalTime::Ambiguous(under(before), under(after))
            }
            AmbiguousOffset::Gap { .. } => MappedLocalTime::None,
        }
    }

    fn offset_from_utc_datetime(&self, utc: &NaiveDateTime) -> ZoneOffset {
        self.at(utc.and_utc().timestamp())
    }

    fn offset_from_local_date(&self, local: &NaiveDate) -> MappedLocalTime<ZoneOffset> {
        self.offset_from_local_datetime(&local.and_time(NaiveTime::MIN))
    }

    fn offset_from_utc_date(&self, utc: &NaiveDate) -> ZoneOffset {
        self.offset_from_utc_datetime(&utc.and_time(NaiveTime::MIN))
    }
}

impl Offset for ZoneOffset {
    fn fix(&self) -> FixedOffset {
        FixedOffset::east_opt(self.zone.0.to_offset(self.at).seconds()).unwrap_or(Utc.fix())
    }
}

impl fmt::Display for ZoneOffset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.zone.0.to_offset_info(self.at).abbreviation())
    }
}
