//! An entry takes on a new state. Every change of its value comes through here, whatever its source.

use std::time::Duration;

use super::computed::Validity;
use crate::common::content::Content;
use crate::engine::event::EventKind;
use crate::engine::timetable::message::Source;
use crate::engine::timetable::parts::Entry;
use crate::engine::timetable::state::State;
use crate::policy::Life;
use crate::store::{Cell, Kind, Progress, SavedEntry, SavedValue, Stored};

/// How a new state of an entry differs from the last.
struct Transition {
    /// It comes from another refresh.
    is_outcome: bool,
    /// It does not merely carry an earlier failure along, as "not yet" does.
    is_failure: bool,
    is_invalidation: bool,
    is_other_principal: bool,
    was_failing: bool,
}

impl Transition {
    fn between(old: &Progress, new: &Progress) -> Self {
        Self {
            is_outcome: new.started_at != old.started_at,
            is_failure: new.error.as_ref().map(|error| error.at) != old.error.as_ref().map(|error| error.at)
                || new.failures != old.failures,
            is_invalidation: new.cleared_at > old.cleared_at,
            is_other_principal: old.principal.zip(new.principal).is_some_and(|(old, new)| old != new),
            was_failing: old.failures > 0,
        }
    }
}

impl State {
    pub fn set_entry_state(&mut self, cell: &Cell, saved: SavedEntry, source: Source) {
        let Some(entry) = self.entries.get_mut(&cell.key) else { return };
        let (transition, before) = (Transition::between(&entry.progress, &saved.progress), entry.fetched());
        let last = std::mem::replace(&mut entry.progress, saved.progress);
        entry.progress.has_had_final_reply |= last.has_had_final_reply;
        // A newer value can come from an earlier refresh than the one that was asked to pause.
        if last.started_at > entry.progress.started_at {
            entry.progress.paused_until = entry.progress.paused_until.max(last.paused_until);
        }
        if transition.is_outcome {
            entry.deferral = None;
            entry.retries_at_once = source == Source::Disk && entry.may_have_new_refresh_token();
        }
        let pacing = entry.progress.cadence().pacing.as_ref();
        for freed in self.paced_quotas.update(cell, last.cadence().paced_quotas(), pacing, self.now.at) {
            self.entries.mark(&freed.key);
        }
        self.publish(cell, saved.value);
        self.share_with_family(cell);

        let Some(entry) = self.entries.get_mut(&cell.key) else { return };
        let after = entry.fetched();
        let has_changed = before.as_ref().map(Stored::etag) != after.as_ref().map(Stored::etag);
        if source == Source::Disk {
            entry.expiry_announced = entry.live(self.now.at).is_none();
            // Another daemon's record does not count, or two with different programs would keep each other busy.
            entry.retries_at_once |= entry.has_new_next_refresh();
        } else {
            // Saved again even if it was committed, in case a fetch has saved its result on top since.
            let change = entry.change();
            self.record(change, if source == Source::Committed { Source::Local } else { source });
            self.announce_transition(cell, &transition, has_changed.then_some((before, after)), source);
        }
        if transition.is_invalidation {
            self.abandon_fetch(cell);
        }
        if transition.is_other_principal {
            self.drop_replies_fetched_with(&cell.key);
        }
        self.wake_users(cell, &transition, has_changed);
    }

    /// A family keeps what its members' replies have shown of the upstream, for members that have had none yet.
    fn share_with_family(&mut self, cell: &Cell) {
        if cell.kind != Kind::Member {
            return;
        }
        let Some((member, family)) = self.entries.get(&cell.key).zip(self.entries.owner_of(&cell.key)) else {
            return;
        };
        let (is_final, pacing) =
            (member.progress.has_had_final_reply, member.progress.cadence().pacing.clone());
        if pacing.is_none() && (!is_final || family.progress.has_had_final_reply) {
            return;
        }
        let name = family.cell.key.clone();
        if let Some(family) = self.entries.get_mut(&name) {
            family.progress.has_had_final_reply |= is_final;
            family.progress.update_cadence(|cadence| cadence.pacing = pacing.or(cadence.pacing.take()));
        }
    }

    /// Drops an entry's value as an invalidation does, and keeps a fetch that has begun from bringing it back.
    pub fn clear(&mut self, cell: &Cell) {
        if let Some(entry) = self.entries.get(&cell.key) {
            self.set_entry_state(cell, entry.cleared(entry.stamp(self.now.at)), Source::Local);
        }
    }

    fn announce_transition(
        &mut self,
        cell: &Cell,
        transition: &Transition,
        change: Option<(Option<Stored>, Option<Stored>)>,
        source: Source,
    ) {
        let of_value = change.map(|(before, after)| match after {
            Some(after) => {
                EventKind::Changed { before: before.map(|value| value.content()), after: after.content() }
            }
            None => EventKind::Removed,
        });
        let of_health = match self.entries.get(&cell.key).and_then(Entry::failure) {
            Some(failure) => {
                (transition.is_outcome && transition.is_failure).then(|| EventKind::Failed(failure.clone()))
            }
            None => transition.was_failing.then_some(EventKind::Recovered),
        };
        for kind in of_value.into_iter().chain(of_health) {
            if let Some(entry) = self.entries.get(&cell.key) {
                self.outputs.notify(entry, &kind, source != Source::Fleet, self.now, &mut self.actions);
            }
            self.announce(cell, kind);
        }
    }

