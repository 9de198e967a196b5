//! The real engine on paused time, through bad luck. The timetable's invariants are checked after each input.
//!
//! `FRESHD_SEEDS=100..200 cargo test simulation` runs other seeds. With `FRESHD_SEED_SECONDS=180`, each simulation
//! goes on from its usual seeds for as many as fit in that time.

pub mod disk;
mod fleet;
mod lone;
pub mod process;
mod scenes;

use std::time::{Duration, Instant};

pub fn run_seeds(usual: &str, simulate: impl AsyncFn(u64)) {
    let seeds = std::env::var("FRESHD_SEEDS").unwrap_or_else(|_| usual.into());
    let (from, to) = seeds.split_once("..").unwrap();
    let (from, to): (u64, u64) = (from.parse().unwrap(), to.parse().unwrap());
    let limit = std::env::var("FRESHD_SEED_SECONDS").ok().map(|it| Duration::from_secs(it.parse().unwrap()));
    let (began, mut longest, mut seed) = (Instant::now(), Duration::ZERO, from);
    while seed < to || limit.is_some_and(|limit| began.elapsed() + longest <= limit) {
        println!("seed {seed}");
        let seed_began = Instant::now();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(simulate(seed));
        longest = longest.max(seed_began.elapsed());
        seed += 1;
    }
    println!("{} passed the seeds {from}..{seed}", std::any::type_name_of_val(&simulate));
}

#[test]
fn a_lone_daemon_keeps_its_promises_through_weeks_of_bad_luck() {
    run_seeds("0..3", lone::simulate);
}

#[test]
fn a_fleet_keeps_its_promises_and_agrees_once_faults_stop() {
    run_seeds("0..4", fleet::simulate);
}
