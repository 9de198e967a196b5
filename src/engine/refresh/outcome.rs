//! How a refresh ended, and what that makes of the entry.

use std::sync::Arc;

use rand::RngExt;

use super::{Cause, Job};
use crate::engine::Engine;
use crate::engine::apply::Source;
use crate::engine::entry::{Attempt, Hold};
use crate::engine::fleet::Permit;
use crate::engine::state::State;
use crate::failure::Failure;
use crate::policy::{Draws, Moment, Pause, PauseScope, Severity};
use crate::process::Product;
use crate::secret::Fingerprint;
use crate::store::{Change, LastError, Record, RecordId, SavedEntry, SavedValue, StoreError};
use crate::upstream::{Reply, Shape, Validators};

pub enum Outcome {
    Fetched(Fetched),
    Failed(Failure),
    /// Nothing was sent, because of a pause that another entry was asked for.
    Paused,
    Held(Hold),
}

pub struct Fetched {
    pub product: Product,
    /// `None` for a reply that says nothing of what to expect next time.
    pub shape: Option<Shape>,
    pub validators: Option<Validators>,
}

pub struct Ended {
    pub started_at: Moment,
    pub outcome: Outcome,
    pub account: Option<Fingerprint>,
    pub quota: Option<Fingerprint>,
    pub pause: Option<(Pause, Fingerprint)>,
    pub inputs: Option<Fingerprint>,
    pub resent: bool,
}

impl Fetched {
    pub fn new(product: Product, reply: &Reply) -> Self {
        let shape =
            Some(reply.body.shape).filter(|&shape| reply.status.is_success() && shape != Shape::Empty);
        Self { product, shape, validators: None }
    }
}

impl Ended {
    pub fn new(started_at: Moment, outcome: Outcome) -> Self {
        Self { started_at, outcome, account: None, quota: None, pause: None, inputs: None, resent: false }
    }
}

impl Engine {
    pub(super) async fn settle(self: &Arc<Self>, job: &Job, ended: Ended, permit: &Permit) {
        let is_paused = |account: &Fingerprint| self.state.lock().pauses.contains_key(account);
        if matches!(job.cause, Cause::Told { overriding: true }) {
            for account in [ended.account, ended.quota].into_iter().flatten().filter(is_paused) {
                self.publish(Change::delete(RecordId::Pause(account))).await;
            }
        }
        // A pause holds even if the rest of the result is no longer wanted.
        if let Some((pause, account)) = ended.pause {
            self.share_pause(pause, account).await;
        }
        if permit.lease.is_none() {
            let state = &mut *self.state.lock();
            return self
                .conclude(state, job, ended)
                .into_iter()
                .for_each(|change| self.apply(state, change, Source::ThisDaemon));
        }
        let _order = self.order.lock().await;
        let Some(change) = self.conclude(&mut self.state.lock(), job, ended) else { return };
        match self.share_under(permit, &change).await {
            // The lease ran out, or the value was invalidated meanwhile.
            Err(StoreError::Conflict) => drop(self.catch_up().await),
            _ => self.apply(&mut self.state.lock(), change, Source::ThisDaemon),
        }
    }

    pub(super) async fn share_pause(self: &Arc<Self>, pause: Pause, account: Fingerprint) {
        if pause.scope == PauseScope::Account {
            self.publish(Change::put(
                RecordId::Pause(account),
                Record::Pause(self.clock.now() + pause.length),
            ))
            .await;
        }
    }

    /// The entry's new record, if the refresh has given it one.
    fn conclude(&self, state: &mut State, job: &Job, ended: Ended) -> Option<Change> {
        let (now, key) = (self.clock.now(), &*job.cell.key);
        let draws = Draws { gap: state.random.random(), window: state.random.random() };
        let entry = state.entries.get_mut(key).filter(|entry| entry.cell.is(&job.cell))?;
        entry.progress.quota = ended.quota;
        entry.progress.account = ended.account.or(entry.progress.account);
        if let Some((pause, _)) =
            ended.pause.filter(|(pause, _)| pause.scope == PauseScope::Entry || job.cell.is_secret())
        {
            entry.progress.paused_until = now + pause.length;
        }
        let result = match ended.outcome {
            _ if job.abandoned.is_cancelled() => return None,
            Outcome::Fetched(fetched) => Ok(fetched),
            Outcome::Failed(failure) => Err(failure),
            waiting @ (Outcome::Paused | Outcome::Held(_)) => {
                entry.hold = if let Outcome::Held(hold) = waiting { Some(hold.into()) } else { None };
                state.stop_awaiting(key);
                return None;
            }
        };

        let took = now.since(ended.started_at);
        entry.fetches += 1;
        entry.remember(Attempt {
            at: ended.started_at,
            micros: took.as_micros().try_into().unwrap_or(u32::MAX),
            ok: result.is_ok(),
        });
        self.stats.count_fetch(took, result.as_ref().err().map(|failure| failure.kind));
        let SavedEntry { mut value, mut progress } = entry.saved();
        // Outcomes are told apart by their start, even within one tick of the clock.
        progress.started_at = Some(ended.started_at).max(progress.started_at.map(|last| last.shifted(1)));
        progress.draws = draws;
        progress.resent = ended.resent;
        progress.inputs = ended.inputs.or_else(|| self.inputs_of(&job.spec)).unwrap_or(progress.inputs);
        progress.cleared_at = None;
        progress.fetched_by = self.fleet.as_ref().map(|_| self.daemon_id.clone());
        match result {
            Ok(Fetched { product: Product { content, life, reply_lifetime, notes }, shape, validators }) => {
                if progress.failures > 0 {
                    tracing::info!(key, "recovered");
                }
                tracing::debug!(key, millis = took.as_millis() as u64, "refreshed");
                let changed_at =
                    value.filter(|old| old.content == content).map_or(life.fetched_at, |old| old.changed_at);
                value = Some(SavedValue::new(content, life, changed_at));
                (progress.failures, progress.error) = (0, None);
                progress.reply_lifetime = reply_lifetime;
                if let Some(notes) = notes {
                    progress.notes = notes.into();
                }
                progress.shape = shape.or(progress.shape).or(Some(Shape::Empty));
                progress.validators = validators.map(Box::new);
            }
            Err(mut failure) => {
                // An upstream that names a time has said that trying again is worth it.
                if ended.pause.is_some() && failure.severity == Severity::Lasting {
                    failure.severity = Severity::Passing;
                }
                progress.failures = progress.failures.saturating_add(1);
                if entry.failure() == Some(&failure) && !progress.failures.is_power_of_two() {
                    tracing::debug!(key, failures = progress.failures, "refresh failed: {failure}");
                } else {
                    tracing::warn!(key, failures = progress.failures, "refresh failed: {failure}");
                }
                progress.error = Some(LastError { failure, at: now }.into());
            }
        }
        Some(Change::put(entry.record_id(), Record::Entry(SavedEntry { value, progress }.into())))
    }
}
