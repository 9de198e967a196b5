use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};

use super::Moment;
use super::rate_limits::{Quota, RateLimit, wait};

const MAX_PAUSE: Duration = Duration::from_secs(24 * 3600);

/// Whether the status reports trouble that may pass, and so says nothing about the request itself.
pub fn is_transient_status(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// A rest that an upstream asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pause {
    pub length: Duration,
    pub scope: PauseScope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PauseScope {
    Entry,
    /// Every entry that counts against the same [`Quota`], on the same host with the same credential.
    Account,
}

/// What `Retry-After` asks for. `now` is by the upstream's clock.
pub fn requested_wait(headers: &HeaderMap, now: Moment) -> Option<Duration> {
    Some(wait(headers, headers.get(RETRY_AFTER)?.to_str().ok()?, now)?.min(MAX_PAUSE))
}

/// The pause that a reply asks for, and the quota that it is about. `now` is by the upstream's clock.
pub fn requested_pause(
    status: StatusCode,
    headers: &HeaderMap,
    limits: &[RateLimit],
    now: Moment,
) -> Option<(Pause, Quota)> {
    let failed = status.is_client_error() || status.is_server_error();
    let retry_after = requested_wait(headers, now).filter(|_| failed);
    let spent = limits.iter().filter(|limit| limit.wait.is_some()).max_by_key(|limit| limit.wait);
    let length = retry_after.or(spent.and_then(|limit| limit.wait)).filter(|length| !length.is_zero())?;
    let about_quota =
        matches!(status.as_u16(), 403 | 429) || (retry_after.is_none() && !status.is_server_error());
    let scope = if about_quota { PauseScope::Account } else { PauseScope::Entry };
    // A refusal that no spent quota explains, such as GitHub's secondary limit, is taken to be about all requests.
    let is_global = headers.contains_key("x-ratelimit-global");
    let quota = spent.filter(|_| !is_global).map_or(Quota::Account, |limit| limit.quota.clone());
    Some((Pause { length: length.min(MAX_PAUSE), scope }, quota))
}

#[cfg(test)]
mod tests {
    use super::PauseScope::{Account, Entry};
    use super::*;
    use crate::policy::rate_limits;

    fn pause(status: u16, headers: &[(&'static str, &str)]) -> Option<(u128, PauseScope)> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let now = Moment::from_seconds(1_800_000_000.0);
        let (status, headers) = (StatusCode::from_u16(status).unwrap(), headers.collect());
        let (pause, _) = requested_pause(status, &headers, &rate_limits(&headers, now), now)?;
        Some((pause.length.as_millis(), pause.scope))
    }

    #[test]
    fn retry_after_is_read_in_each_form() {
        assert_eq!(pause(429, &[("retry-after", "1.5")]), Some((1500, Account)));
        assert_eq!(pause(503, &[("retry-after", "Fri, 15 Jan 2027 08:00:10 GMT")]), Some((10_000, Entry)));
        assert_eq!(pause(403, &[("retry-after", "99999999")]), Some((86_400_000, Account)));
        for nonsense in ["-5", "NaN", "soon", "0"] {
            assert_eq!(pause(429, &[("retry-after", nonsense)]), None);
        }
        assert_eq!(pause(200, &[("retry-after", "5")]), None);
    }

    #[test]
    fn only_an_exhausted_quota_pauses() {
        let reset = ("x-ratelimit-reset", "1800000060");
        assert_eq!(pause(200, &[("x-ratelimit-remaining", "0"), reset]), Some((60_000, Account)));
        assert_eq!(pause(200, &[("x-ratelimit-remaining", "1"), reset]), None);
        assert_eq!(pause(200, &[("ratelimit", r#""a";r=5;t=90, "b";r=0;t=7"#)]), Some((7000, Account)));
        assert_eq!(pause(429, &[("ratelimit", "limit=9, remaining=0, reset=3")]), Some((3000, Account)));
    }
}
