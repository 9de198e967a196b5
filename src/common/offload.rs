//! Keeps long work off the threads that serve reads.

use std::any::Any;
use std::cell::Cell;

/// Work on more bytes than this leaves the threads that serve reads.
pub const LIGHT_WORK: usize = 32 * 1024;

thread_local! {
    static MAY_BLOCK_IN_PLACE: Cell<bool> = const { Cell::new(false) };
}

/// Call this at the start of each thread of a runtime that freshd has built. On the threads of a program that embeds
/// freshd, tokio's `block_in_place` could panic.
pub fn allow_block_in_place() {
    MAY_BLOCK_IN_PLACE.set(true);
}

/// Runs `wait` here. Where that is possible, another thread takes over this thread's tasks meanwhile.
pub fn block_in_place<T>(wait: impl FnOnce() -> T) -> T {
    if MAY_BLOCK_IN_PLACE.get() { tokio::task::block_in_place(wait) } else { wait() }
}

/// Runs `work` here if `bytes` is small, and otherwise on a thread for blocking work.
pub async fn offload_if_large<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if bytes <= LIGHT_WORK { work() } else { blocking(work).await }
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let result = run_erased(Box::new(|| Box::new(work()))).await;
    *result.downcast().unwrap_or_else(|_| unreachable!("`work` returns a `T`"))
}

/// Not generic, since tokio's task code is compiled again for each type that is spawned.
async fn run_erased(work: Box<dyn FnOnce() -> Box<dyn Any + Send> + Send>) -> Box<dyn Any + Send> {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is ending, and takes this task with it.
        Err(Err(_)) => std::future::pending().await,
    }
}
