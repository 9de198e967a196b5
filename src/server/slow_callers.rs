//! Callers that are slow to take a large response. The values that only they keep alive are counted here, and they
//! are disconnected when others need the memory.
//!
//! A connection comes here only once a write to it blocks, so a caller who keeps up costs nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::connections::{Activity, Connections};
use crate::common::budget::{Permit, Pressure, Share, UNCOUNTED};
use crate::engine::Engine;
use crate::forward::STREAM_BUFFERS;
use crate::store::{Key, Stored};

const BETWEEN_CHECKS: Duration = Duration::from_millis(200);
/// A caller counts as stalled for as long as it has taken less than this. Socket buffers hide smaller steps.
const PROGRESS: usize = 1 << 20;
const MAX_STALL_IN_SHORTAGE: Duration = Duration::from_secs(5);
const MAX_STALL_WHEN_OVERDRAWN: Duration = Duration::from_millis(400);

/// What a response keeps in memory until its caller has taken it.
#[derive(Clone)]
pub enum Holding {
    /// Bytes that have a permit of their own.
    Counted,
    /// The buffers of a forwarded stream, which are full only while its caller is behind.
    Stream,
    /// A stored value, which costs nothing extra until the store has replaced it. A listing holds a permit besides.
    Value { key: Key, buffer: Buffer, has_permit: bool },
}

/// Identifies the bytes of one version of a value, without keeping them alive.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Buffer {
    address: usize,
    size: usize,
}

struct SlowCaller {
    activity: Arc<Activity>,
    stalled_since: Instant,
    written_then: usize,
    stream_buffers: Option<Permit>,
}

impl Holding {
    pub fn of_value(key: &str, value: &Stored) -> Option<Self> {
        let is_large = value.size() > UNCOUNTED;
        is_large.then(|| Self::Value { key: key.into(), buffer: Buffer::of(value), has_permit: false })
    }

    pub fn of_listing_at(key: &str, value: &Stored) -> Self {
        match Self::of_value(key, value) {
            Some(Self::Value { key, buffer, .. }) => Self::Value { key, buffer, has_permit: true },
            _ => Self::Counted,
        }
    }
}

impl Buffer {
    fn of(value: &Stored) -> Self {
        Self { address: value.body().as_ptr().addr(), size: value.size() }
    }
}

impl SlowCaller {
    fn new(activity: Arc<Activity>) -> Self {
        Self {
            stalled_since: Instant::now(),
            written_then: activity.bytes_written(),
            stream_buffers: None,
            activity,
        }
    }

    fn stalled_for(&mut self) -> Duration {
        if self.activity.bytes_written().wrapping_sub(self.written_then) >= PROGRESS {
            (self.stalled_since, self.written_then) = (Instant::now(), self.activity.bytes_written());
        }
        self.stalled_since.elapsed()
    }
}

/// Follows the connections that come from `blocked`. It sleeps while there are none.
pub async fn watch(
    engine: &Engine,
    connections: &Connections,
    mut blocked: mpsc::UnboundedReceiver<Arc<Activity>>,
) {
    while let Some(first) = blocked.recv().await {
        let (mut callers, mut replaced_values) = (vec![SlowCaller::new(first)], HashMap::new());
        while !callers.is_empty() {
            let refusals = engine.budget().usage().refusals;
            sleep(BETWEEN_CHECKS).await;
            callers.extend(std::iter::from_fn(|| blocked.try_recv().ok()).map(SlowCaller::new));
            let costly = review(engine, &mut callers, &mut replaced_values);
            let max_stall = match engine.budget().pressure_on_callers(refusals) {
                Pressure::None => Duration::MAX,
                Pressure::Shortage => MAX_STALL_IN_SHORTAGE,
                Pressure::Overdrawn => MAX_STALL_WHEN_OVERDRAWN,
            };
            let stalled: Vec<_> =
                costly.iter().filter(|(_, stalled_for)| *stalled_for >= max_stall).collect();
            for (activity, _) in &stalled {
                connections.disconnect(activity);
            }
            if !stalled.is_empty() {
                let callers = stalled.len();
                tracing::warn!(
                    callers,
                    "callers that read too slowly were disconnected, as `max_working_memory` is short"
                );
            }
        }
    }
}

/// Drops the callers that have caught up or gone, and counts the replaced values that the rest are being sent. Gives
/// the callers that cost memory, each with how long it has been stalled.
fn review(
    engine: &Engine,
    callers: &mut Vec<SlowCaller>,
    replaced_values: &mut HashMap<Buffer, Permit>,
) -> Vec<(Arc<Activity>, Duration)> {
    let (mut counted_before, mut costly) = (std::mem::take(replaced_values), Vec::new());
    let new_permit = || engine.budget().permit(Share::Callers);
    callers.retain_mut(|caller| {
        let Some(holding) = caller.activity.holding_if_blocked() else { return false };
        let stalled_for = caller.stalled_for();
        let is_costly = match holding {
            Holding::Counted => true,
            Holding::Stream => {
                caller.stream_buffers.get_or_insert_with(new_permit).count(STREAM_BUFFERS);
                true
            }
            Holding::Value { key, buffer, has_permit } => {
                let is_replaced = engine.stored(&key).is_none_or(|value| Buffer::of(&value) != buffer);
                if is_replaced && !replaced_values.contains_key(&buffer) {
                    let mut permit = counted_before.remove(&buffer).unwrap_or_else(new_permit);
                    permit.count(buffer.size);
                    replaced_values.insert(buffer, permit);
                }
                is_replaced || has_permit
            }
        };
        if is_costly {
            costly.push((caller.activity.clone(), stalled_for));
        }
        true
    });
    costly
}
