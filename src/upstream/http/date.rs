//! What a reply says of its server's clock.

use std::time::Duration;

use http::HeaderMap;
use http::header::{AGE, DATE};

use crate::policy::Moment;

const SECOND: Duration = Duration::from_secs(1);
/// How far a `Date` may be from our clock and still count as current.
const MAX_SKEW: Duration = Duration::from_secs(300);

/// The earliest and latest that the upstream's clock can show. `Date` has whole seconds only, so where it
/// agrees with our clock, ours is the better reading.
pub fn upstream_time(headers: &HeaderMap, sent_at: Moment, now: Moment) -> (Moment, Moment) {
    let text = |name| headers.get(name)?.to_str().ok();
    let Some(date) = text(DATE).and_then(Moment::from_http_date) else {
        return (now, now);
    };
    let age = text(AGE).and_then(|age| age.parse().ok()).map(Duration::from_secs).unwrap_or_default();
    // Most caches keep the origin's `Date`, which is then `Age` old. Some CDNs write their own.
    let is_current = date.since(now).max(sent_at.since(date)) <= (age / 2).min(MAX_SKEW);
    let date = if is_current { date } else { date + age };
    if date <= now && sent_at < date + SECOND { (now, now) } else { (date, date + SECOND) }
}