    /// Marks the users that a change matters to. A token may have very many, and its renewal matters to few.
    fn wake_users(&mut self, cell: &Cell, transition: &Transition, has_changed: bool) {
        let is_followed = self.entries.get(&cell.key).is_some_and(Entry::is_followed);
        let is_waiting = self.entries.get(&cell.key).is_some_and(|entry| entry.waiting().is_some());
        let matters_to_all = has_changed && is_followed;
        for user in self.entries.users_and_members(&cell.key) {
            // Readiness does not wait for a user of an entry that has said "not yet".
            if is_waiting && self.entries.get(&user.key).is_some_and(Entry::delays_readiness) {
                self.entries.mark(&user.key);
            }
            // It may have been deferred for want of this value.
            let is_deferred = |user: &Entry| has_changed && user.deferral.is_some();
            if self.entries.get(&user.key).is_some_and(is_deferred)
                && let Some(user) = self.entries.get_mut(&user.key)
            {
                user.deferral = None;
            }
            if transition.is_other_principal {
                self.abandon_fetch(&user);
                self.entries.mark(&user.key);
            } else if matters_to_all || self.entries.get(&user.key).is_some_and(follows_every_change) {
                self.review_for_input(&user, cell);
            }
        }
    }

    /// Puts an entry's value where reads find it, under the entry's present `ttl` and `stale_for`.
    pub fn publish(&mut self, cell: &Cell, value: Option<SavedValue>) {
        let Some(entry) = self.entries.get(&cell.key) else { return };
        let shown = match value {
            Some(value) => Some(self.as_fetched(entry, value)),
            None => self.initial(entry),
        };
        let is_live = shown.as_ref().is_some_and(|value| self.now.at < value.life.expires_at);
        self.memory.set(&entry.cell, shown);
        if let Some(entry) = self.entries.get_mut(&cell.key).filter(|_| is_live) {
            entry.expiry_announced = false;
        }
    }

    /// Gives a computed value the life that its inputs now have.
    pub fn follow_inputs(&mut self, cell: &Cell) {
        if let Some(value) = self.entries.get(&cell.key).and_then(|entry| self.with_outdated_validity(entry))
        {
            self.publish(cell, Some(value.saved()));
            for user in self.entries.users_and_members(&cell.key) {
                self.review_for_input(&user, cell);
            }
        }
    }

    fn as_fetched(&self, entry: &Entry, mut value: SavedValue) -> Stored {
        if entry.spec().computed.is_some() {
            let Validity { life, stale_for, doubtful } = self.validity(entry, value.life());
            (value.fetched_at, value.expires_at) = (life.fetched_at, life.expires_at.finite());
            let mut stored = self.stored(&value, stale_for);
            stored.doubtful = doubtful;
            return stored;
        }
        let lifetime = entry.progress.reply_lifetime().or(entry.spec().fallback_lifetime());
        value.expires_at = Life::new(value.fetched_at, lifetime).expires_at.finite();
        let mut stored = self.stored(&value, entry.spec().timing.stale_for);
        stored.doubtful = lifetime.is_none() && entry.progress.failures > 0;
        stored
    }

    fn initial(&self, entry: &Entry) -> Option<Stored> {
        let has_succeeded = entry.progress.shape.is_some();
        let initial =
            entry.spec().initial.as_ref().filter(|_| !has_succeeded && entry.cell.kind != Kind::Family)?;
        let value = SavedValue::new(Content::clone(initial), Life::new(self.now.at, None), self.now.at);
        let mut stored = self.stored(&value, Duration::ZERO);
        (stored.doubtful, stored.is_initial) = (true, true);
        Some(stored)
    }

    /// Whether it has a value, and a token that it uses has changed to another account since that was fetched.
    pub fn is_for_other_principal(&self, entry: &Entry) -> bool {
        self.has_other_principal(entry) && entry.fetched().is_some()
    }

    /// Whether a token that it uses stands for another account than at the entry's last attempt.
    pub fn has_other_principal(&self, entry: &Entry) -> bool {
        entry.progress.used.iter().any(|used| {
            let present = self.entries.get(&used.name).and_then(|input| input.progress.principal);
            used.principal.zip(present).is_some_and(|(then, present)| then != present)
        })
    }

    /// Drops the value, and those that were made from it.
    pub fn clear_with_users(&mut self, cell: &Cell) {
        let mut left = vec![cell.clone()];
        while let Some(cell) = left.pop() {
            if self.entries.get(&cell.key).is_some_and(|entry| entry.fetched().is_some()) {
                self.clear(&cell);
                left.extend(self.entries.users_and_members(&cell.key));
            }
        }
    }
}

fn follows_every_change(user: &Entry) -> bool {
    let lacked_an_input = || user.progress.used.iter().any(|used| used.value.is_none());
    user.spec().computed.is_some() || user.spec().for_each.is_some() || lacked_an_input()
}
