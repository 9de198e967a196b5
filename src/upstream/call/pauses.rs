//! The pauses that cover an entry's requests, and those that its replies ask for.

use http::{HeaderMap, StatusCode};
use url::Url;

use super::Call;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::policy::Moment;
use crate::upstream::http::transport::origin;
use crate::upstream::limits::quotas::Endpoint;

impl Call<'_> {
    /// Fails if a pause covers a request of `account` to `url`.
    pub(super) fn check_pause(&mut self, account: Fingerprint, url: &Url) -> Result<(), Failure> {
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
    pub(super) fn heed_limits(
        &mut self,
        url: &Url,
        status: StatusCode,
        headers: &HeaderMap,
        sent_at: Moment,
    ) {
        let Some(account) = self.account else { return };
        let shown = self.upstream.learn_quotas(url, &self.endpoint(account, url), status, headers, sent_at);
        self.readings.merge(shown.readings);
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
