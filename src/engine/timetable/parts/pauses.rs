//! When each paused account or quota may be used again.

use super::collections::Map;
use crate::common::secret::Fingerprint;
use crate::policy::Moment;

#[derive(Default)]
pub struct Pauses(Map<Fingerprint, Moment>);

impl Pauses {
    /// The end of the pause, which may be in the past.
    pub fn get(&self, covered: Fingerprint) -> Option<Moment> {
        self.0.get(&covered).copied()
    }

    pub fn covered(&self) -> impl Iterator<Item = Fingerprint> {
        self.0.keys().copied()
    }

    /// A pause can only be made longer. Returns whether it was.
    pub fn extend(&mut self, covered: Fingerprint, until: Moment) -> bool {
        let is_longer = self.get(covered) < Some(until);
        if is_longer {
            self.0.insert(covered, until);
        }
        is_longer
    }

    pub fn remove(&mut self, covered: Fingerprint) -> Option<Moment> {
        self.0.remove(&covered)
    }

    /// Removes and returns the pauses that have ended. It looks only when their number is a power of two, because
    /// a look after each new pause would take quadratic time.
    pub fn prune(&mut self, now: Moment) -> Vec<Fingerprint> {
        if !self.0.len().is_power_of_two() {
            return Vec::new();
        }
        self.0.extract_if(|_, until| *until <= now).map(|(covered, _)| covered).collect()
    }
}
