//! Which requests a pause covers: those of one account that count against the same quota.
//!
//! An entry remembers one quota, across restarts and within a fleet. That is not enough for an entry that has had
//! no reply yet, or that counts against several, so what replies have shown is also kept here.

use std::collections::HashMap;

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use url::Url;

use super::transport::origin;
use super::{Call, account_of};
use crate::failure::{Failure, FailureKind};
use crate::policy::{Moment, Quota, rate_limits, requested_pause};
use crate::secret::Fingerprint;

/// Forgetting costs an entry at most one request that is refused.
const MOST_REMEMBERED: usize = 4096;

/// The quotas that each endpoint last showed, and under an account, the general quota that was last spent.
#[derive(Default)]
pub struct KnownQuotas(Mutex<HashMap<Fingerprint, Vec<Fingerprint>>>);

impl KnownQuotas {
    fn remember(&self, place: Fingerprint, quotas: Vec<Fingerprint>) {
        let mut known = self.0.lock();
        if known.len() >= MOST_REMEMBERED {
            known.clear();
        }
        known.insert(place, quotas);
    }
}

impl Call<'_> {
    /// Fails if a pause covers a request to `url`.
    pub(super) fn check_pause(&mut self, url: &Url) -> Result<(), Failure> {
        let account = account_of(&self.spec.request, url);
        self.account = Some(account);
        let covering: Vec<_> = [account].into_iter().chain(self.likely_quotas(account, url)).collect();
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

    /// Learns from a reply which quotas the entry counts against, and whether it must pause.
    pub(super) fn heed_limits(
        &mut self,
        url: &Url,
        status: StatusCode,
        headers: &HeaderMap,
        their_now: Moment,
    ) {
        let Some(account) = self.account else { return };
        let identify = |call: &Self, quota: &Quota| match quota {
            Quota::Account => account,
            Quota::Endpoint => call.endpoint(account, url),
            Quota::Named(name) | Quota::General(name) => {
                Fingerprint::of([&account.to_string(), "quota", name])
            }
        };
        let limits = rate_limits(headers, their_now);
        let shown: Vec<_> = limits.iter().map(|limit| identify(self, &limit.quota)).collect();
        if let Some(&first) = shown.first() {
            (self.quota, self.quota_account) = (Some(first), Some(account));
            self.upstream.quotas.remember(self.endpoint(account, url), shown);
        }
        let Some((pause, quota)) = requested_pause(status, headers, &limits, their_now) else { return };
        let paused = identify(self, &quota);
        self.pause = Some((pause, paused));
        if paused != account {
            self.quota = Some(paused);
        }
        if matches!(quota, Quota::General(_)) {
            self.upstream.quotas.remember(account, vec![paused]);
        }
    }

    fn likely_quotas(&self, account: Fingerprint, url: &Url) -> Vec<Fingerprint> {
        // A redirect to another host leaves the first host's quota behind.
        let own = self.quota.filter(|_| self.quota_account.is_none_or(|shown_by| shown_by == account));
        let known = self.upstream.quotas.0.lock();
        let at_endpoint = if known.is_empty() { None } else { known.get(&self.endpoint(account, url)) };
        match own {
            // One endpoint can serve several quotas, such as one for each model named in the body.
            Some(own) => at_endpoint.filter(|quotas| quotas.contains(&own)).cloned().unwrap_or(vec![own]),
            None => at_endpoint.or(known.get(&account)).cloned().unwrap_or_default(),
        }
    }

    /// `/2/users/7/posts` and `/2/users/8/posts` are one endpoint, and so are the members of a family.
    fn endpoint(&self, account: Fingerprint, url: &Url) -> Fingerprint {
        let is_id = |segment: &str| {
            let text = percent_encoding::percent_decode_str(segment).decode_utf8_lossy();
            text.parse::<u128>().is_ok() || self.scope.args.values().any(|argument| *argument == text)
        };
        let segments = url.path_segments().into_iter().flatten().enumerate();
        // A number at the start is the API's version.
        let pattern = segments.map(|(at, segment)| if at > 0 && is_id(segment) { "*" } else { segment });
        let account = account.to_string();
        Fingerprint::of([&account, "endpoint", self.spec.request.method.as_str()].into_iter().chain(pattern))
    }
}
