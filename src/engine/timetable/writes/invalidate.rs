//! Removing values by key, prefix or tag.

use super::batch::Batch;
use crate::engine::write::{Done, Selector};
use crate::policy::Moment;
use crate::store::{Cell, Change, Kind, RecordId, Scope};

impl Batch<'_> {
    pub fn invalidate(&mut self, selector: &Selector) -> Done {
        let cells = self.selected(selector);
        let at = cells.iter().map(|cell| self.stamp(&cell.key)).fold(self.now, Moment::max);
        let prefixes = self.whole_prefixes(selector);
        self.plan.invalidates_all |= selector.prefix.as_deref() == Some("") && may_write_all(selector, "");
        let mut count = 0;
        for key in cells.iter().map(|cell| &cell.key) {
            if self.is_touched(key) {
                continue;
            }
            count += usize::from(self.live(key).is_some());
            if !prefixes.iter().any(|prefix| key.starts_with(prefix)) {
                self.leave_tombstone(Scope::Key, key, at, self.useless_at(key));
            }
            self.clear(key, at);
        }
        let hidden = self.state.hidden.keys().filter(|key| names(selector, key));
        self.plan.changes.extend(hidden.map(|key| Change::delete(RecordId::Plain(key.clone()))));

        // Other daemons hold other members, and values of entries as other files declare them.
        let keys = selector.keys.iter().map(|key| (Scope::Key, key));
        let tags = selector.tags.iter().filter(|_| may_write_all(selector, "")).map(|tag| (Scope::Tag, tag));
        for (scope, key) in keys.chain(tags).chain(prefixes.iter().map(|prefix| (Scope::Prefix, prefix))) {
            self.leave_tombstone(scope, key, at, Moment::NEVER);
        }
        Done { count, ..Done::default() }
    }

    fn selected(&self, selector: &Selector) -> Vec<Cell> {
        let (memory, entries) = (&self.state.memory, &self.state.entries);
        let mut cells: Vec<_> = selector.prefix.iter().flat_map(|prefix| memory.scan(prefix, None)).collect();
        let named = selector.keys.iter().filter_map(|key| memory.get(key));
        cells.extend(named.flat_map(|cell| entries.with_members(&cell)));
        if !selector.tags.is_empty() {
            cells.extend(
                entries.cells_where(|entry| entry.spec().tags.iter().any(|tag| selector.tags.contains(tag))),
            );
        }
        cells.retain(|cell| cell.kind != Kind::Family && (selector.may_write)(&cell.key));
        cells
    }

    /// In a fleet, the prefixes under which every key is selected: the selector's own, and those of families.
    fn whole_prefixes(&self, selector: &Selector) -> Vec<String> {
        if self.state.fleet.is_none() {
            return Vec::new();
        }
        let own = selector.prefix.iter().filter(|prefix| may_write_all(selector, prefix));
        let mut prefixes: Vec<_> = own.cloned().collect();
        for family in self.state.entries.families() {
            let (name, members) = (&*family.cell.key, format!("{}/", family.cell.key));
            let is_selected = selector.keys.iter().any(|key| key == name)
                || selector.prefix.as_ref().is_some_and(|prefix| members.starts_with(prefix))
                || family.spec().tags.iter().any(|tag| selector.tags.contains(tag));
            let is_covered = prefixes.iter().any(|prefix| members.starts_with(prefix));
            if is_selected && !is_covered && may_write_all(selector, &members) {
                prefixes.push(members);
            }
        }
        prefixes
    }
}

fn names(selector: &Selector, key: &str) -> bool {
    let is_named = selector.prefix.as_ref().is_some_and(|prefix| key.starts_with(prefix))
        || selector.keys.iter().any(|named| named == key);
    is_named && (selector.may_write)(key)
}

/// Whether the caller may write every key under `prefix`. No key has a zero byte, so only a glob that accepts any
/// ending matches the key that is tried here.
fn may_write_all(selector: &Selector, prefix: &str) -> bool {
    (selector.may_write)(&format!("{prefix}\0\0"))
}
