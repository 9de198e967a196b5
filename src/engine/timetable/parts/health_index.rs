//! The entries and members, grouped by their health. The index follows each change, so the cost of a count or of a
//! short list does not depend on the number of entries.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use crate::engine::status::{EntryState, StateCounts};
use crate::store::Cell;

/// What listings filter by, and what the counts are kept by.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Health {
    pub state: EntryState,
    pub is_failing: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HealthGroup {
    pub health: Health,
    pub is_secret: bool,
    pub is_member: bool,
}

/// A key is in one group at most, and its entry remembers which.
#[derive(Default)]
pub struct HealthIndex(BTreeMap<HealthGroup, BTreeSet<Cell>>);

impl Health {
    fn is_good(self) -> bool {
        self.state == EntryState::Fresh && !self.is_failing
    }
}

impl HealthIndex {
    pub(super) fn shift(&mut self, cell: &Cell, from: Option<HealthGroup>, to: Option<HealthGroup>) {
        if from == to {
            return;
        }
        if let Some(cells) = from.and_then(|group| self.0.get_mut(&group)) {
            cells.remove(cell);
        }
        if let Some(group) = to {
            self.0.entry(group).or_default().insert(cell.clone());
        }
    }

    pub fn counts(&self) -> StateCounts {
        let mut counts = StateCounts::default();
        for (HealthGroup { health, .. }, cells) in &self.0 {
            counts.add(health.state, health.is_failing, cells.len() as u64);
        }
        counts
    }

    /// The first `max` keys of the wanted groups, in key order.
    pub fn first(&self, max: usize, from: Bound<&str>, is_wanted: impl Fn(HealthGroup) -> bool) -> Vec<Cell> {
        let groups = self.0.iter().filter(|(group, _)| is_wanted(**group));
        let heads = groups.flat_map(|(_, cells)| cells.range::<str, _>((from, Bound::Unbounded)).take(max));
        let mut found: Vec<_> = heads.collect();
        found.sort();
        found.into_iter().take(max).cloned().collect()
    }

    /// At most `max` declared entries: secret and unhealthy ones first.
    pub fn most_notable(&self, max: usize) -> Vec<Cell> {
        let mut cells = Vec::new();
        for (is_secret, is_good) in [(true, false), (true, true), (false, false), (false, true)] {
            let is_wanted = |group: HealthGroup| {
                !group.is_member && group.is_secret == is_secret && group.health.is_good() == is_good
            };
            cells.extend(self.first(max - cells.len(), Bound::Unbounded, is_wanted));
        }
        cells
    }

    #[cfg(test)]
    pub fn has(&self, group: HealthGroup, cell: &Cell) -> bool {
        self.0.get(&group).and_then(|cells| cells.get(cell)).is_some_and(|held| held.is(cell))
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.0.values().map(BTreeSet::len).sum()
    }
}
