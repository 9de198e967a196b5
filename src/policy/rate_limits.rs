//! Reads the headers in which APIs report their quotas.

use std::time::Duration;

use chrono::{DateTime, NaiveDateTime};
use http::HeaderMap;

use super::Moment;

/// Headers that name the quota a request counted against: GitHub's, Discord's and GitLab's.
const NAMING: [&str; 3] = ["x-ratelimit-resource", "x-ratelimit-bucket", "ratelimit-name"];
/// How the headers start of APIs that count each endpoint apart: X, Okta and Sentry.
const PER_ENDPOINT: [&str; 4] = ["x-rate-limit-", "x-user-limit-", "x-app-limit-", "x-sentry-rate-limit-"];
const MAX_LIMITS: usize = 32;
const MAX_COUNT: f64 = 1e15;
/// The longest quotas are monthly.
const MAX_WINDOW: Duration = Duration::from_hours(31 * 24);

/// One quota, as a reply reports it.
#[derive(Debug, PartialEq)]
pub struct RateLimit {
    pub quota: Quota,
    /// How long until it is filled again, if it is spent.
    pub wait: Option<Duration>,
    /// One for each of its windows that has a count and a time to go.
    pub meters: Vec<Meter>,
}

/// How much is left in one window of a quota.
#[derive(Debug, PartialEq)]
pub struct Meter {
    /// Tells it from the other counts of the same [`Quota`], such as requests from tokens.
    pub name: String,
    pub left: f64,
    pub size: Option<f64>,
    pub resets_in: Duration,
    pub window: Option<Duration>,
}

impl Meter {
    /// `None` for a quota with no limit, or one whose time is over.
    fn new(name: String, left: &str, size: Option<&str>, resets_in: Option<Duration>) -> Option<Self> {
        let (is_spent, size) = (is_none_left(left, size), size.and_then(number));
        let is_limited = |left: &f64| is_spent || (*left >= 1.0 && size.is_none_or(|size| size >= 0.0));
        Some(Self {
            name,
            left: number(left).filter(is_limited)?.clamp(0.0, MAX_COUNT),
            size: size.filter(|size| (1.0..=MAX_COUNT).contains(size)),
            resets_in: resets_in.filter(|wait| !wait.is_zero())?.min(MAX_WINDOW),
            window: None,
        })
    }
}

/// Which of an account's requests count against a quota, as far as the reply shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Quota {
    /// Nothing tells it from any other.
    Account,
    /// Those to the same endpoint.
    Endpoint,
    /// Those whose replies give this name.
    Named(String),
    /// Presumably all, except where replies show a quota of another size or name.
    General(String),
}

/// `now` is by the upstream's clock.
pub fn rate_limits(headers: &HeaderMap, now: Moment) -> Vec<RateLimit> {
    let counts_down = |name: &&str| name.contains("remaining") && name.contains("limit");
    let counters = headers.keys().map(|name| name.as_str()).filter(counts_down);
    let mut limits: Vec<_> = counters.filter_map(|name| counter(headers, name, now)).collect();
    limits.extend(items(headers, "ratelimit").filter_map(|item| policy(headers, item, now)).take(MAX_LIMITS));
    limits.extend(dictionary(headers, now));
    limits.truncate(MAX_LIMITS);
    limits
}

/// A header such as `x-ratelimit-remaining-tokens`, with those that have `reset` and `limit` in the same place.
fn counter(headers: &HeaderMap, remaining: &str, now: Moment) -> Option<RateLimit> {
    let sibling = |word| remaining.replacen("remaining", word, 1);
    // One header can list several windows, as in `1, 1000`. A date has a comma of its own.
    let values = |name: &str| -> Vec<_> {
        let is_date = |line: &str| line.starts_with(char::is_alphabetic);
        lines(headers, name).flat_map(|line| line.split(move |c| c == ',' && !is_date(line))).collect()
    };
    let mut resets = ["reset-after", "reset"].into_iter().map(|word| values(&sibling(word)));
    let waits: Vec<_> = match resets.find(|resets| !resets.is_empty()) {
        Some(resets) => resets.into_iter().map(|reset| wait(headers, reset, now)).collect(),
        // HubSpot gives only the length of its window.
        None => {
            let millis = lines(headers, &sibling("interval-milliseconds")).next()?.parse().ok()?;
            vec![Some(Duration::from_millis(millis).saturating_sub(age(headers)))]
        }
    };
    let sizes = values(&sibling("limit"));
    // Of several windows, one of size 0 is not enforced.
    let is_enforced =
        |window: usize| sizes.len() < 2 || sizes.get(window).is_none_or(|size| size.trim() != "0");
    let windows =
        values(remaining).into_iter().zip(waits).enumerate().filter(|(window, _)| is_enforced(*window));
    let spent = windows.clone().filter(|(window, (left, _))| is_none_left(left, sizes.get(*window).copied()));
    let meters = windows.take(MAX_LIMITS).filter_map(|(window, (left, wait))| {
        let name = if window == 0 { remaining.into() } else { format!("{remaining}[{window}]") };
        Meter::new(name, left, sizes.get(window).copied(), wait)
    });
    let quota = match NAMING.iter().find_map(|name| lines(headers, name).next()) {
        Some(name) => Quota::Named(name.into()),
        None if PER_ENDPOINT.iter().any(|start| remaining.starts_with(start)) => Quota::Endpoint,
        None => sized(remaining, sizes.first().copied()),
    };
    Some(RateLimit { quota, wait: spent.filter_map(|(_, (_, wait))| wait).max(), meters: meters.collect() })
}

