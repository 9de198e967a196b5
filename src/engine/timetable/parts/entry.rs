//! One entry, or one member of a family.

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::health_index::HealthGroup;
use super::recent::RecentAttempts;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::config::EntrySpec;
use crate::engine::timetable::message::Deferral;
use crate::policy::{Mode, Moment, Severity, Waiting, retry_after};
use crate::store::{Cell, Change, Key, Kind, Progress, Record, RecordId, SavedEntry, Stored};

/// How often credentials that were refused are read again, to see whether they have been corrected.
const CREDENTIAL_CHECK: Duration = Duration::from_secs(2);

pub struct Entry {
    pub cell: Cell,
    pub(super) spec: Arc<EntrySpec>,
    /// A hash of its definition and of the definitions of all the entries that it uses, at any distance. A value
    /// is valid only under the identity that it was fetched with.
    pub identity: Fingerprint,
    /// What is saved and shared. The fields below are this daemon's own.
    pub progress: Progress,
    /// Its place in the deadline queue.
    pub(super) deadline: Moment,
    /// When this daemon last began a fetch, even if the result was thrown away.
    pub last_start: Moment,
    /// When it may start as part of a backlog. Only a scheduled fetch waits for this.
    pub paced_until: Moment,
    pub deferral: Option<Box<Deferral>>,
    pub remove_at: Moment,
    pub fetches: u32,
    pub recent: RecentAttempts,
    /// Its place in the health index.
    pub(super) group: Option<HealthGroup>,
    /// Something that made it fail may have changed, so it is due at once.
    pub retries_at_once: bool,
    /// It gives a key or a password, or goes into the request for one.
    pub feeds_credential: bool,
    pub waits_for_slot: bool,
    /// The daemon is not ready until its first attempt has ended.
    pub(super) delays_readiness: bool,
    /// It is in the queue of entries to review, or is being reviewed.
    pub(super) is_marked: bool,
    pub expiry_announced: bool,
}

/// Orders the states of one entry, the same way on every daemon. The newer value or invalidation wins, so a
/// failure on a daemon that was cut off cannot take back what another has fetched meanwhile.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Version<'a> {
    pub value_as_of: Option<Moment>,
    is_cleared: bool,
    started_at: Option<Moment>,
    fetched_by: Option<&'a str>,
}

impl<'a> Version<'a> {
    pub fn of(progress: &'a Progress) -> Self {
        Self {
            value_as_of: progress.succeeded_at.max(progress.cleared_at),
            is_cleared: progress.cleared_at.is_some(),
            started_at: progress.started_at,
            fetched_by: progress.fetched_by.as_deref().map(Key::as_str),
        }
    }
}

/// `progress` as an invalidation at `at` leaves it.
pub fn cleared(progress: Progress, at: Moment) -> SavedEntry {
    SavedEntry::new(None, Progress { validators: None, round: None, cleared_at: Some(at), ..progress })
}

// The next size that the allocator has is a quarter larger.
const _: () = assert!(size_of::<Entry>() <= 256);

impl Entry {
    pub fn new(cell: Cell, spec: Arc<EntrySpec>, identity: Fingerprint) -> Self {
        Self {
            delays_readiness: cell.kind == Kind::Entry,
            cell,
            spec,
            identity,
            progress: Progress::default(),
            deadline: Moment::NEVER,
            last_start: Moment::default(),
            paced_until: Moment::default(),
            deferral: None,
            remove_at: Moment::NEVER,
            fetches: 0,
            recent: RecentAttempts::default(),
            group: None,
            retries_at_once: false,
            feeds_credential: false,
            waits_for_slot: false,
            is_marked: false,
            expiry_announced: false,
        }
    }

    pub fn spec(&self) -> &Arc<EntrySpec> {
        &self.spec
    }

    pub fn delays_readiness(&self) -> bool {
        self.delays_readiness
    }

    #[cfg(test)]
    pub fn deadline(&self) -> Moment {
        self.deadline
    }

    #[cfg(test)]
    pub fn group(&self) -> Option<HealthGroup> {
        self.group
    }

    pub fn record_id(&self) -> RecordId {
        RecordId::Entry(self.cell.key.clone(), self.identity)
    }

    /// Whether anything has happened to it that is worth saving.
    pub fn has_record(&self) -> bool {
        let Progress { started_at, succeeded_at, cleared_at, paused_until, .. } = self.progress;
        started_at.or(succeeded_at).or(cleared_at).is_some()
            || paused_until != Moment::default()
            || (self.progress.has_had_final_reply && self.cell.kind != Kind::Family)
    }

    /// Identifies the method and the URL as they are written. An edit of other keys does not change it.
    pub fn endpoint(&self) -> Fingerprint {
        let request = &self.spec.request;
        Fingerprint::of([
            request.method.as_str(),
            request.url.as_ref().map_or("", |url| url.template().source()),
        ])
    }

    /// Takes over from an earlier definition that `endpoint` has given a reply other than a 202. `None` stands for
    /// a record that does not say which. Returns whether that is something new to save.
    pub fn inherit_final_reply(&mut self, endpoint: Option<Fingerprint>) -> bool {
        let applies = !self.progress.has_had_final_reply
            && self.spec.computed.is_none()
            && self.spec.request.method == Method::GET
            && endpoint.is_none_or(|endpoint| endpoint == self.endpoint());
        self.progress.has_had_final_reply |= applies;
        applies && self.has_record()
    }

