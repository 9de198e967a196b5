//! Every input ends with a review of each entry that it has changed. The review works out the entry's deadline,
//! answers its waiters and starts its outputs, so the rule that made the change need not know about any of those.
//!
//! A change of an entry, of its flight or of its waiters marks the entry by itself. Only a rule that affects other
//! entries, such as the users of a value, has to mark them.

use std::time::Duration;

use super::message::{Action, Output};
use super::parts::{Entry, Phase, Reviewed, hook_of};
use super::state::State;
use crate::config::Hook;
use crate::engine::event::EventKind;
use crate::engine::write::Operation;
use crate::policy::Moment;
use crate::store::{Cell, Change, Kind};

/// The most deadlines that one input serves, so that it holds the lock only briefly.
const MAX_AT_ONE_WAKE: usize = 32;
/// How soon a removal that was asked for is asked for again, if the entry is still there.
const REMOVAL_RETRY: Duration = Duration::from_secs(1);

impl State {
    pub fn serve_deadlines(&mut self) {
        if self.saved_with_offset != self.now.wall_clock_offset {
            self.actions.push(Action::Write(Operation::SaveAfterClockStep));
        }
        for _ in 0..MAX_AT_ONE_WAKE {
            if let Some(id) = self.tombstones.pop_expired(self.now.at) {
                self.unmark_unshared(&id);
                self.save(Change::delete(id));
            }
            let Some(cell) = self.deadlines.first_due(self.now.at) else { break };
            if self.entries.clear_deadline(&cell.key, &mut self.deadlines) {
                self.start_if_due(&cell, false);
            } else {
                self.deadlines.set_for_plain_value(&cell, Moment::NEVER);
                self.actions.push(Action::Write(Operation::Review(cell)));
            }
        }
    }

    pub fn end_output(&mut self, cell: &Cell, output: Output, result: Result<(), String>) {
        let file_has_recovered = self.outputs.ended(cell, output, result, self.now.at, &mut self.actions);
        let hook = self.entries.get(&cell.key).and_then(|entry| hook_of(entry.spec(), Output::OnChange));
        // A command that ran while the file could not be written may have read the old one.
        if file_has_recovered && matches!(hook, Some(Hook::Command(_))) {
            self.run_missed_hook(&cell.key);
        }
        self.entries.mark(&cell.key);
    }

    pub fn review_marked(&mut self) {
        self.collect_marks();
        while let Some(cell) = self.entries.next_to_review() {
            self.review(&cell.key);
        }
        if self.startup.is_polling() {
            self.outputs.start_hooks(&mut self.actions);
            if self.entries.unready() == 0 {
                self.startup.advance(Phase::Ready);
            }
        }
        if self.entries.take_crons_changed() {
            self.actions.push(Action::CronsChanged);
        }
    }

    fn collect_marks(&mut self) {
        for cell in self.flights.take_changed() {
            self.entries.mark(&cell.key);
        }
        for key in self.waiters.take_changed() {
            self.entries.mark(&key);
        }
    }

    /// No step undoes an earlier one, and the last sees all their changes. So one pass is enough.
    fn review(&mut self, key: &str) {
        if let Some(entry) = self.entries.get(key) {
            let cell = entry.cell.clone();
            if self.is_for_other_principal(entry) {
                self.clear_with_users(&cell);
            }
            self.follow_inputs(&cell);
            self.announce_expiry(&cell);
            self.remove_if_unwanted(&cell);
        }
        self.serve_waiters(key);
        self.collect_marks();
        self.arm(key);
    }

    fn announce_expiry(&mut self, cell: &Cell) {
        let Some(entry) = self.entries.get_mut(&cell.key).filter(|entry| !entry.expiry_announced) else {
            return;
        };
        if entry.fetched().is_some_and(|value| value.life.expires_at <= self.now.at) {
            entry.expiry_announced = true;
            self.announce(cell, EventKind::Expired);
        }
    }

    fn remove_if_unwanted(&mut self, cell: &Cell) {
        let (Some(entry), now) = (self.entries.get(&cell.key), self.now.at) else { return };
        match (cell.kind, &entry.spec().family) {
            (Kind::Member, _) if self.waiters.is_pinned(&cell.key) => cell.touch(now),
            (Kind::Member, _) if entry.idle_at() <= Some(now) => return self.remove_entry(cell),
            (Kind::Family, Some(family)) => self.trim_family(&cell.key, family.max_members),
            _ => {}
        }
        if self.entries.get(&cell.key).is_some_and(|entry| self.removal(entry) <= now) {
            self.actions.push(Action::Write(Operation::RemoveIfOver(cell.key.clone())));
            if let Some(entry) = self.entries.get_mut(&cell.key) {
                entry.remove_at = now + REMOVAL_RETRY;
            }
        }
    }

    /// `remove_after` waits for the entry's last user to go, as `DELETE` has to.
    fn removal(&self, entry: &Entry) -> Moment {
        let is_free = |_: &Moment| self.entries.first_user_of(&entry.cell.key).is_none();
        entry.remove_at.finite().filter(is_free).unwrap_or(Moment::NEVER)
    }

    /// Ends the review by giving the entry its one deadline: the first moment at which anything about it needs doing.
    fn arm(&mut self, key: &str) {
        let Some(entry) = self.entries.get(key) else { return };
        let is_up_to_reads = self.waits_for_read(entry) && !self.flights.contains(key);
        let own_due = if is_up_to_reads { self.due(entry, self.now).at } else { Moment::NEVER };
        let sources_due = self.sources_due(entry);
        entry.cell.set_due(own_due.min(sources_due), is_up_to_reads || sources_due != Moment::NEVER);

        let output_retry =
            self.startup.is_polling().then(|| self.outputs.review(entry, self.now.at, &mut self.actions));
        let expiry = entry.fetched().filter(|_| !entry.expiry_announced).map(|value| value.life.expires_at);
        let optional = [
            self.scheduled_start(entry, false),
            expiry,
            entry.state_ends(self.now.at),
            entry.idle_at(),
            output_retry,
        ];
        let deadline = optional
            .into_iter()
            .flatten()
            .fold(self.waiters_deadline(entry).min(self.removal(entry)), Moment::min);
        let reviewed = Reviewed {
            deadline,
            group: entry.group_at(self.now.at),
            delays_readiness: entry.delays_readiness() && !self.needs_no_first_fetch(entry),
        };
        self.entries.end_review(key, reviewed, &mut self.deadlines);
    }

    /// Whether the daemon can be ready without an attempt at this entry: it has a value, or none is coming soon.
    fn needs_no_first_fetch(&self, entry: &Entry) -> bool {
        let is_put_off = entry.has_record() && !self.flights.contains(&entry.cell.key) && !self.is_due(entry);
        let is_awaited = |input: &Entry| input.waiting().is_some() && input.live(self.now.at).is_none();
        let lacks_input = || {
            entry.spec().dependencies.iter().any(|used| self.entries.get(&used.name).is_some_and(is_awaited))
        };
        let is_inactive = entry.spec().timing.resumes_at(self.now).is_some();
        entry.is_on_read() || entry.live(self.now.at).is_some() || is_put_off || is_inactive || lacks_input()
    }
}
