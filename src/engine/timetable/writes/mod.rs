//! Plans writes. A plan takes effect only once it is saved, so a write is atomic, and one that was acknowledged
//! is on disk.

mod batch;
mod declare;
mod invalidate;
mod plain;
mod room;

use super::message::{Plan, Source};
use super::state::State;
use crate::engine::error::EngineError;
use crate::engine::reply_cache::Outdated;
use crate::engine::write::{Done, Operation};
use batch::Batch;

impl State {
    pub fn plan<'a>(
        &mut self,
        operations: impl Iterator<Item = &'a Operation>,
    ) -> (Plan, Vec<Result<Done, EngineError>>) {
        let mut batch = Batch::new(self);
        let answers = operations.map(|operation| decide(&mut batch, operation)).collect();
        (batch.finish(), answers)
    }

    pub fn carry_out(&mut self, plan: Plan, source: Source) {
        let Plan { changes, evicted, expired, invalidates_all } = plan;
        if invalidates_all {
            self.drop_cached_replies(Outdated::All);
        }
        for cell in &evicted {
            self.evict(cell);
        }
        for cell in &expired {
            self.expire_plain(cell);
        }
        self.merge(changes, source);
    }
}

/// An operation that fails leaves the batch as it was.
fn decide(batch: &mut Batch<'_>, operation: &Operation) -> Result<Done, EngineError> {
    match operation {
        Operation::Put(values, condition) => return batch.put(values, condition),
        Operation::Retime(key, ttl, condition) => return batch.retime(key, *ttl, condition),
        Operation::Take(key, condition) => return batch.take(key, condition),
        Operation::Invalidate(selector) => return Ok(batch.invalidate(selector)),
        Operation::Declare { entries, merge, condition } => return batch.declare(entries, *merge, condition),
        Operation::Undeclare(name, condition) => batch.undeclare(name, condition)?,
        Operation::RemoveIfOver(name) => batch.remove_if_over(name),
        Operation::Review(cell) => batch.review(cell),
        Operation::SaveAfterClockStep => batch.state.save_after_clock_step(),
        Operation::Trim { keys, bytes } => batch.trim(*keys as i64, *bytes as i64)?,
    }
    Ok(Done::default())
}
