//! The pages that walks had read when they were cut short, kept in memory for their retries.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::common::secret::Fingerprint;
use crate::engine::shell::context::Context;
use crate::policy::Moment;
use crate::store::Key;
use crate::upstream::{CallState, Pager, Reply};

/// For all paused walks together. A walk that does not fit starts again from its first page.
const MAX_BYTES: usize = 64 << 20;
/// About what a walk holds besides its items.
const OVERHEAD: usize = 4096;

/// An entry's key, and the item of its `for_each` if it has one.
pub type WalkId = (Key, Option<Fingerprint>);

/// A walk that has read its first page.
pub struct Walk {
    pub pager: Pager,
    pub first: Reply,
    /// Of all that must stay the same for its pages to belong with later ones.
    pub basis: Fingerprint,
}

#[derive(Default)]
pub struct PausedWalks(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    walks: HashMap<WalkId, Paused>,
    bytes: usize,
}

struct Paused {
    walk: Walk,
    call: CallState,
    expires_at: Moment,
    /// Ends the task that would drop the walk at `expires_at`.
    _timer: DropGuard,
}

impl Table {
    fn remove(&mut self, id: &WalkId) -> Option<Paused> {
        let paused = self.walks.remove(id)?;
        self.bytes -= paused.walk.pager.size() + OVERHEAD;
        Some(paused)
    }
}

impl PausedWalks {
    pub fn keep(&self, context: &Context, id: WalkId, walk: Walk, call: CallState, expires_at: Moment) {
        let (mut table, size) = (self.0.lock(), walk.pager.size() + OVERHEAD);
        table.remove(&id);
        if table.bytes + size > MAX_BYTES {
            return;
        }
        let taken = CancellationToken::new();
        table.bytes += size;
        table.walks.insert(id.clone(), Paused { walk, call, expires_at, _timer: taken.clone().drop_guard() });
        let (table, clock) = (self.0.clone(), context.driver.clock.clone());
        context.tasks.spawn(async move {
            if taken.run_until_cancelled(clock.sleep_until(expires_at)).await.is_some() {
                table.lock().remove(&id);
            }
        });
    }

    pub fn take(&self, id: &WalkId, now: Moment) -> Option<(Walk, CallState)> {
        let paused = self.0.lock().remove(id).filter(|paused| now < paused.expires_at)?;
        Some((paused.walk, paused.call))
    }
}
