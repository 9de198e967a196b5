//! How long a reply's value lives.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chrono::{DateTime, NaiveDateTime};
use http::header::{AGE, CACHE_CONTROL, EXPIRES};
use serde_json::Value;

use super::token;
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::offload_if_large;
use crate::config::Expires;
use crate::json::number;
use crate::policy::{Life, Moment};
use crate::query::{Document, JsonPath, PathError};
use crate::upstream::{Call, Reply};

const YEAR: f64 = 365.0 * 86_400.0;
const MAX_SECONDS: f64 = 100.0 * YEAR;
/// A larger number is too large for a count of seconds: more than 31 years.
const MAX_COUNT: f64 = 1e9;
const COUNT_NAMES: [&str; 2] = ["expires_in", "expiresIn"];

pub struct Lifetime {
    pub life: Life,
    /// Its length, if the reply gave it.
    pub from_reply: Option<Duration>,
    /// For the status.
    pub note: Option<String>,
}

/// What a reply says of its value's lifetime.
#[derive(Clone, Copy)]
struct Reading {
    seconds_left: f64,
    /// A count of seconds was due, and the reply had a time there.
    is_misplaced_epoch: bool,
}

/// `remembered` is for a 304 that gives no lifetime.
pub async fn life(
    call: &Call<'_>,
    reply: &Reply,
    access_token: Option<&str>,
    remembered: Option<Duration>,
) -> Result<Lifetime, Failure> {
    let (spec, their_now) = (call.spec, reply.upstream_time(&call.upstream.clock));
    let is_token = spec.request.oauth2.is_some();
    let reading = match spec.processing.expires.as_deref() {
        Some(Expires::Headers) => from_headers(reply, their_now, remembered).map(Reading::plain),
        None if !is_token => None,
        rule => {
            let (rule, content, token) =
                (rule.cloned(), reply.body.content.clone(), access_token.map(String::from));
            let latency = reply.received_at.since(reply.sent_at).as_secs_f64();
            let ttl = spec.timing.ttl;
            let read = move || {
                let body = Body { document: Document::new(&content), their_now, latency };
                rule.map_or_else(|| body.token_seconds(token.as_deref(), ttl), |rule| body.seconds(&rule))
            };
            offload_if_large(reply.body.content.body.len(), read)
                .await
                .map_err(|cause| FailureKind::Expiry.because(cause))?
        }
    };
    let seconds = reading.map(|reading| reading.seconds_left);
    if seconds.is_some_and(|seconds| seconds <= 0.0) {
        let field = if spec.processing.expires.is_some() { "`expires`" } else { "its `expires_in` or `exp`" };
        let message = format!(
            "the reply's value has already expired, going by {field}; check that field, and the upstream's clock"
        );
        return Err(FailureKind::Expiry.because(message).passing());
    }
    let lifetime = seconds.map(|seconds| Duration::from_secs_f64(seconds.min(MAX_SECONDS)));
    // A reply can seem to come later than this only if the machine slept while it lay waiting.
    let arrived = reply.received_at.min(reply.sent_at + spec.request.timeout);
    let note = reading.filter(|reading| reading.is_misplaced_epoch).map(|_| {
        let field =
            if spec.processing.expires.is_some() { "the field at `expires.in`" } else { "`expires_in`" };
        format!("{field} holds an epoch, not a count of seconds, and was read as the time of expiry")
    });
    Ok(Lifetime {
        life: Life::new(arrived, lifetime.or(spec.fallback_lifetime())),
        from_reply: lifetime,
        note,
    })
}

impl Reading {
    fn plain(seconds_left: f64) -> Self {
        Self { seconds_left, is_misplaced_epoch: false }
    }
}

/// No life left counts as none found.
fn from_headers(reply: &Reply, their_now: Moment, remembered: Option<Duration>) -> Option<f64> {
    let lines = reply.headers.get_all(CACHE_CONTROL).into_iter().filter_map(|line| line.to_str().ok());
    let directives: Vec<_> =
        lines.flat_map(|line| line.split(',')).map(|part| part.trim().to_ascii_lowercase()).collect();
    if directives.iter().any(|directive| directive == "no-store" || directive == "no-cache") {
        return None;
    }
    let seconds = |text: &str| text.trim_matches('"').parse::<u64>().ok().map(|seconds| seconds as f64);
    let directive = |name| directives.iter().find_map(|directive| seconds(directive.strip_prefix(name)?));
    let left = match (directive("s-maxage=").or(directive("max-age=")), reply.header(EXPIRES)) {
        (Some(max_age), _) => max_age - reply.header(AGE).and_then(seconds).unwrap_or(0.0),
        (None, Some(date)) => date_in(date)?.since(their_now).as_secs_f64(),
        (None, None) => remembered?.as_secs_f64(),
    };
    (left > 0.0).then_some(left)
}

