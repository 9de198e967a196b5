//! What clients have done to the fleet, and so what it may hold in the end.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::world::World;

/// A write that was never answered can still land for this long, as a late request.
const STRAGGLING: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct History {
    writes: Vec<Write>,
    taken: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub key: &'static str,
    /// `None` for a removal.
    pub text: Option<String>,
    pub expires: bool,
    began: Duration,
    ended: Duration,
    is_acknowledged: bool,
}

/// A write on its way. Dropping it without [`Self::acknowledge`] leaves its outcome open.
pub struct Pending {
    world: Arc<World>,
    history: Arc<Mutex<History>>,
    index: usize,
}

impl Pending {
    pub fn begin(
        world: &Arc<World>,
        history: &Arc<Mutex<History>>,
        key: &'static str,
        text: Option<String>,
        expires: bool,
    ) -> Self {
        let writes = &mut history.lock().writes;
        writes.push(Write {
            key,
            text,
            expires,
            began: world.now(),
            ended: Duration::MAX,
            is_acknowledged: false,
        });
        Self { world: world.clone(), history: history.clone(), index: writes.len() - 1 }
    }

    pub fn acknowledge(self) {
        self.history.lock().writes[self.index].is_acknowledged = true;
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let write = &mut self.history.lock().writes[self.index];
        write.ended = self.world.now() + if write.is_acknowledged { Duration::ZERO } else { STRAGGLING };
    }
}

impl History {
    /// Answers whether this is the first time that it is taken.
    pub fn note_taken(&mut self, text: String) -> bool {
        let is_first = !self.taken.contains(&text);
        self.taken.push(text);
        is_first
    }

    pub fn was_taken(&self, text: &str) -> bool {
        self.taken.iter().any(|taken| taken == text)
    }

    /// When the last write of `key` that was acknowledged began.
    pub fn last_acknowledged(&self, key: &str) -> Option<Duration> {
        self.writes
            .iter()
            .filter(|write| write.key == key && write.is_acknowledged)
            .map(|write| write.began)
            .max()
    }

    /// The writes of `key` that no later one is known to have replaced.
    pub fn may_be_last(&self, key: &str) -> Vec<Write> {
        let last = self.last_acknowledged(key).unwrap_or_default();
        self.writes.iter().filter(|write| write.key == key && write.ended >= last).cloned().collect()
    }
}
