//! Which requests a pause covers: those of one account that count against the same quota.
//!
//! An entry remembers one quota, across restarts and within a fleet. That is not enough for an entry that has had
//! no reply yet, or that counts against several, so what replies have shown is also kept here.

use std::collections::{BTreeMap, HashMap};

use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use url::Url;

use super::meters::Readings;
use crate::common::secret::Fingerprint;
use crate::policy::{Moment, Pause, Quota, rate_limits, requested_pause};
use crate::upstream::Upstream;
use crate::upstream::http::date::upstream_time;

/// Forgetting costs an entry at most one request that is refused.
const MAX_REMEMBERED: usize = 4096;

/// The quotas that each endpoint last showed, and under an account, the general quota that was last spent.
#[derive(Default)]
pub struct KnownQuotas(Mutex<HashMap<Fingerprint, Vec<Fingerprint>>>);

impl KnownQuotas {
    fn remember(&self, place: Fingerprint, quotas: Vec<Fingerprint>) {
        let mut known = self.0.lock();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(place, quotas);
    }
}

/// Where a request goes, as far as quotas tell requests apart.
pub struct Endpoint<'a> {
    pub account: Fingerprint,
    pub method: &'a Method,
    pub path: &'a str,
    /// Of a family's member.
    pub arguments: &'a BTreeMap<String, String>,
}

/// What a reply says of quotas.
pub struct Shown {
    /// The first that the request counted against.
    pub quota: Option<Fingerprint>,
    /// With the account or quota that it covers.
    pub pause: Option<(Pause, Fingerprint)>,
    pub readings: Readings,
}

impl Endpoint<'_> {
    /// `/2/users/7/posts` and `/2/users/8/posts` are one endpoint, and so are the members of a family.
    fn fingerprint(&self) -> Fingerprint {
        let is_id = |segment: &str| {
            let text = percent_encoding::percent_decode_str(segment).decode_utf8_lossy();
            text.parse::<u128>().is_ok() || self.arguments.values().any(|argument| *argument == text)
        };
        let segments = self.path.split('/').skip(1).enumerate();
        // A number at the start is the API's version.
        let pattern = segments.map(|(at, segment)| if at > 0 && is_id(segment) { "*" } else { segment });
        let account = self.account.to_string();
        Fingerprint::of([&account, "endpoint", self.method.as_str()].into_iter().chain(pattern))
    }

    fn identify(&self, quota: &Quota) -> Fingerprint {
        match quota {
            Quota::Account => self.account,
            Quota::Endpoint => self.fingerprint(),
            Quota::Named(name) | Quota::General(name) => {
                Fingerprint::of([&self.account.to_string(), "quota", name])
            }
        }
    }
}

impl Upstream {
    /// The account and the quotas whose pauses cover a request. `own` is the quota that its last reply showed.
    pub fn covering(&self, endpoint: &Endpoint<'_>, own: Option<Fingerprint>) -> Vec<Fingerprint> {
        let known = self.quotas.0.lock();
        let at_endpoint = if known.is_empty() { None } else { known.get(&endpoint.fingerprint()) };
        let quotas = match own {
            // One endpoint can serve several quotas, such as one for each model named in the body.
            Some(own) => at_endpoint.filter(|quotas| quotas.contains(&own)).cloned().unwrap_or(vec![own]),
            None => at_endpoint.or(known.get(&endpoint.account)).cloned().unwrap_or_default(),
        };
        [endpoint.account].into_iter().chain(quotas).collect()
    }

    /// Learns from a reply which quotas `endpoint` counts against, and whether it must pause.
    pub fn learn_quotas(
        &self,
        url: &Url,
        endpoint: &Endpoint<'_>,
        status: StatusCode,
        headers: &HeaderMap,
        sent_at: Moment,
    ) -> Shown {
        let their_now = upstream_time(headers, self.clock.to_wall(sent_at), self.clock.wall()).0;
        let limits = rate_limits(headers, their_now);
        let quotas: Vec<_> = limits.iter().map(|limit| endpoint.identify(&limit.quota)).collect();
        let readings = self.read_meters(url, limits.iter().zip(&quotas), sent_at);
        let mut shown = Shown { quota: quotas.first().copied(), pause: None, readings };
        if !quotas.is_empty() {
            self.quotas.remember(endpoint.fingerprint(), quotas);
        }
        if let Some((pause, quota)) = requested_pause(status, headers, &limits, their_now) {
            let paused = endpoint.identify(&quota);
            shown.pause = Some((pause, paused));
            if matches!(quota, Quota::General(_)) {
                self.quotas.remember(endpoint.account, vec![paused]);
            }
        }
        shown
    }
}
