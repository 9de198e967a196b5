//! Finds the least recently read key, without a list that reads would have to maintain.

use crate::policy::Moment;
use crate::store::Cell;

/// The least recently read sixteenth of the keys, as of the last full scan. A key that has been read since is
/// skipped, and every key that is not here was read later than these, so the order of eviction is exact.
#[derive(Default)]
pub struct EvictionCandidates {
    /// The oldest is last.
    oldest: Vec<(Moment, Cell)>,
}

impl EvictionCandidates {
    pub fn pop<All: Iterator<Item = Cell>>(
        &mut self,
        all: impl FnOnce() -> All,
        is_evictable: impl Fn(&Cell) -> bool,
    ) -> Option<Cell> {
        while let Some((read_at, cell)) = self.oldest.pop() {
            if cell.last_read() == read_at && is_evictable(&cell) {
                return Some(cell);
            }
        }
        self.oldest = all().filter(is_evictable).map(|cell| (cell.last_read(), cell)).collect();
        let kept = self.oldest.len() / 16 + 16;
        if kept < self.oldest.len() {
            self.oldest.select_nth_unstable(kept);
            self.oldest.truncate(kept);
            self.oldest.shrink_to_fit();
        }
        self.oldest.sort_unstable_by(|a, b| b.cmp(a));
        self.oldest.pop().map(|(_, cell)| cell)
    }

    /// Call when cells that were popped are not evicted after all.
    pub fn forget(&mut self) {
        self.oldest.clear();
    }
}