fn sized(header: &str, size: Option<&str>) -> Quota {
    size.map_or(Quota::Account, |size| Quota::General(format!("{header} of {size}")))
}

/// An item of the IETF draft's `RateLimit`: `"daily";r=0;t=30`. Without `t`, the policy's whole window counts.
fn policy(headers: &HeaderMap, item: &str, now: Moment) -> Option<RateLimit> {
    let name_of = |item| split_unquoted(item, ';').next().unwrap_or("").trim_matches('"');
    let (name, left) = (name_of(item), parameter(item, &["r", "remaining"])?);
    let declared = items(headers, "ratelimit-policy").find(|policy| name_of(policy) == name);
    let [size, window] = ["q", "w"].map(|key| parameter(declared?, &[key]));
    let wait = parameter(item, &["t", "reset"]).or(window).and_then(|reset| wait(headers, reset, now));
    let window = window.and_then(|seconds| seconds.parse().ok()).map(Duration::from_secs);
    let window = window.filter(|window| (Duration::from_secs(1)..=MAX_WINDOW).contains(window));
    let meter = Meter::new("ratelimit".into(), left, size, wait).map(|meter| Meter { window, ..meter });
    let quota = match parameter(item, &["pk"]) {
        // Not a policy at all, but one part of a `dictionary`.
        _ if name.contains('=') => return None,
        None if name == "default" => Quota::General(name.into()),
        partition => Quota::Named(format!("{name};{}", partition.unwrap_or(""))),
    };
    Some(RateLimit {
        quota,
        wait: wait.filter(|_| is_none_left(left, None)),
        meters: meter.into_iter().collect(),
    })
}

/// The `RateLimit` of earlier drafts, one to a line: `limit=100, remaining=0, reset=30`.
fn dictionary(headers: &HeaderMap, now: Moment) -> impl Iterator<Item = RateLimit> {
    let is_dictionary = |line: &&str| line.split([';', '"']).next().is_some_and(|start| start.contains('='));
    lines(headers, "ratelimit").filter(is_dictionary).filter_map(move |line| {
        let field = |names: &[&str]| line.split(',').find_map(|part| parameter(part, names));
        let (left, size) = (field(&["remaining", "r"])?, field(&["limit"]));
        let wait = field(&["reset", "t"]).and_then(|reset| wait(headers, reset, now));
        let meters = Meter::new("ratelimit".into(), left, size, wait).into_iter().collect();
        Some(RateLimit {
            quota: sized("ratelimit", size),
            wait: wait.filter(|_| is_none_left(left, size)),
            meters,
        })
    })
}

fn lines<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok()).map(str::trim)
}

/// The members of a list (RFC 9651), which may be spread over several lines.
fn items<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    lines(headers, name).flat_map(|line| split_unquoted(line, ','))
}

fn parameter<'a>(item: &'a str, names: &[&str]) -> Option<&'a str> {
    let mut parameters = split_unquoted(item, ';').filter_map(|parameter| parameter.split_once('='));
    parameters.find_map(|(name, value)| names.contains(&name).then_some(value))
}

fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let parts = text.split(move |c| {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        c == separator && !is_quoted
    });
    parts.map(str::trim)
}

fn number(text: &str) -> Option<f64> {
    text.split(';').next()?.trim().parse().ok()
}

/// -1 stands for "no limit", except in a quota of a known size, which is then overdrawn.
fn is_none_left(left: &str, size: Option<&str>) -> bool {
    number(left).is_some_and(|left| match size.and_then(number) {
        Some(..0.0) => false,
        Some(1.0..) => left < 1.0,
        _ => (0.0..1.0).contains(&left),
    })
}

/// How long a cache has held the reply.
fn age(headers: &HeaderMap) -> Duration {
    lines(headers, "age").next().and_then(|age| age.parse().ok()).map(Duration::from_secs).unwrap_or_default()
}

