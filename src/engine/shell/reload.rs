//! Applies a new config a step at a time. Writes, fetches and reads go on between the steps.

use std::sync::Arc;

use tokio::task::yield_now;

use super::driver::Driver;
use crate::common::offload::offload_if_large;
use crate::config::Config;
use crate::engine::timetable::{Input, Snapshot};

/// Work on one entry costs about as much as work on this many bytes of a reply.
const BYTES_PER_ENTRY: usize = 100;

pub async fn reload(driver: &Arc<Driver>, config: Arc<Config>) {
    {
        let _guard = driver.lock_writes().await;
        driver.send(Input::ReloadBegan(&config));
    }
    let mut snapshot = Snapshot::default();
    while driver.ask(|timetable| timetable.extend_snapshot(&mut snapshot)) {
        yield_now().await;
    }
    let (size, new) = ((snapshot.size() + config.entries.len()) * BYTES_PER_ENTRY, config.clone());
    let (steps, snapshot) = offload_if_large(size, move || (snapshot.steps_to(&new), snapshot)).await;

    let mut is_disk_well = true;
    for (index, edits) in steps.into_iter().enumerate() {
        // Without this wait, the next write would queue behind all the deletions of the steps so far.
        if index > 0 && is_disk_well {
            is_disk_well = driver.storage.commit(Vec::new()).wait().await.is_ok();
        }
        let (guard, driver) = (driver.lock_writes().await, driver.clone());
        offload_if_large(edits.len() * BYTES_PER_ENTRY, move || driver.send(Input::Edited(edits))).await;
        drop(guard);
        yield_now().await;
    }
    {
        let _guard = driver.lock_writes().await;
        driver.send(Input::ReloadEnded(&config));
    }
    // The snapshot has the last references to the old entries, and freeing many takes long.
    offload_if_large(size, move || drop(snapshot)).await;
}
