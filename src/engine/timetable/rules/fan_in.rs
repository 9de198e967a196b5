//! Keeps an entry with very many inputs from being reviewed after the refresh of each one.
//!
//! A review looks at all of an entry's inputs, so one for each refresh would take quadratic time. The review is put
//! off for a moment instead, and then covers all the refreshes since. It is never put off if the entry's value
//! would meanwhile be served as fresher than its inputs allow.

use std::time::Duration;

use crate::engine::timetable::parts::Entry;
use crate::engine::timetable::state::State;
use crate::store::Cell;

/// With fewer inputs than this, an entry is always reviewed at once.
const MANY_INPUTS: usize = 256;
const DELAY_FOR_EACH_INPUT: Duration = Duration::from_micros(10);

impl Entry {
    /// How long its review may be put off after the refresh of an input.
    pub fn review_delay(&self) -> Option<Duration> {
        let inputs = self.spec().dependencies.len();
        (inputs >= MANY_INPUTS).then(|| DELAY_FOR_EACH_INPUT * u32::try_from(inputs).unwrap_or(u32::MAX))
    }
}

impl State {
    /// Has `user` reviewed, now or soon, because the value of `input` or its validity has changed.
    pub fn review_for_input(&mut self, user: &Cell, input: &Cell) {
        let Some(entry) = self.entries.get(&user.key) else { return };
        match entry.review_delay().filter(|_| !self.loses_validity_by(entry, input)) {
            Some(delay) => self.entries.review_by(&user.key, self.now.at + delay, &mut self.deadlines),
            None => self.entries.mark(&user.key),
        }
    }
}
