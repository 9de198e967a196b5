//! Three daemons on a model of Redis, through minutes of faults and then a calm.

mod checks;
mod clients;
mod daemon;
mod drills;
mod faults;
mod history;
mod run;
mod world;

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

use run::Run;

const STORM: Duration = Duration::from_secs(180);

pub async fn simulate(seed: u64) {
    let mut run = Run::start(seed);
    run.check_start().await;
    let end = run.world.now() + STORM;
    while run.world.now() < end {
        // Some steps are short, so that things happen in the middle of fetches and commits.
        let longest = *[10, 60, 500, 6000].choose(&mut run.random).unwrap();
        sleep(Duration::from_millis(run.random.random_range(0..longest))).await;
        if run.random.random_bool(0.4) {
            run.cause_fault().await;
        } else {
            run.act_as_client();
        }
        run.check_what_is_served();
    }
    run.end_faults();
    run.check_calm().await;
    run.run_drills().await;
    run.daemons.iter_mut().for_each(|daemon| daemon.kill(&run.redis));
}
