//! When the refusal of a credential may cause its renewal.
//!
//! A request that is always refused must not cost a renewal each time, and must not keep a revoked credential from
//! being renewed for other requests.

use crate::common::secret::Fingerprint;
use crate::engine::timetable::message::{FetchResult, Job, Outcome};
use crate::engine::timetable::state::State;
use crate::policy::{Life, Moment, renewal_backoff};
use crate::store::{Cell, Refusals};

/// Whose request was refused.
#[derive(Clone, Copy)]
pub enum Refused<'a> {
    Entry(&'a Job),
    /// A caller of a forward, who asked for the path with this fingerprint.
    Path(Fingerprint),
}

impl State {
    /// Whether the credential `name` may be renewed, after its value with this `life` was refused.
    pub fn may_renew(&self, name: &str, life: Life, refused: Refused<'_>, now: Moment) -> bool {
        let Some(secret) = self.entries.get(name).filter(|entry| entry.cell.is_secret()) else {
            return false;
        };
        let is_renewed_already = secret.fetched().is_some_and(|value| value.life != life);
        is_renewed_already
            || match refused {
                Refused::Path(path) => self.refused_paths.may_renew(name, path, now),
                Refused::Entry(user) => secret.progress.refusals.as_ref().is_none_or(|refusals| {
                    let has_worked_since =
                        user.progress.failures == 0 && user.progress.started_at > Some(refusals.at);
                    has_worked_since || now >= refusals.at + renewal_backoff(refusals.count)
                }),
            }
    }

    /// Notes on the secrets that a fetch used that they were accepted, or refused although just renewed.
    pub fn note_refusals(&mut self, user: &Cell, ended: &FetchResult) {
        let (is_accepted, now) = (matches!(ended.outcome, Outcome::Fetched(_)), self.now.at);
        for (name, _) in ended.inputs.iter().flatten().filter(|_| is_accepted || ended.renewal_was_refused) {
            let Some(secret) = self.entries.get(name).filter(|entry| entry.cell.is_secret()) else {
                continue;
            };
            let refusals = match secret.progress.refusals.as_deref() {
                Some(last) if is_accepted && last.by == user.key => None,
                _ if is_accepted => continue,
                // Every request that shared one renewal reports the refusal, which must count only once.
                Some(last) if now < last.at + renewal_backoff(last.count) => continue,
                last => {
                    let count = last.map_or(1, |last| last.count.saturating_add(1));
                    Some(Refusals { count, at: now, by: user.key.clone() }.into())
                }
            };
            let Some(secret) = self.entries.get_mut(name) else { continue };
            secret.progress.refusals = refusals;
            let change = secret.change();
            self.save(change);
        }
    }
}
