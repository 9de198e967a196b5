//! The one task that writes. It takes all that are waiting, has them planned, saves them with one sync, and only
//! then shows them to readers.

use tokio::sync::mpsc;

use super::context::Context;
use super::driver::{WriteGuard, WriteRequest};
use crate::engine::error::EngineError;
use crate::engine::timetable::{Input, Plan, Source, Timetable};
use crate::engine::write::{Done, Operation};
use crate::store::{Change, StoreError};

const MAX_AT_ONCE: usize = 1024;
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
        let together =
            |a: &WriteRequest, b: &WriteRequest| a.operation.can_be_batched() && b.operation.can_be_batched();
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
    commit(context, &plan.changes).await.inspect_err(|_| context.driver.send(Input::WriteFailed))?;
    context.driver.send(Input::Written(plan, Source::Committed));
    Ok(answers)
}

async fn commit(Context { driver, link, .. }: &Context, changes: &[Change]) -> Result<(), StoreError> {
    if changes.is_empty() {
        return Ok(());
    }
    let save = || {
        driver.storage.commit(changes.iter().map(|change| driver.to_wall(change.clone())).collect()).wait()
    };
    let Some((link, seen)) = link.as_ref().zip(driver.ask(Timetable::position)) else { return save().await };
    link.commit(changes, &seen).await?;
    // The fleet has the write. The local copy is what refills a store that comes back empty.
    save().await.ok();
    Ok(())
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
