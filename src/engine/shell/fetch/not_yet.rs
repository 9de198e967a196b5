//! The ways in which an attempt ends with "not yet".

use std::time::Duration;

use super::attempt::Attempt;
use super::error::AttemptError;
use crate::common::failure::{Failure, FailureKind};
use crate::common::text;
use crate::engine::timetable::Demand;
use crate::policy::{NotYet, Pause, PauseScope, Severity, Waiting, requested_wait};
use crate::upstream::{Reply, Shape};

impl Attempt<'_> {
    /// Fails if `reply` says "not yet". `repeat` does not test the later pages of a list.
    pub async fn check_is_final(&mut self, reply: &Reply, is_first_page: bool) -> Result<(), AttemptError> {
        let (spec, processor) = (&*self.job.spec, &self.processor);
        let is_unfinished = is_first_page && processor.is_unfinished(&mut self.call, reply).await?;
        // A 202 with no body at all, where one is due, is a failure that names `accept_status` as its remedy.
        let is_refused = || reply.body.shape == Shape::Empty && processor.judge(&self.call, reply).is_err();
        let is_accepted = processor.is_only_accepted(&self.call, reply)
            && spec.processing.accepts(reply.status)
            && !is_refused();
        if !is_unfinished && !is_accepted {
            return Ok(());
        }
        let reason = if is_unfinished { NotYet::Unfinished } else { NotYet::Accepted };
        let retry_after =
            requested_wait(&reply.headers, reply.earliest_upstream_time(&self.context.driver.clock));
        Err(self.wait_or_time_out(reason, retry_after.filter(|wait| !wait.is_zero())))
    }

    /// Fails, so that nothing is sent, if the attempt was started by a timeout that ends before a `Retry-After`.
    pub fn check_retry_after(&mut self) -> Result<(), AttemptError> {
        let Some(Waiting { reason, silent_until: Some(until), .. }) = self.waiting else { return Ok(()) };
        let left = until.since(self.context.driver.clock.now());
        if left.is_zero() || self.job.cause.is_forced() {
            return Ok(());
        }
        Err(self.wait_or_time_out(reason, Some(left)))
    }

    /// At the timeout, `retry_after` becomes a pause of the entry, so that its retry obeys it too.
    fn wait_or_time_out(&mut self, reason: NotYet, retry_after: Option<Duration>) -> AttemptError {
        let (what, remedy) = match reason {
            NotYet::Unfinished => {
                ("`repeat.until` did not hold", "check that test, or raise `repeat.timeout`")
            }
            _ => ("the upstream gave only 202 Accepted", "if that is the value, list 202 in `accept_status`"),
        };
        let timeout = text::duration(reason.timeout(&self.job.spec.timing).unwrap_or_default());
        let overdue = FailureKind::Timeout.because(format!("{what} for {timeout}; {remedy}"));
        let error = self.not_yet(reason, retry_after, Failure { severity: Severity::Lasting, ..overdue });
        if let (AttemptError::Failed(_), Some(length)) = (&error, retry_after) {
            let account = self.call.account.unwrap_or_default();
            self.call.pause.get_or_insert((Pause { length, scope: PauseScope::Entry }, account));
        }
        error
    }

    /// "Not yet", or `failure` if the wait for this reason has lasted too long.
    pub fn not_yet(&self, reason: NotYet, retry_after: Option<Duration>, failure: Failure) -> AttemptError {
        let now = self.context.driver.clock.now();
        Waiting::after(self.waiting, reason, retry_after, &self.job.spec.timing, now)
            .map_or(AttemptError::Failed(failure), AttemptError::NotYet)
    }

    /// Some issuers hand out one token until it ends, at last with no life left. Its successor is about to come.
    pub fn excuse_ending_token(&self, error: AttemptError) -> AttemptError {
        let now = self.context.driver.clock.now();
        let is_ending =
            self.job.previous.as_ref().is_some_and(|it| NotYet::is_token_ending(it.life.expires_at, now));
        match error {
            AttemptError::Failed(
                failure @ Failure { kind: FailureKind::Expiry, severity: Severity::Passing, .. },
            ) if is_ending && !self.job.cause.demand().is_some_and(Demand::is_explicit) => {
                self.not_yet(NotYet::TokenEnding, None, failure)
            }
            error => error,
        }
    }

    /// Fails if the `active` hours have ended since the attempt began, as they can in a queue or a long list.
    pub fn check_is_active(&self) -> Result<(), AttemptError> {
        let timing = &self.job.spec.timing;
        let is_inactive = || timing.resumes_at(self.context.driver.clock.reading()).is_some();
        if !self.job.heeds_active_hours || !is_inactive() {
            return Ok(());
        }
        // The timetable holds an inactive entry back, so this wait has no gap and no end of its own.
        let waiting =
            self.started_at.and_then(|now| Waiting::after(None, NotYet::Inactive, None, timing, now));
        Err(waiting.map_or(AttemptError::NothingSent, AttemptError::NotYet))
    }
}
