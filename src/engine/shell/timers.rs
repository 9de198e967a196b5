//! The tasks that tell the timetable of the time: one for its deadlines, and one for cron.

use std::collections::HashMap;
use std::sync::Arc;

use tokio_cron_scheduler::{Job, JobScheduler, JobSchedulerError};

use super::context::Context;
use super::driver::Driver;
use crate::engine::timetable::{CronSchedule, Input, Timetable};

/// Very many entries may share one cron time, and must not hold the timetable's lock together.
const MAX_FIRED_AT_ONCE: usize = 64;

pub async fn serve_deadlines(Context { driver, jq, .. }: &Context) {
    loop {
        let next = driver.wake();
        if next <= driver.clock.now() {
            tokio::task::yield_now().await;
            continue;
        }
        tokio::select! {
            biased;
            () = driver.deadline_moved.notified() => {}
            () = driver.clock.nap_until(next) => jq.trim(),
        }
    }
}

/// Keeps one tokio-cron-scheduler job for each distinct set of times of day and zone.
///
/// A firing only asks for a look at the job's entries, and `policy` says whether each is due. So a firing counts
/// once and never early, and the deadline queue makes up one that is lost.
pub async fn serve_cron(Context { driver, tasks, .. }: &Context) {
    let mut scheduler = None;
    if let Some(Err(error)) = tasks.stopping.run_until_cancelled(keep_jobs(driver, &mut scheduler)).await {
        tracing::warn!("the cron scheduler failed ({error}); cron entries will run up to a second late");
    }
    if let Some(mut scheduler) = scheduler {
        scheduler.shutdown().await.ok();
    }
}

async fn keep_jobs(
    driver: &Arc<Driver>,
    scheduler: &mut Option<JobScheduler>,
) -> Result<(), JobSchedulerError> {
    let mut jobs = HashMap::new();
    loop {
        let wanted = driver.ask(Timetable::cron_schedules);
        if scheduler.is_none() && !wanted.is_empty() {
            scheduler.insert(JobScheduler::new().await?).start().await?;
        }
        if let Some(scheduler) = scheduler {
            let mut old = std::mem::take(&mut jobs);
            for schedule in wanted {
                let job = match old.remove(&schedule) {
                    Some(job) => job,
                    None => match cron_job(driver, schedule.clone()) {
                        // The scheduler lacks a few spellings, such as `/5`. They are left to the deadline queue.
                        Err(JobSchedulerError::ParseSchedule) => continue,
                        job => scheduler.add(job?).await?,
                    },
                };
                jobs.insert(schedule, job);
            }
            for job in old.into_values() {
                scheduler.remove(&job).await?;
            }
        }
        driver.crons_changed.notified().await;
    }
}

fn cron_job(driver: &Arc<Driver>, schedule: CronSchedule) -> Result<Job, JobSchedulerError> {
    let driver = Arc::downgrade(driver);
    Job::new_async_tz(schedule.0.clone(), schedule.1.clone(), move |_, _| {
        let (driver, schedule) = (driver.upgrade(), schedule.clone());
        Box::pin(async move {
            let Some(driver) = driver else { return };
            for cells in driver.ask(|timetable| timetable.on_cron(&schedule)).chunks(MAX_FIRED_AT_ONCE) {
                driver.send(Input::CronFired(cells));
                tokio::task::yield_now().await;
            }
        })
    })
}
