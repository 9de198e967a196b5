//! The one task that writes. It takes all that are waiting, has them planned, saves them with one sync, and only
//! then shows them to readers.

use tokio::sync::mpsc;

use super::context::Context;
use super::driver::{Driver, WriteGuard, WriteRequest};
use crate::engine::error::EngineError;
use crate::engine::timetable::{Input, Plan, Source, Timetable};
use crate::engine::write::{Done, Operation};
use crate::store::{Change, RecordId, StoreError};

const MAX_AT_ONCE: usize = 1024;
/// A batch goes to Redis as one command, and fails as one on a full disk. A larger write goes alone.
const MAX_BATCH_BYTES: usize = 4 << 20;
/// How often a batch is planned again after another daemon has changed one of its keys first.
const MAX_CONFLICTS: usize = 100;

type Answers = Vec<Result<Done, EngineError>>;

/// Ends at a stop, once the batch at hand is saved.
pub async fn run(context: &Context, mut queue: mpsc::UnboundedReceiver<WriteRequest>) {
    let mut requests = Vec::new();
    while context
        .tasks
        .stopping
        .run_until_cancelled(queue.recv_many(&mut requests, MAX_AT_ONCE))
        .await
        .is_some()
    {
        let mut batch_bytes = 0;
        let together = |WriteRequest { operation: last, .. }: &_,
                        WriteRequest { operation: next, .. }: &_| {
            batch_bytes += size_of_values(last);
            let fits = batch_bytes + size_of_values(next) <= MAX_BATCH_BYTES;
            let is_same_batch = fits && last.can_be_batched() && next.can_be_batched();
            if !is_same_batch {
                batch_bytes = 0;
            }
            is_same_batch
        };
        for batch in requests.chunk_by_mut(together) {
            let operations: Vec<_> = batch.iter().map(|request| &request.operation).collect();
            let answers = write(context, &operations).await;
            for (request, answer) in batch.iter_mut().zip(answers) {
                request.answer.take().map(|sender| sender.send(answer));
            }
        }
        requests.clear();
    }
}

fn size_of_values(operation: &Operation) -> usize {
    match operation {
        Operation::Put(values, _) => values.iter().map(|value| value.content.body.len()).sum(),
        _ => 0,
    }
}

async fn write(context: &Context, operations: &[&Operation]) -> Answers {
    if let Some(link) = &context.link {
        context.driver.clock.sleep_until(link.health().writes_wait_until).await;
    }
    let guard = context.driver.lock_writes().await;
    let mut conflicts = 0;
    loop {
        match attempt(context, operations, &guard).await {
            Ok(answers) => return answers,
            Err(StoreError::Conflict) if conflicts < MAX_CONFLICTS => conflicts += 1,
            Err(error) => {
                return operations
                    .iter()
                    .map(|operation| without_store(context, operation, &error, &guard))
                    .collect();
            }
        }
    }
}

fn plan(context: &Context, operations: &[&Operation], _: &WriteGuard<'_>) -> (Plan, Answers) {
    context.driver.decide(|timetable, now, actions| timetable.plan(operations.iter().copied(), now, actions))
}

async fn attempt(
    context: &Context,
    operations: &[&Operation],
    guard: &WriteGuard<'_>,
) -> Result<Answers, StoreError> {
    if let Some(link) = &context.link {
        link.catch_up(guard).await?;
    }
    let (plan, answers) = plan(context, operations, guard);
    let driver = &context.driver;
    let is_shared = share(context, &plan.changes).await.inspect_err(|_| driver.send(Input::WriteFailed))?;
    let Err(error) = save(driver, &plan.changes).await else {
        driver.send(Input::Written(plan, Source::Committed));
        return Ok(answers);
    };
    let ids: Vec<_> = plan.changes.iter().map(|change| change.id.clone()).collect();
    if is_shared {
        // The fleet has the write, so it stands. The local copy is what refills a store that comes back empty.
        driver.send(Input::Written(plan, Source::Committed));
        save_current_states(driver, ids);
        return Ok(answers);
    }
    driver.send(Input::WriteFailed);
    if matches!(error, StoreError::InDoubt(_)) {
        // A write that was refused must not appear at the next start.
        save_current_states(driver, ids);
    }
    Err(error)
}

/// Commits `changes` to the fleet's store, and answers whether there is one.
async fn share(Context { driver, link, .. }: &Context, changes: &[Change]) -> Result<bool, StoreError> {
    let Some(link) = link.as_ref().filter(|_| !changes.is_empty()) else { return Ok(false) };
    let Some(seen) = driver.ask(Timetable::position) else { return Ok(false) };
    link.commit(changes, &seen).await.map(|()| true)
}

async fn save(driver: &Driver, changes: &[Change]) -> Result<(), StoreError> {
    if changes.is_empty() {
        return Ok(());
    }
    driver.storage.commit(changes.iter().map(|change| driver.to_wall(change.clone())).collect()).wait().await
}

/// Has the disk take on what is in memory, once it works again.
fn save_current_states(driver: &Driver, ids: Vec<RecordId>) {
    driver.ask(|timetable| {
        for id in ids {
            let record = timetable.record(&id);
            driver.storage.save_soon(driver.to_wall(Change { id, record }));
        }
    });
}

/// What is over is over, and what does not fit must go, whether or not that can be saved just now.
fn without_store(
    context: &Context,
    operation: &Operation,
    error: &StoreError,
    guard: &WriteGuard<'_>,
) -> Result<Done, EngineError> {
    if !operation.is_upkeep() {
        return Err(error.clone().into());
    }
    let (plan, mut answers) = plan(context, &[operation], guard);
    context.driver.send(Input::Written(plan, Source::Local));
    answers.pop().unwrap_or_else(|| Ok(Done::default()))
}