    /// Whether its next refresh was timed without the `next_refresh` program that it has now.
    pub fn has_new_next_refresh(&self) -> bool {
        let has_succeeded = self.progress.succeeded_at.is_some() && self.failure().is_none();
        has_succeeded
            && self.waiting().is_none()
            && self.progress.cadence().lacks_result_of_program(&self.spec.timing)
    }

    /// The value that a fetch gave, expired or not.
    pub fn fetched(&self) -> Option<Stored> {
        self.cell.value().filter(|value| !value.is_initial)
    }

    pub fn live(&self, now: Moment) -> Option<Stored> {
        self.fetched().filter(|value| now < value.life.expires_at)
    }

    pub fn saved(&self) -> SavedEntry {
        let progress = Progress {
            secret: self.cell.is_secret(),
            read_at: (self.cell.kind == Kind::Member).then(|| self.cell.last_read()),
            idle_at: self.idle_at(),
            ..self.progress.clone()
        };
        let endpoint = progress.has_had_final_reply.then(|| self.endpoint());
        SavedEntry { endpoint, ..SavedEntry::new(self.fetched().map(|value| value.saved()), progress) }
    }

    pub fn change(&self) -> Change {
        Change::put(self.record_id(), Record::Entry(self.saved().into()))
    }

    pub fn cleared(&self, at: Moment) -> SavedEntry {
        cleared(self.saved().progress, at)
    }

    /// The time to give a change that happens `at`. It is always later than the value and the last invalidation.
    pub fn stamp(&self, at: Moment) -> Moment {
        Version::of(&self.progress).value_as_of.map_or(at, |last| at.max(last.just_after()))
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.progress.error.as_ref().map(|error| &error.failure)
    }

    pub fn is_run_time(&self) -> bool {
        self.spec.machine.is_none()
    }

    /// Whether it takes a read to refresh it. That holds for a member that never had a value, or one bad argument
    /// would be polled until it is idle.
    pub fn is_on_read(&self) -> bool {
        self.spec.timing.mode == Mode::OnRead
            || (self.cell.kind == Kind::Member && self.progress.shape.is_none())
    }

    /// Whether a change of its value makes its users due. A renewed token changes nothing that they would fetch.
    pub fn is_followed(&self) -> bool {
        !self.cell.is_secret() || (self.feeds_credential && !self.spec.looks_secret())
    }

    /// The credentials of its own that an issuer has refused since it last succeeded.
    pub fn refused_credentials(&self) -> &[Fingerprint] {
        self.progress.error.as_ref().map_or(&[], |error| &error.refused)
    }

    pub fn spends_refresh_token(&self) -> bool {
        self.spec.request.oauth2.as_ref().is_some_and(|oauth2| oauth2.grant.lives_on_refresh_token())
    }

    /// Whether its refresh token was refused, and the configured token may have been replaced since. An attempt
    /// finds that out for free, because it sends nothing if the token is still the refused one.
    pub fn may_have_new_refresh_token(&self) -> bool {
        let is_configured =
            self.spec.request.oauth2.as_ref().is_some_and(|oauth2| oauth2.refresh_token.is_some());
        is_configured && self.spends_refresh_token() && self.retry_at() == Some(Moment::NEVER)
    }

    pub fn gap_ends(&self) -> Moment {
        self.last_start.max(self.progress.started_at.unwrap_or_default()) + self.spec.timing.min_gap()
    }

    /// The wait, if its last attempt ended with "not yet".
    pub fn waiting(&self) -> Option<Waiting> {
        self.progress.cadence().waiting.filter(|waiting| waiting.next_at.is_some())
    }

    pub fn asks_again_at(&self) -> Option<Moment> {
        self.waiting()?.next_at
    }

    /// When the request that failed may be sent again; [`Moment::NEVER`] if only a person can help.
    pub fn retry_at(&self) -> Option<Moment> {
        let Progress { error, failures, draws, started_at, .. } = &self.progress;
        let error = error.as_ref()?;
        let severity = match error.failure.severity {
            // Format 1 gave up on grants that need no person, too.
            Severity::Final if !self.spends_refresh_token() => Severity::Lasting,
            severity => severity,
        };
        // The last reply before a fixed expiry has only a remainder of a lifetime, which is no ordinary gap.
        let is_remainder = |lifetime: &Duration| {
            error.failure.kind == FailureKind::Expiry || *lifetime <= 2 * self.spec.timing.min_gap()
        };
        let lifetime = self.progress.reply_lifetime().filter(|lifetime| !is_remainder(lifetime));
        let gap = self.spec.timing.ordinary_gap(started_at.unwrap_or(error.at), lifetime);
        let failures = failures.saturating_add(self.progress.cadence().waiting.map_or(0, Waiting::doublings));
        Some(retry_after(severity, failures, gap, draws.gap).map_or(Moment::NEVER, |wait| error.at + wait))
    }

    /// When it is next attempted after a failure. Before [`Self::retry_at`], that only looks for new credentials.
    pub fn backoff_ends(&self) -> Option<Moment> {
        let error = self
            .progress
            .error
            .as_ref()
            .filter(|_| !self.retries_at_once && self.asks_again_at().is_none())?;
        let check = (!error.refused.is_empty()).then(|| self.last_start.max(error.at) + CREDENTIAL_CHECK);
        self.retry_at().into_iter().chain(check).min()
    }

    /// When a member is dropped if nobody reads it.
    pub fn idle_at(&self) -> Option<Moment> {
        let family = self.spec.family.as_ref().filter(|_| self.cell.kind == Kind::Member)?;
        Some(self.cell.last_read() + family.idle)
    }
}
