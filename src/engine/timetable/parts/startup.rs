//! How far the daemon has got with its start, and what the restore leaves for the later steps.

use crate::store::{Change, Key};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    #[default]
    Restoring,
    /// Only what callers ask for is fetched, and no output runs.
    Restored,
    Polling,
    /// The first attempt of each entry has ended. Entries that come later do not undo this.
    Ready,
}

#[derive(Default)]
pub struct Startup {
    phase: Phase,
    unmatched: Vec<Change>,
    owed_hooks: Vec<Key>,
}

impl Startup {
    /// The phase never goes back.
    pub fn advance(&mut self, phase: Phase) {
        self.phase = self.phase.max(phase);
    }

    pub fn is_restored(&self) -> bool {
        self.phase >= Phase::Restored
    }

    pub fn is_polling(&self) -> bool {
        self.phase >= Phase::Polling
    }

    pub fn is_ready(&self) -> bool {
        self.phase == Phase::Ready
    }

    /// Keeps the records of entries whose definitions may come later in the restore.
    pub fn keep_unmatched(&mut self, records: Vec<Change>) {
        self.unmatched.extend(records);
    }

    pub fn take_unmatched(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.unmatched)
    }

    /// Notes that the key's `on_change` was behind at the last stop.
    pub fn keep_owed_hook(&mut self, key: Key) {
        self.owed_hooks.push(key);
    }

    pub fn take_owed_hooks(&mut self) -> Vec<Key> {
        std::mem::take(&mut self.owed_hooks)
    }
}
