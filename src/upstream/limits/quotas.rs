//! Which requests a pause covers: those of one account that count against the same quota.
//!
//! An entry remembers one quota, across restarts and within a fleet. That is not enough for an entry that has had
//! no reply yet, or that counts against several, so what replies have shown is also kept here.

use std::collections::{BTreeMap, HashMap};

use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use url::Url;

use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::policy::{Moment, Pause, Quota, rate_limits, requested_pause};
use crate::upstream::Upstream;
use crate::upstream::call::Call;
use crate::upstream::call::reply::upstream_time;
use crate::upstream::http::transport::origin;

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
    quota: Option<Fingerprint>,
    /// With the account or quota that it covers.
    pub pause: Option<(Pause, Fingerprint)>,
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
        endpoint: &Endpoint<'_>,
        status: StatusCode,
        headers: &HeaderMap,
        sent_at: Moment,
    ) -> Shown {
        let their_now = upstream_time(headers, self.clock.to_wall(sent_at), self.clock.wall()).0;
        let limits = rate_limits(headers, their_now);
        let quotas: Vec<_> = limits.iter().map(|limit| endpoint.identify(&limit.quota)).collect();
        let mut shown = Shown { quota: quotas.first().copied(), pause: None };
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

impl Call<'_> {
    /// Fails if a pause covers a request of `account` to `url`.
    pub(in crate::upstream) fn check_pause(
        &mut self,
        account: Fingerprint,
        url: &Url,
    ) -> Result<(), Failure> {
        self.account = Some(account);
        // A redirect to another host leaves the first host's quota behind.
        let own = self.quota.filter(|_| self.quota_account.is_none_or(|shown_by| shown_by == account));
        let covering = self.upstream.covering(&self.endpoint(account, url), own);
        let is_paused_by_own_reply = self.pause.is_some_and(|(_, paused)| covering.contains(&paused));
        if !is_paused_by_own_reply {
            let pauses =
                covering.into_iter().filter_map(|paused| Some(((self.paused_until)(paused)?, paused)));
            let Some((until, paused)) = pauses.max_by_key(|(until, _)| *until) else { return Ok(()) };
            self.held_until = Some(until);
            // So that the engine knows which pause the entry waits for.
            if paused != account {
                self.quota = Some(paused);
            }
        }
        Err(FailureKind::RateLimited.because(format!("{} asked for a pause", origin(url))))
    }

    /// Notes which quota the entry counts against, and whether it must pause.
    pub(in crate::upstream) fn heed_limits(
        &mut self,
        url: &Url,
        status: StatusCode,
        headers: &HeaderMap,
        sent_at: Moment,
    ) {
        let Some(account) = self.account else { return };
        let shown = self.upstream.learn_quotas(&self.endpoint(account, url), status, headers, sent_at);
        if shown.quota.is_some() {
            (self.quota, self.quota_account) = (shown.quota, Some(account));
        }
        let Some((_, paused)) = shown.pause else { return };
        self.pause = shown.pause;
        if paused != account {
            self.quota = Some(paused);
        }
    }

    fn endpoint<'b>(&'b self, account: Fingerprint, url: &'b Url) -> Endpoint<'b> {
        Endpoint { account, method: &self.spec.request.method, path: url.path(), arguments: &self.scope.args }
    }
}
