//! Keeps a host's `rate` across restarts. Its next slot is saved as a pause that covers no entry, since that is
//! already a time that is saved, follows the clock and is forgotten once it has passed.

use std::time::Duration;

use super::driver::Driver;
use crate::common::secret::Fingerprint;
use crate::engine::timetable::Input;
use crate::upstream::RateLedger;

impl RateLedger for Driver {
    fn backlog(&self, rate: Fingerprint) -> Duration {
        self.ask(|timetable| timetable.paused_until(rate)).unwrap_or_default().since(self.clock.now())
    }

    fn note_backlog(&self, rate: Fingerprint, backlog: Duration) {
        self.send(Input::RateSpent { covered: rate, length: backlog });
    }
}