struct Body {
    document: Document,
    their_now: Moment,
    /// A count of seconds may have begun as early as the request was sent.
    latency: f64,
}

type Found = Result<Option<Reading>, String>;

impl Body {
    fn seconds(&self, rule: &Expires) -> Found {
        let until = |end: Option<Moment>, now: Option<&JsonPath>| {
            let now = now.map(|path| self.read(path, "a time", time)).transpose()?.flatten();
            Ok(end.map(|end| {
                let now = now.map_or(self.their_now.seconds(), |now| now.seconds() + self.latency);
                Reading::plain(end.seconds() - now)
            }))
        };
        match rule {
            Expires::Headers => Ok(None),
            Expires::In(path) => {
                Ok(self.read(path, "a number of seconds", count)?.map(|count| self.counted(count)))
            }
            Expires::At { path, now } => until(self.read(path, "a date or an epoch", time)?, now.as_deref()),
            Expires::Jwt { path, now } => {
                let claims = self.read(path, "a JWT", |token| jwt_claims(token.as_str()?))?;
                until(claims.and_then(|claims| time(&claims["exp"])), now.as_deref())
            }
        }
    }

    fn token_seconds(&self, token: Option<&str>, ttl: Option<Duration>) -> Found {
        let tree = self.document.tree().unwrap_or(&Value::Null);
        let by_count = count(&tree["expires_in"]).map(|count| self.counted(count));
        // Whoever set `ttl` for such an issuer knows better than a guess at its fields.
        let longest = ttl.map_or(f64::MAX, |ttl| ttl.as_secs_f64());
        let by_guess = || {
            let reading = self.in_own_words(tree).filter(|reading| reading.seconds_left > 0.0)?;
            Some(Reading { seconds_left: reading.seconds_left.min(longest), ..reading })
        };
        Ok(by_count.or_else(|| self.until_exp(token?)).or_else(by_guess))
    }

    /// For an issuer that wraps its reply, or has names of its own.
    fn in_own_words(&self, tree: &Value) -> Option<Reading> {
        let (fields, token) = token::holder(tree).unwrap_or_else(|| (unwrapped(tree), ""));
        let by_count = COUNT_NAMES.iter().find_map(|name| count(&fields[name]));
        let by_time = || {
            let end =
                ["expires_at", "expires_on", "expiresAt"].iter().find_map(|name| time(&fields[name]))?;
            Some(Reading::plain(end.seconds() - self.their_now.seconds()))
        };
        by_count.map(|count| self.counted(count)).or_else(|| self.until_exp(token)).or_else(by_time)
    }

    fn until_exp(&self, jwt: &str) -> Option<Reading> {
        Some(Reading::plain(time(&jwt_claims(jwt)?["exp"])?.seconds() - self.their_now.seconds()))
    }

    fn counted(&self, count: f64) -> Reading {
        match misplaced_epoch(count, self.their_now) {
            Some(end) => {
                Reading { seconds_left: end.seconds() - self.their_now.seconds(), is_misplaced_epoch: true }
            }
            None => Reading::plain(count - self.latency),
        }
    }

    /// Absent is none found. Present and unreadable is a failure, since a guess could outlive the value.
    fn read<T>(
        &self,
        path: &JsonPath,
        what: &str,
        parse: impl Fn(&Value) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let found = match self.document.first(path) {
            Err(PathError::Unreadable(_)) => None,
            found => found.map_err(|error| error.to_string())?,
        };
        let found = found.filter(|found| !found.is_null());
        let unreadable = || {
            format!("`expires` needs {what} at `{}`, and the reply has something else there", path.source())
        };
        found.map(|found| parse(&found).ok_or_else(unreadable)).transpose()
    }
}

