//! What an entry's replies have shown about when to ask again. This is part of the stored format.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::adaptive::{ChangeHours, Density};
use super::{Moment, Now, PacedQuota, Timing, Waiting};
use crate::policy::Fingerprint;

/// The furthest that `next_refresh` can put off a refresh.
const MAX_REQUESTED_GAP: Duration = Duration::from_hours(366 * 24);

/// An entry that uses no key that needs this, and is not waiting, holds none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cadence {
    #[serde(skip_serializing_if = "Option::is_none")]
    next_refresh: Option<NextRefresh>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<Waiting>,
    #[serde(skip_serializing_if = "Option::is_none")]
    change_hours: Option<ChangeHours>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pacing: Option<Pacing>,
}

/// The time that `next_refresh` gave for a reply, or why it gave none although it was not `null`.
pub type Requested = Result<RequestedTime, String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestedTime {
    pub at: Moment,
    pub received_at: Moment,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct NextRefresh {
    program: Fingerprint,
    time: Option<RequestedTime>,
    /// How many replies in a row gave a time that was already past.
    times_past: u32,
    failure: Option<String>,
}

/// The quotas that an entry's replies have shown, at a host with `pace`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pacing {
    /// The name of the `[host]` table.
    pub host: String,
    pub quotas: Vec<PacedQuota>,
}

impl Cadence {
    pub const EMPTY: &'static Self =
        &Self { next_refresh: None, waiting: None, change_hours: None, pacing: None };

    pub fn note_success(&mut self, timing: &Timing, requested: Option<Requested>) {
        let earlier_times_past = self.requested(timing).map_or(0, |(_, times_past)| times_past);
        self.next_refresh = timing.next_refresh_program.map(|program| {
            let capped = |time: &RequestedTime| RequestedTime {
                at: time
                    .at
                    .clamp(Moment::default().min(time.received_at), time.received_at + MAX_REQUESTED_GAP),
                ..*time
            };
            let time = requested.iter().flatten().next().map(capped);
            let is_past = time.is_some_and(|time| time.at <= time.received_at);
            let times_past = if is_past { earlier_times_past.saturating_add(1) } else { 0 };
            NextRefresh { program, time, times_past, failure: requested.and_then(Result::err) }
        });
        self.waiting = None;
        self.change_hours.take_if(|_| !timing.adaptive);
    }

    /// Notes for `adaptive` that the value changed between two polls.
    pub fn note_change(&mut self, last_poll: Moment, poll: Moment, now: Now) {
        self.change_hours.get_or_insert_default().note_change(now.to_wall(last_poll), now.to_wall(poll));
    }

    /// What `next_refresh` last gave, and how many times in a row that has been past.
    pub fn requested(&self, timing: &Timing) -> Option<(RequestedTime, u32)> {
        let next = self.next_refresh_under(timing)?;
        Some((next.time?, next.times_past))
    }

    pub fn next_refresh_failure(&self, timing: &Timing) -> Option<&str> {
        self.next_refresh_under(timing)?.failure.as_deref()
    }

    /// Whether `timing` has a `next_refresh` program that the last reply was not given to.
    pub fn lacks_result_of_program(&self, timing: &Timing) -> bool {
        timing.next_refresh_program.is_some() && self.next_refresh_under(timing).is_none()
    }

    fn next_refresh_under(&self, timing: &Timing) -> Option<&NextRefresh> {
        self.next_refresh.as_ref().filter(|next| Some(next.program) == timing.next_refresh_program)
    }

    /// How `adaptive` spreads polls on the wall clock's `day`, once it has seen a change.
    pub fn density(&self, timing: &Timing, day: Moment) -> Option<Density> {
        Some(self.change_hours.as_ref().filter(|_| timing.adaptive)?.density(timing.active.as_deref(), day))
    }

    pub fn paced_quotas(&self) -> &[PacedQuota] {
        self.pacing.as_ref().map_or(&[], |pacing| &pacing.quotas)
    }

    /// The times in it that are by the engine's clock.
    pub fn times(&mut self) -> impl Iterator<Item = &mut Moment> {
        let requested = self.next_refresh.iter_mut().flat_map(|next| &mut next.time);
        let requested = requested.flat_map(|time| [&mut time.at, &mut time.received_at]);
        let waiting = self
            .waiting
            .iter_mut()
            .flat_map(|wait| wait.next_at.iter_mut().chain(&mut wait.silent_until).chain([&mut wait.since]));
        let quotas = self.pacing.iter_mut().flat_map(|pacing| &mut pacing.quotas);
        let quotas = quotas.flat_map(|quota| [&mut quota.allowance.resets_at, &mut quota.allowance.seen_at]);
        requested.chain(waiting).chain(quotas)
    }
}
