//! How a key is doing, as the API shows it.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::common::failure::FailureKind;
use crate::policy::Moment;
use crate::store::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum EntryState {
    Pending,
    Fresh,
    Stale,
    Expired,
    NeedsLogin,
}

/// RFC 3339, with milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(value_type = String))]
pub struct Time(pub Moment);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Status {
    pub key: String,
    pub kind: Kind,
    pub state: EntryState,
    pub secret: bool,
    pub fetched_at: Option<Time>,
    pub changed_at: Option<Time>,
    pub expires_at: Option<Time>,
    pub next_refresh_at: Option<Time>,
    pub refresh_window: Option<Span>,
    pub paused_until: Option<Time>,
    pub refreshing: bool,
    /// In a row.
    pub failures: u32,
    pub last_error: Option<StatusError>,
    pub fetches: u64,
    pub hits: u64,
    pub misses: u64,
    pub bytes: usize,
    pub depends_on: Vec<String>,
    pub tags: Vec<String>,
    /// This daemon's last fetches, the oldest first.
    pub recent: Vec<RecentFetch>,
    /// What else an operator should know, such as a lost reply or a failing disk.
    pub notes: Vec<String>,
    /// In a fleet, the daemon that made the last fetch.
    pub fetched_by: Option<String>,
    /// With `for_each`, once its items are known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub items: Option<ItemsStatus>,
    /// While the upstream says "not yet", as with `repeat` or a 202: when it first did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting_since: Option<Time>,
    /// Outside its `active` hours: when they next begin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resumes_at: Option<Time>,
    /// At a host with `pace`, once a reply has shown a quota.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pace: Option<PaceStatus>,
    /// With `adaptive`: for each half hour from midnight UTC, how many polls it gets for one of an even schedule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub polls_by_half_hour: Option<Vec<f64>>,
}

/// The quota that slows an entry most, as the last reply showed it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct PaceStatus {
    pub remaining: u64,
    /// As the upstream gives it, or else the most that it has been seen to be.
    pub limit: u64,
    pub resets_at: Time,
    /// The entry's present gap, before jitter.
    pub gap_seconds: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct ItemsStatus {
    pub total: usize,
    /// Less than `total` while this daemon is fetching them.
    pub done: usize,
    /// In the last refresh.
    pub failed: usize,
    /// Which items those were and why, for the first 50. Empty for a secret that the caller may not read.
    pub failures: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Span {
    pub from: Time,
    pub to: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct StatusError {
    pub kind: FailureKind,
    /// Left out for a secret that the caller may not read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    pub at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct RecentFetch {
    pub at: Time,
    pub duration_ms: f64,
    pub ok: bool,
}

/// Entries and members in each state. Those that are `failing` are counted in their state too.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct StateCounts {
    pub pending: u64,
    pub fresh: u64,
    pub stale: u64,
    pub expired: u64,
    pub needs_login: u64,
    pub failing: u64,
}

#[derive(Default)]
pub struct Filter {
    pub prefix: String,
    pub after: Option<String>,
    /// Anywhere in the key, in any case.
    pub search: Option<String>,
    pub state: Option<EntryState>,
    pub failing: bool,
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time = chrono::DateTime::parse_from_rfc3339(&String::deserialize(deserializer)?);
        time.map(|time| Self(time.into())).map_err(serde::de::Error::custom)
    }
}

impl StateCounts {
    pub fn add(&mut self, state: EntryState, is_failing: bool, count: u64) {
        self.failing += if is_failing { count } else { 0 };
        *match state {
            EntryState::Pending => &mut self.pending,
            EntryState::Fresh => &mut self.fresh,
            EntryState::Stale => &mut self.stale,
            EntryState::Expired => &mut self.expired,
            EntryState::NeedsLogin => &mut self.needs_login,
        } += count;
    }
}
