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
            self.review_later(cell);
        }
    }

    /// Answers whether ours is the later. The entries that it covers find out when their deadlines come.
    pub fn merge_pause(&mut self, covered: Fingerprint, until: Moment, source: Source) -> bool {
        if let Some(&known) = self.pauses.get(&covered).filter(|&&known| known >= until) {
            return known > until;
        }
        self.pauses.insert(covered, until);
        self.actions.push(Action::Paused(until));
        self.record(Change::put(RecordId::Pause(covered), Record::Pause(until)), source);
        // Not each time, or many pauses would cost the square of their number.
        if self.pauses.len().is_power_of_two() {
            self.forget_past_pauses();
        }
        false
    }

    fn forget_past_pauses(&mut self) {
        let now = self.now.at;
        let past: Vec<_> = self.pauses.extract_if(|_, until| *until <= now).collect();
        for (covered, _) in past {
            self.unmark_unshared(&RecordId::Pause(covered));
            self.save(Change::delete(RecordId::Pause(covered)));
        }
    }

    pub fn lift_pause(&mut self, covered: Fingerprint, source: Source) {
        let Some(until) = self.pauses.remove(&covered) else { return };
        self.record(Change::delete(RecordId::Pause(covered)), source);
        if until > self.now.at {
            let paused = self
                .entries
                .cells_where(|entry| [entry.progress.account, entry.progress.quota].contains(&Some(covered)));
            self.touched.extend(paused);
        }
    }
}
