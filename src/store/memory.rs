use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashSet;
use parking_lot::Mutex;

use super::{Cell, Key, Kind, Stored};

/// Every key that the daemon knows.
#[derive(Default)]
pub struct Memory {
    cells: DashSet<Cell>,
    /// The same cells in key order, for listings. Reads of one key never come here.
    ordered: Mutex<BTreeSet<Cell>>,
    /// The size of all keys and values.
    bytes: AtomicU64,
    /// The part of `bytes` that belongs to declared entries, which are never evicted.
    declared_bytes: AtomicU64,
    /// The size of the forwards' cached replies, which may use only the room that values leave.
    cached_reply_bytes: AtomicU64,
}

/// Counts one cached reply against `max_memory`, until it is dropped.
pub struct Charge {
    memory: Arc<Memory>,
    bytes: u64,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.memory.cached_reply_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

impl Memory {
    pub fn get(&self, key: &str) -> Option<Cell> {
        self.cells.get(key).map(|cell| cell.clone())
    }

    /// The key must be new.
    pub fn insert(&self, cell: Cell) {
        self.resize(&cell, 0, cell.key.len());
        self.ordered.lock().insert(cell.clone());
        self.cells.insert(cell);
    }

    /// Gives the value that the cell had.
    pub fn remove(&self, cell: &Cell) -> Option<Stored> {
        self.cells.remove(cell)?;
        self.ordered.lock().remove(cell);
        self.resize(cell, cell.key.len(), 0);
        self.set(cell, None)
    }

    /// Gives the value that the cell had.
    pub fn set(&self, cell: &Cell, value: Option<Stored>) -> Option<Stored> {
        let size = |value: &Option<Stored>| value.as_ref().map_or(0, Stored::size);
        let new_size = size(&value);
        let old = std::mem::replace(&mut *cell.value.write(), value);
        self.resize(cell, size(&old), new_size);
        old
    }

    fn resize(&self, cell: &Cell, from: usize, to: usize) {
        // Atomic addition wraps around, so this subtracts if the size has shrunk.
        let growth = (to as u64).wrapping_sub(from as u64);
        self.bytes.fetch_add(growth, Relaxed);
        if matches!(cell.kind, Kind::Entry | Kind::Family) {
            self.declared_bytes.fetch_add(growth, Relaxed);
        }
    }

    pub fn declared_bytes(&self) -> u64 {
        self.declared_bytes.load(Relaxed)
    }

    pub fn len(&self) -> usize {
        self.ordered.lock().len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn bytes_with_cached_replies(&self) -> u64 {
        self.bytes() + self.cached_reply_bytes.load(Relaxed)
    }

    pub fn charge(self: &Arc<Self>, bytes: u64) -> Charge {
        self.cached_reply_bytes.fetch_add(bytes, Relaxed);
        Charge { memory: self.clone(), bytes }
    }

    /// The cells under `prefix`, in key order.
    pub fn scan<'a>(&'a self, prefix: &'a str, after: Option<&str>) -> impl Iterator<Item = Cell> + use<'a> {
        in_pages(prefix, after, |most, from| {
            self.ordered.lock().range::<str, _>((from, Bound::Unbounded)).take(most).cloned().collect()
        })
    }
}

/// Walks the keys under `prefix` a few at a time, so that no writer waits long for the lock that `page` takes.
pub fn in_pages<'a, Page>(
    prefix: &'a str,
    after: Option<&str>,
    page: Page,
) -> impl Iterator<Item = Cell> + use<'a, Page>
where
    Page: Fn(usize, Bound<&str>) -> Vec<Cell>,
{
    let mut from: Bound<Key> = match after {
        Some(after) if after >= prefix => Bound::Excluded(after.into()),
        _ => Bound::Included(prefix.into()),
    };
    let mut size = 1;
    let pages = std::iter::from_fn(move || {
        let cells = page(size, from.as_ref().map(|key| &**key));
        from = Bound::Excluded(cells.last()?.key.clone());
        // Most prefixes have few keys or none.
        size = (size * 4).min(256);
        Some(cells)
    });
    pages.flatten().take_while(move |cell| cell.key.starts_with(prefix))
}
