use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::FutureExt;
use futures_util::future::join_all;
use proptest::prelude::*;
use tokio::time::{sleep, timeout};

use super::*;
use crate::common::testing::seeded;

const MIB: usize = 1 << 20;

/// Processing and callers are sure of 8 MiB each, and 11 MiB are common.
fn budget() -> Budget {
    Budget::new(32 << 20)
}

fn granted_at_once(budget: &Budget, share: Share, mebibytes: usize) -> Option<Permit> {
    let mut permit = budget.permit(share);
    permit.reserve(share, mebibytes * MIB).now_or_never().map(|()| permit)
}

fn caller(budget: &Budget, mebibytes: usize) -> Result<Permit, Exhausted> {
    let mut permit = budget.permit(Share::Callers);
    permit.try_reserve(mebibytes * MIB).map(|()| permit)
}

fn is_granted(request: &mut Pin<&mut impl Future<Output = ()>>) -> bool {
    request.now_or_never().is_some()
}

#[test]
fn refreshes_wait_in_turn_and_a_small_one_does_not_overtake_a_large_one() {
    let budget = budget();
    let running = granted_at_once(&budget, Share::Processing, 15).unwrap();
    let [mut large, mut small] = [(); 2].map(|()| budget.permit(Share::Processing));
    let mut large = pin!(large.reserve(Share::Processing, 10 * MIB));
    let mut small = pin!(small.reserve(Share::Processing, MIB));
    assert!(!is_granted(&mut large) && !is_granted(&mut small));
    assert_eq!((budget.usage().bytes, budget.usage().waiting), (15 * MIB, 2));
    drop(running);
    assert!(is_granted(&mut large) && is_granted(&mut small));
}

#[test]
fn a_job_larger_than_the_budget_runs_alone_and_leaves_tokens_and_callers_their_parts() {
    let budget = budget();
    let huge = granted_at_once(&budget, Share::Processing, 100).unwrap();
    assert!(granted_at_once(&budget, Share::Processing, 1).is_none());
    let token = granted_at_once(&budget, Share::Tokens, 1).unwrap();
    let callers = [caller(&budget, 4).unwrap(), caller(&budget, 4).unwrap()];
    assert!(caller(&budget, 1).is_err());
    drop((huge, token, callers));
    assert_eq!((budget.usage().bytes, budget.usage().waiting), (0, 0));
}

#[test]
fn callers_are_refused_at_once_and_cannot_stop_refreshes() {
    let budget = budget();
    let _stalled = [caller(&budget, 10).unwrap(), caller(&budget, 9).unwrap()];
    assert_eq!(budget.pressure_on_callers(0), Pressure::None);
    let refusal = caller(&budget, 1).err().unwrap();
    assert!(refusal.to_string().contains("`max_working_memory` of 32 MiB"), "{refusal}");
    assert_eq!(budget.pressure_on_callers(0), Pressure::Shortage);
    assert!(budget.admit(vec![0; UNCOUNTED].into()).is_ok());
    let refreshes = [(); 2].map(|()| granted_at_once(&budget, Share::Processing, 4));
    assert!(refreshes.iter().all(Option::is_some));

    let mut replaced_value = budget.permit(Share::Callers);
    replaced_value.count(MIB);
    assert_eq!(budget.pressure_on_callers(1), Pressure::Overdrawn);
}

#[test]
fn bytes_are_counted_until_their_last_clone_is_dropped() {
    let budget = budget();
    let first = budget.admit(vec![0; MIB].into()).unwrap();
    let second = first.slice(..1);
    drop(first);
    assert_eq!(budget.usage().bytes, MIB);
    drop(second);
    assert_eq!(budget.usage().bytes, 0);
}

#[test]
fn a_higher_limit_lets_those_in_who_wait() {
    let budget = budget();
    let _running = granted_at_once(&budget, Share::Processing, 15).unwrap();
    let mut next = budget.permit(Share::Processing);
    let mut next = pin!(next.reserve(Share::Processing, 15 * MIB));
    assert!(!is_granted(&mut next));
    budget.set_limit(64 << 20);
    assert!(is_granted(&mut next));
}

/// When it starts, how large it grows in each step, and when it is given up.
type Job = (u64, Vec<usize>, Option<u64>);

/// Each job is a walk over pages: it downloads and processes a page, and then retains it.
async fn run_walks(jobs: Vec<Job>) -> (usize, Usage) {
    let (budget, peak) = (budget(), AtomicUsize::new(0));
    let work = async |permit: &mut Permit, share, bytes| {
        permit.reserve(share, bytes).await;
        peak.fetch_max(budget.usage().bytes, Relaxed);
        sleep(Duration::from_millis(3)).await;
    };
    let walk = async |pages: &[usize]| {
        let (mut retained, mut size) = (budget.permit(Share::Retained), 0);
        for page in pages {
            let mut reply = budget.permit(Share::Downloads);
            work(&mut reply, Share::Downloads, page * MIB / 2).await;
            work(&mut reply, Share::Downloads, page * MIB).await;
            work(&mut reply, Share::Processing, 4 * page * MIB).await;
            drop(reply);
            size += page * MIB;
            work(&mut retained, Share::Retained, size).await;
        }
    };
    let all = join_all(jobs.iter().map(async |(start, pages, given_up_after)| {
        sleep(Duration::from_millis(*start)).await;
        let limit = given_up_after.map_or(Duration::MAX, Duration::from_millis);
        timeout(limit, walk(pages)).await.ok();
    }));
    timeout(Duration::from_secs(3600), all).await.expect("the jobs are deadlocked");
    assert!(budget.0.ledger.lock().accounts.iter().all(|account| account.working == 0));
    (peak.load(Relaxed), budget.usage())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..seeded() })]

    #[test]
    fn jobs_that_grow_and_give_up_never_deadlock_and_give_everything_back(
        jobs in prop::collection::vec(
            (0..30u64, prop::collection::vec(1..6usize, 1..5), prop::option::weighted(0.2, 0..200u64)),
            1..40,
        ),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        let (peak, at_end) = runtime.unwrap().block_on(run_walks(jobs));
        prop_assert_eq!((at_end.bytes, at_end.waiting), (0, 0));
        // At worst each share has one job running alone, of at most 5, 20 and 20 MiB.
        prop_assert!(peak <= (32 + 5 + 20 + 20) * MIB, "{} MiB", peak / MIB);
    }
}