/// The one object in `tree` that has a lifetime, as in `{"code": 0, "data": {...}}`, or else `tree`.
fn unwrapped(tree: &Value) -> &Value {
    let fields = tree.as_object().into_iter().flat_map(|fields| fields.values());
    let has_count = |field: &&Value| COUNT_NAMES.iter().any(|name| field.get(name).is_some());
    if let [only] = fields.filter(has_count).collect::<Vec<_>>()[..] { only } else { tree }
}

/// The time that `count` is, if it is too large for a count of seconds.
fn misplaced_epoch(count: f64, now: Moment) -> Option<Moment> {
    let end = epoch(count).filter(|_| count > MAX_COUNT)?;
    let ahead = end.seconds() - now.seconds();
    // "Fifty years", for a token that never ends, is also a time long past. It shows by being whole hours.
    let is_round_length = ahead < -YEAR && count % 3600.0 == 0.0;
    (!is_round_length && ahead < MAX_SECONDS).then_some(end)
}

/// In seconds, milliseconds, microseconds or nanoseconds.
fn epoch(count: f64) -> Option<Moment> {
    let mut seconds = [1.0, 1e3, 1e6, 1e9].into_iter().map(|unit| count / unit);
    seconds.find(|&seconds| seconds < 1e12).map(Moment::from_seconds)
}

/// The seconds from `their_now` to the end of a length, or to a time, in any form that `expires` reads.
pub fn seconds_until(value: &Value, their_now: Moment) -> Option<f64> {
    let length = count(value).filter(|&seconds| seconds <= MAX_COUNT || number(value).is_none());
    length.or_else(|| Some(time(value)?.seconds() - their_now.seconds()))
}

/// A number of seconds, or a length with its units, such as `300s`.
fn count(value: &Value) -> Option<f64> {
    let with_units = || Some(humantime::parse_duration(value.as_str()?.trim()).ok()?.as_secs_f64());
    number(value).or_else(with_units).filter(|&count| !is_other_clock(count))
}

/// Whether `count` is a time, but no epoch. Read as one, it would be centuries ahead.
fn is_other_clock(count: f64) -> bool {
    // The years 2000 to 2100, in Windows' and .NET's tenths of a microsecond since the years 1601 and 1.
    let is_ticks = [1.259e17..1.578e17, 6.308e17..6.627e17].iter().any(|century| century.contains(&count));
    // `202612251030`, also with seconds and milliseconds.
    let digits = format!("{:.0}", count.trunc());
    let is_compact_date = matches!(digits.len(), 12 | 14 | 17)
        && ["19", "20", "21"].iter().any(|century| digits.starts_with(century))
        && NaiveDateTime::parse_from_str(&digits[..12], "%Y%m%d%H%M").is_ok();
    is_ticks || is_compact_date
}

/// An epoch or a date. With no offset, it is UTC.
fn time(value: &Value) -> Option<Moment> {
    match number(value) {
        Some(count) => epoch(count).filter(|_| !is_other_clock(count)),
        None => date_in(value.as_str()?.trim()),
    }
}

fn date_in(text: &str) -> Option<Moment> {
    let with_offset = text.parse::<DateTime<chrono::FixedOffset>>();
    let in_utc =
        || text.replacen(' ', "T", 1).parse::<NaiveDateTime>().ok().map(|time| time.and_utc().into());
    with_offset.ok().map(Moment::from).or_else(|| Moment::from_http_date(text)).or_else(in_utc)
}

/// The signature is the business of whoever is given the token.
fn jwt_claims(token: &str) -> Option<Value> {
    let payload = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    serde_json::from_slice(&payload).ok().filter(Value::is_object)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_time_is_read_in_each_usual_spelling() {
        let spellings = json!([
            1_800_000_000,
            "1800000000",
            1_800_000_000_000u64,
            "2027-01-15T08:00:00Z",
            "2027-01-15T09:00:00.000+01:00",
            "2027-01-15T08:00:00+0000",
            "2027-01-15 08:00:00 UTC",
            "2027-01-15 08:00:00",
            "Fri, 15 Jan 2027 08:00:00 GMT",
        ]);
        for spelling in spellings.as_array().unwrap() {
            assert_eq!(time(spelling), Some(Moment::from_seconds(1.8e9)), "{spelling}");
        }
        assert_eq!(time(&json!("01/02/2027")), None);
    }
}
