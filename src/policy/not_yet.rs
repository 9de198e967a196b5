//! Replies that are neither values nor failures: when to ask again, and when to give up.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::backoff::doubled;
use super::{Moment, Now, Timing};

const FIRST_GAP: Duration = Duration::from_secs(1);
const MAX_GAP: Duration = Duration::from_mins(1);
/// How many replies in a row are waited out where the upstream has not said that it is working on the answer.
const MAX_REFUSALS: u32 = 3;
/// How close to the end of a token a reply with no life left is taken for that same token.
const TOKEN_END: Duration = Duration::from_secs(10);
/// The bounds on how old the first page of a walk may be when the walk resumes.
const MIN_WALK_AGE: Duration = Duration::from_mins(5);
const MAX_WALK_AGE: Duration = Duration::from_hours(24);

/// The timing of `repeat`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Repeat {
    pub every: Duration,
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NotYet {
    /// The reply does not pass `repeat.until`.
    Unfinished,
    /// A GET got `202 Accepted`.
    Accepted,
    /// A quota ran out between two pages.
    RateLimited,
    /// The issuer gave the token that is just ending, with no life left.
    TokenEnding,
    /// The `active` hours ended between two requests.
    Inactive,
    /// The daemon was stopped between the items of a list.
    Stopped,
}

/// A refresh that has had only "not yet" so far. This is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waiting {
    pub reason: NotYet,
    pub since: Moment,
    pub replies: u32,
    /// When to ask again. `None` after a failure, whose backoff then decides.
    pub next_at: Option<Moment>,
    /// The upstream named `next_at`, so not even a caller's refresh goes sooner.
    pub is_retry_after: bool,
    /// The time that the upstream named, if that is after the timeout. `next_at` is then the timeout.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub silent_until: Option<Moment>,
}

impl Default for Repeat {
    fn default() -> Self {
        Self { every: Duration::from_secs(5), timeout: Duration::from_mins(15) }
    }
}

impl fmt::Display for NotYet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Unfinished => "`repeat.until` does not hold yet",
            Self::Accepted => "the upstream answered 202 Accepted, so its data is not ready yet",
            Self::RateLimited => "the upstream's quota ran out between two pages",
            Self::TokenEnding => "the upstream gave a value with no life left",
            Self::Inactive => "the `active` hours ended between two requests",
            Self::Stopped => "a stop of the daemon left some items to be fetched",
        })
    }
}

impl NotYet {
    /// Whether a reply that has already expired at `now` may be the value that expires at `held_until`.
    pub fn is_token_ending(held_until: Moment, now: Moment) -> bool {
        held_until.since(now).max(now.since(held_until)) <= TOKEN_END
    }

    /// How long the upstream may go on saying this. `None` if the number of replies limits it instead.
    pub fn timeout(self, timing: &Timing) -> Option<Duration> {
        matches!(self, Self::Unfinished | Self::Accepted)
            .then(|| timing.repeat.as_deref().copied().unwrap_or_default().timeout)
    }
}

impl Waiting {
    /// What a stop at `now` leaves of a refresh. It goes on at the next start, or at once on another daemon.
    pub fn after_stop(now: Moment) -> Self {
        Self {
            reason: NotYet::Stopped,
            since: now,
            replies: 0,
            next_at: Some(now),
            is_retry_after: false,
            silent_until: None,
        }
    }

    /// The wait after one more such reply, or `None` if it has lasted too long and is now a failure.
    pub fn after(
        last: Option<Self>,
        reason: NotYet,
        retry_after: Option<Duration>,
        timing: &Timing,
        now: Moment,
    ) -> Option<Self> {
        let shares_timeout = |last: &Self| last.reason.timeout(timing).and(reason.timeout(timing)).is_some();
        let last =
            last.filter(|last| (last.reason == reason && reason != NotYet::Inactive) || shares_timeout(last));
        if last.is_some_and(|last| last.is_overdue(timing, now)) {
            return None;
        }
        let (since, replies) = last.map_or((now, 0), |last| (last.since, last.replies));
        let gap = match (reason, &timing.repeat) {
            (NotYet::Inactive, _) => Duration::ZERO,
            (NotYet::Unfinished | NotYet::Accepted, Some(repeat)) => repeat.every,
            (NotYet::Accepted, None) => {
                doubled(FIRST_GAP, replies).min(MAX_GAP).min(timing.ordinary_gap(now, None))
            }
            _ => doubled(FIRST_GAP, replies),
        };
        let last_try = reason.timeout(timing).map_or(Moment::NEVER, |timeout| since + timeout);
        let wanted_at = now + retry_after.unwrap_or(gap);
        let silent_until = Some(wanted_at).filter(|&at| retry_after.is_some() && at > last_try);
        let (replies, is_retry_after) = (replies.saturating_add(1), retry_after.is_some());
        Some(Self {
            reason,
            since,
            replies,
            next_at: Some(wanted_at.min(last_try)),
            is_retry_after,
            silent_until,
        })
    }