/// Seconds to wait, a duration such as `6m0s`, an epoch in seconds or milliseconds, or a date. A length counts from
/// when the reply was made, which is earlier than `now` if it comes from a cache.
pub fn wait(headers: &HeaderMap, text: &str, now: Moment) -> Option<Duration> {
    let (text, made_at) = (text.trim(), now - age(headers));
    let until = match text.parse::<f64>() {
        Ok(millis) if millis >= 1e12 => Moment::from_seconds(millis / 1000.0),
        Ok(epoch) if epoch >= 1e9 => Moment::from_seconds(epoch),
        Ok(seconds) => made_at + Duration::try_from_secs_f64(seconds).ok()?,
        Err(_) => date(text).or_else(|| Some(made_at + go_duration(text)?))?,
    };
    Some(until.since(now))
}

fn date(text: &str) -> Option<Moment> {
    let http = || Moment::from_http_date(text);
    let to_the_minute =
        || Some(NaiveDateTime::parse_from_str(text, "%Y-%m-%dT%H:%MZ").ok()?.and_utc().into());
    text.parse::<DateTime<chrono::FixedOffset>>().ok().map(Moment::from).or_else(http).or_else(to_the_minute)
}

/// As Go prints one: `1h2m59.56s`, `120ms`.
fn go_duration(text: &str) -> Option<Duration> {
    let is_unit = |c: char| c.is_ascii_alphabetic();
    let (mut rest, mut seconds) = (text, 0.0);
    while !rest.is_empty() {
        let (count, after) = rest.split_at(rest.find(is_unit)?);
        let unit;
        (unit, rest) = after.split_at(after.find(|c| !is_unit(c)).unwrap_or(after.len()));
        let units = [("d", 86_400.0), ("h", 3600.0), ("m", 60.0), ("s", 1.0), ("ms", 0.001)];
        seconds += count.trim().parse::<f64>().ok()? * units.iter().find(|(name, _)| *name == unit)?.1;
    }
    Duration::try_from_secs_f64(seconds).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;

    /// The quotas in `head` that are spent, with the seconds to wait. It is 2027-01-15T08:00:00Z.
    fn spent(head: &str) -> Vec<(Quota, f64)> {
        let limits = limits(head).into_iter();
        limits.filter_map(|limit| Some((limit.quota, limit.wait?.as_millis() as f64 / 1000.0))).collect()
    }

    fn limits(head: &str) -> Vec<RateLimit> {
        let mut headers = HeaderMap::new();
        for (name, value) in head.lines().filter_map(|line| line.split_once(": ")) {
            headers.append(name.parse::<http::HeaderName>().unwrap(), value.parse().unwrap());
        }
        rate_limits(&headers, Moment::from_seconds(1.8e9))
    }

    #[test]
    fn what_is_left_is_read_in_each_spelling() {
        let meters = |head| -> Vec<_> {
            let meters = limits(head).into_iter().flat_map(|limit| limit.meters);
            meters.map(|meter| (meter.left, meter.size, meter.resets_in.as_secs())).collect()
        };
        for head in [
            "x-ratelimit-limit: 100\nx-ratelimit-remaining: 12\nx-ratelimit-reset: 1800000060",
            "ratelimit: limit=100, remaining=12, reset=60",
            "ratelimit: \"day\";r=12;t=60\nratelimit-policy: \"day\";q=100;w=86400",
        ] {
            assert_eq!(meters(head), [(12.0, Some(100.0), 60)], "{head}");
        }
        let two = meters("x-ratelimit-remaining: 1, 70\nx-ratelimit-reset: 1, 5000");
        assert_eq!(two, [(1.0, None, 1), (70.0, None, 5000)]);
        for head in [
            "x-ratelimit-limit: -1\nx-ratelimit-remaining: 0\nx-ratelimit-reset: 60",
            "x-ratelimit-remaining: NaN\nx-ratelimit-reset: 60",
            "x-ratelimit-remaining: 5\nx-ratelimit-reset: 1600000000",
        ] {
            assert_eq!(meters(head), [], "{head}");
        }
    }

    #[test]
    fn each_providers_spelling_is_read() {
        let heads = [
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: 1800000060", 60.0),
            ("x-ratelimit-remaining: 0.0\nx-ratelimit-reset: 2027-01-15T08:01Z", 60.0),
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: Fri, 15 Jan 2027 08:01:00 GMT", 60.0),
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: 1800000009\nx-ratelimit-reset-after: 1.5", 1.5),
            ("x-ratelimit-remaining-requests: 0\nx-ratelimit-reset-requests: 6m0s", 360.0),
            ("x-ratelimit-remaining-tokens: 0\nx-ratelimit-reset-tokens: 1h2m59.5s", 3779.5),
            ("x-ratelimit-remaining-tokens: 0\nx-ratelimit-reset-tokens: 250ms", 0.25),
            ("x-ratelimit-remaining-requests-day: 0\nx-ratelimit-reset-requests-day: 330.5", 330.5),
            ("x-ratelimit-requests-remaining: 0\nx-ratelimit-requests-reset: 1800000060000", 60.0),
            (
                "anthropic-ratelimit-tokens-remaining: 0\nanthropic-ratelimit-tokens-reset: 2027-01-15T08:01:00Z",
                60.0,
            ),
            ("x-user-limit-24hour-remaining: 0\nx-user-limit-24hour-reset: 1800040000", 40_000.0),
            ("fitbit-rate-limit-remaining: 0\nfitbit-rate-limit-reset: 1893", 1893.0),
            ("x-hubspot-ratelimit-remaining: 0\nx-hubspot-ratelimit-interval-milliseconds: 10000", 10.0),
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: Fri, 15 Jan 2027 09:01:00 +0100", 60.0),
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: Fri, 15 Jan 2027 08:01:00 UTC", 60.0),
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: 1600000000", 0.0),
            ("x-ratelimit-limit: 60\nx-ratelimit-remaining: -1\nx-ratelimit-reset: 9", 9.0),
            ("x-ratelimit-remaining: 1, 0\nx-ratelimit-reset: 1, 5000", 5000.0),
            ("x-ratelimit-limit: 1, 0\nx-ratelimit-remaining: 0, 0\nx-ratelimit-reset: 1, 5000", 1.0),
            ("ratelimit: limit=9, remaining=0, reset=3", 3.0),
            ("age: 100\nratelimit: \"a\";r=0;t=300", 200.0),
            ("age: 500\nratelimit: \"a\";r=0;t=300", 0.0),
            ("age: 500\nx-ratelimit-remaining: 0\nx-ratelimit-reset: 5m0s", 0.0),
            ("ratelimit: limit=9, remaining=5, reset=3\nratelimit: limit=90, remaining=0, reset=30", 30.0),
            ("ratelimit: \"a\";r=5;t=90\nratelimit: \"b\"; r=0; t=7", 7.0),
            ("ratelimit: \"day\";r=0\nratelimit-policy: \"burst\";q=9;w=1, \"day\";q=99;w=86400", 86_400.0),
        ];
        for (head, seconds) in heads {
            assert_eq!(spent(head).iter().map(|(_, wait)| *wait).collect::<Vec<_>>(), [seconds], "{head}");
        }
    }

    #[test]
    fn a_quota_with_no_limit_is_never_spent() {
        let heads = [
            "x-ratelimit-limit: -1\nx-ratelimit-remaining: -1\nx-ratelimit-reset: 3600",
            "x-ratelimit-limit: -1\nx-ratelimit-remaining: 0\nx-ratelimit-reset: 3600",
            "x-ratelimit-remaining: -1\nx-ratelimit-reset: 3600",
            "ratelimit: limit=-1, remaining=-1, reset=3600",
            "ratelimit: \"day\";r=-1;t=3600",
        ];
        for head in heads {
            assert_eq!(spent(head), [], "{head}");
        }
    }

    #[test]
    fn a_count_goes_with_its_own_reset_only() {
        assert_eq!(spent("x-ratelimit-remaining-tokens: 9\nx-ratelimit-reset-tokens: 6m0s"), []);
        assert_eq!(spent("x-ratelimit-remaining-tokens: 0\nx-ratelimit-reset-requests: 6m0s"), []);
        assert_eq!(spent("x-sentry-rate-limit-concurrentremaining: 0\nx-sentry-rate-limit-reset: 9"), []);
    }

    #[test]
    fn a_policys_name_may_hold_any_punctuation() {
        let head = r#"ratelimit: "a\", b;r=0;t=1";r=5;t=2, "c,d";r=0;t=3;pk=:cGs=:"#;
        assert_eq!(spent(head), [(Quota::Named("c,d;:cGs=:".into()), 3.0)]);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_duration_is_the_sum_of_its_parts(h in 0..99u64, m in 0..60u64, s in 0..60u64) {
            prop_assert_eq!(go_duration(&format!("{h}h{m}m{s}s")), Some(Duration::from_secs(h * 3600 + m * 60 + s)));
        }

        #[test]
        fn a_quota_with_requests_left_is_never_spent(reset in "[-0-9.e,;=\"\\\\hms ]{0,12}") {
            prop_assert_eq!(spent(&format!("ratelimit-remaining: 1\nratelimit-reset: {reset}\nratelimit: a;r=1;t={reset}")), []);
        }
    }
}
