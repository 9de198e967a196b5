//! The real engine on paused time, through bad luck. The timetable's invariants are checked after each input.
//!
//! `FRESHD_SEEDS=100..200 cargo test simulation` runs other seeds.

mod disk;
mod fleet;
mod lone;
mod process;

fn run_seeds(usual: &str, simulate: impl AsyncFn(u64)) {
    let seeds = std::env::var("FRESHD_SEEDS").unwrap_or_else(|_| usual.into());
    let (from, to) = seeds.split_once("..").unwrap();
    for seed in from.parse().unwrap()..to.parse().unwrap() {
        println!("seed {seed}");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(simulate(seed));
    }
}

#[test]
fn a_lone_daemon_keeps_its_promises_through_weeks_of_bad_luck() {
    run_seeds("0..2", lone::simulate);
}

#[test]
fn a_fleet_keeps_its_promises_and_agrees_once_faults_stop() {
    run_seeds("0..4", fleet::simulate);
}