    /// The same wait, with all of its timeout still to come.
    pub fn restarted(self, now: Moment) -> Self {
        Self { since: now, ..self }
    }

    /// What a failure leaves of it. A passing failure does not restart the timeout, but the timeout's own does.
    pub fn after_failure(self, timing: &Timing, now: Moment) -> Option<Self> {
        let has_timed_out = self.reason.timeout(timing).is_some() && self.is_overdue(timing, now);
        (!has_timed_out).then_some(Self { next_at: None, silent_until: None, ..self })
    }

    /// How many of its gaps have doubled as a backoff does, so that the backoff can go on from there.
    pub fn doublings(self) -> u32 {
        if matches!(self.reason, NotYet::RateLimited | NotYet::TokenEnding) { self.replies } else { 0 }
    }

    fn is_overdue(self, timing: &Timing, now: Moment) -> bool {
        self.reason
            .timeout(timing)
            .map_or(self.replies >= MAX_REFUSALS, |timeout| now >= self.since + timeout)
    }
}

impl Timing {
    /// Whether the `active` hours are open `now`, and have been closed at some time since `earlier`.
    pub fn has_reopened_since(&self, earlier: Moment, now: Now) -> bool {
        let (from, to) = (now.to_wall(earlier), now.to_wall(now.at));
        self.active.as_ref().is_some_and(|hours| hours.contains(to) && !hours.contains_all(from, to))
    }

    /// How old the first page of a walk may be when the walk resumes.
    pub fn max_walk_age(&self, started: Moment) -> Duration {
        let age = self.ordinary_gap(started, None).saturating_mul(2).clamp(MIN_WALK_AGE, MAX_WALK_AGE);
        age.min(self.ttl.unwrap_or(Duration::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Moment = Moment::from_micros(1_800_000_000_000_000);

    /// The seconds at which it asks again, until it gives up.
    fn asked_at(reason: NotYet, timing: &Timing) -> Vec<u64> {
        let after = |last, now| Waiting::after(last, reason, None, timing, now);
        let waits = std::iter::successors(after(None, START), |last| after(Some(*last), last.next_at?));
        waits.map(|wait| wait.next_at.unwrap().since(START).as_secs()).collect()
    }

    #[test]
    fn a_repeat_keeps_its_gap_and_has_a_last_try_at_its_timeout() {
        let repeat = Repeat { every: Duration::from_secs(5), timeout: Duration::from_secs(12) };
        let timing = Timing { repeat: Some(repeat.into()), ..Timing::default() };
        assert_eq!(asked_at(NotYet::Unfinished, &timing), [5, 10, 12]);
    }

    #[test]
    fn other_gaps_double() {
        let accepted = asked_at(NotYet::Accepted, &Timing::default());
        assert_eq!((&accepted[..8], accepted.last()), (&[1, 3, 7, 15, 31, 63, 123, 183][..], Some(&900)));
        assert_eq!(asked_at(NotYet::RateLimited, &Timing::default()), [1, 3, 7]);
    }

    #[test]
    fn only_the_timeouts_own_failure_restarts_it() {
        let timing = Timing::default();
        let wait = Waiting::after(None, NotYet::Accepted, None, &timing, START).unwrap();
        assert_eq!(wait.after_failure(&timing, START + MAX_GAP), Some(Waiting { next_at: None, ..wait }));
        assert_eq!(wait.after_failure(&timing, START + 15 * MAX_GAP), None);
    }
}
