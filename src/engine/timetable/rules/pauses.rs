//! Pauses that upstreams ask for.

use crate::common::secret::Fingerprint;
use crate::engine::timetable::message::{Action, Source};
use crate::engine::timetable::state::State;
use crate::policy::{Moment, Pause, PauseScope};
use crate::store::{Cell, Change, Record, RecordId};

impl State {
    /// A pause holds even if the rest of that fetch's result is no longer wanted.
    pub fn take_pause(&mut self, cell: &Cell, pause: Pause, covered: Fingerprint) {
        let until = self.now.at + pause.length;
        if pause.scope != PauseScope::Entry {
            self.merge_pause(covered, until, Source::Local);
        }
        let is_own = pause.scope == PauseScope::Entry || cell.is_secret();
        if let Some(entry) = self.entries.get_mut(&cell.key).filter(|_| is_own) {
            entry.progress.paused_until = until;
            let change = entry.change();
            self.save(change);
        }
    }

    /// Returns whether this daemon knows a later end. The entries that are paused find out at their deadlines.
    pub fn merge_pause(&mut self, covered: Fingerprint, until: Moment, source: Source) -> bool {
        if !self.pauses.extend(covered, until) {
            return self.pauses.get(covered) > Some(until);
        }
        self.actions.push(Action::Paused(until));
        self.record(Change::put(RecordId::Pause(covered), Record::Pause(until)), source);
        for ended in self.pauses.prune(self.now.at) {
            self.unmark_unshared(&RecordId::Pause(ended));
            self.save(Change::delete(RecordId::Pause(ended)));
        }
        false
    }

    pub fn lift_pause(&mut self, covered: Fingerprint, source: Source) {
        let Some(until) = self.pauses.remove(covered) else { return };
        self.record(Change::delete(RecordId::Pause(covered)), source);
        if until > self.now.at {
            self.entries
                .mark_where(|entry| [entry.progress.account, entry.progress.quota].contains(&Some(covered)));
        }
    }
}
