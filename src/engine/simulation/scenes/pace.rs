//! `pace`, and what else keeps requests under a quota.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{DAY, EPOCH, HOUR, Request, Response, Scene, json};
use crate::engine::simulation::run_seeds;

/// An upstream's count of the points that are spent in each window.
#[derive(Clone)]
struct Quota {
    size: u64,
    window: u64,
    /// When another program spends a point.
    others: Vec<f64>,
    ledger: Arc<Mutex<Ledger>>,
}

#[derive(Default)]
struct Ledger {
    /// When each of our requests was served, and what it cost.
    spent: Vec<(f64, u64)>,
    refused: usize,
}

impl Quota {
    fn new(size: u64, window: u64) -> Self {
        Self { size, window, others: Vec::new(), ledger: Arc::default() }
    }

    /// Another program takes `count` at random in each of the first three windows.
    fn shared(self, count: u64, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let others =
            (0..3 * count).map(|at| ((at / count) as f64 + random.random::<f64>()) * self.window as f64);
        Self { others: others.collect(), ..self }
    }

    fn spent_by_us(&self, window: u64) -> u64 {
        let ledger = self.ledger.lock();
        ledger.spent.iter().filter(|(at, _)| *at as u64 / self.window == window).map(|(_, cost)| cost).sum()
    }

    fn answer(&self, request: &Request, cost: u64) -> Response {
        let window = request.at as u64 / self.window;
        let by_others =
            self.others.iter().filter(|&&at| at <= request.at && at as u64 / self.window == window);
        let left = self.size.saturating_sub(self.spent_by_us(window) + by_others.count() as u64);
        let (mut ledger, is_refused) = (self.ledger.lock(), left < cost.max(1));
        ledger.refused += usize::from(is_refused);
        ledger.spent.extend((!is_refused).then_some((request.at, cost)));
        json(1)
            .status(if is_refused { 429 } else { 200 })
            .header("x-ratelimit-limit", self.size)
            .header("x-ratelimit-remaining", left.saturating_sub(cost))
            .header("x-ratelimit-reset", EPOCH + (window + 1) * self.window)
    }

    fn script(&self, cost: u64) -> impl FnMut(&Request) -> Response + use<> {
        let quota = self.clone();
        move |request| quota.answer(request, cost)
    }

    /// No request was refused, and each of the first `windows` had at least 90% of `free` spent, and no more than that.
    #[track_caller]
    fn assert_lasted(&self, windows: u64, free: u64) {
        let spent: Vec<_> = (0..windows).map(|window| self.spent_by_us(window)).collect();
        assert_eq!(self.ledger.lock().refused, 0, "{spent:?}");
        assert!(spent.iter().all(|spent| (free * 9..=free * 10).contains(&(spent * 10))), "{spent:?}");
    }
}

fn longest(gaps: Vec<f64>) -> f64 {
    gaps.into_iter().fold(0.0, f64::max)
}

#[test]
fn a_daily_quota_that_another_program_shares_lasts_the_day() {
    run_seeds("0..6", async |seed| {
        let (pace, free) = [("true", 70), ("{ reserve = '10%' }", 60)][seed as usize % 2];
        let config = format!("host.a.pace = {pace}\n[api.a]\nurl = 'http://a/'\nevery = '86400ms'");
        let quota = Quota::new(100, DAY).shared(30, seed);
        let mut scene = Scene::start(1, seed, &config, quota.script(1)).await;
        scene.until(DAY + 5 * HOUR).await;
        scene.restart().await;
        scene.until(3 * DAY).await;
        let spent = [0, 1, 2].map(|day| quota.spent_by_us(day));
        let gap = longest(scene.gaps("/")) / (DAY / free) as f64;
        println!("{spent:?} of {free} spent, and the longest gap is {gap:.2} times the even one");
        assert!(quota.ledger.lock().refused == 0 && gap <= 2.0);
        assert!(spent.iter().all(|spent| spent * 10 >= free * 9));
    });
}

#[tokio::test(start_paused = true)]
async fn entries_are_slowed_in_proportion_alone_and_in_a_fleet() {
    let config = "host.a.pace = { reserve = 20 }
        [api]
        quick = { url = 'http://a/quick', every = 1 }
        slow = { url = 'http://a/slow', every = 3 }
        elsewhere = { url = 'http://b/elsewhere', every = 30, jitter = 0 }";
    for daemons in [1, 3] {
        let quota = Quota::new(120, 600);
        let mut limited = quota.script(1);
        let script =
            move |request: &Request| if request.path == "/elsewhere" { json(1) } else { limited(request) };
        let scene = Scene::start(daemons, 0, config, script).await;
        scene.until(900).await;
        let pace = scene.status("quick").pace.unwrap();
        assert!((7.0..9.0).contains(&pace.gap_seconds) && (65..75).contains(&pace.remaining), "{pace:?}");
        scene.until(1200).await;
        quota.assert_lasted(2, 100);
        let ratio = scene.times("/quick").len() as f64 / scene.times("/slow").len() as f64;
        assert!((2.7..3.3).contains(&ratio), "{ratio}");
        assert!(longest(scene.gaps("/elsewhere")) < 31.0);
    }
}

#[tokio::test(start_paused = true)]
async fn free_requests_keep_the_schedule_and_costly_ones_slow_it() {
    let config = "host.a.pace = true\n[api.a]\nurl = 'http://a/'\nevery = 10\njitter = 0";
    for (size, cost) in [(100, 0), (5000, 1)] {
        let scene = Scene::lone(config, Quota::new(size, HOUR).script(cost)).await;
        scene.until(HOUR + 100).await;
        assert!(scene.gaps("/").iter().all(|gap| (gap - 10.0).abs() < 0.01), "{:?}", scene.gaps("/"));
    }
    let quota = Quota::new(5000, HOUR);
    Scene::lone(config, quota.script(50)).await.until(2 * HOUR).await;
    quota.assert_lasted(2, 5000);
}

#[tokio::test(start_paused = true)]
async fn cron_next_refresh_and_active_hours_are_paced_too() {
    for timing in
        ["cron = '* * * * *'", "next_refresh = '60'", "every = 60\nactive = '10:00-18:00'\ntimezone = 'UTC'"]
    {
        let quota = Quota::new(100, DAY);
        let config = format!("host.a.pace = true\n[api.a]\nurl = 'http://a/'\n{timing}");
        let scene = Scene::lone(&config, quota.script(1)).await;
        scene.until(2 * DAY).await;
        quota.assert_lasted(2, 100);
        assert!(scene.gaps("/").iter().filter(|&&gap| gap > 1800.0).count() <= 2, "{timing}");
        scene.engine().stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn only_tokens_and_refreshes_use_the_reserve() {
    let config = "host.a.pace = { reserve = '50%' }
        [api]
        lazy = { url = 'http://a/lazy', mode = 'on_read', ttl = 1 }
        token = { url = 'http://a/token', secret = true, every = 1000, jitter = 0 }";
    let mut scene = Scene::lone(config, Quota::new(20, HOUR).script(1)).await;
    while scene.read("lazy").await.is_ok() {
        scene.until(scene.now() + 2).await;
    }
    assert_eq!(scene.times("/").len(), 10);
    assert!(scene.read("lazy").await.unwrap_err().to_string().contains("reserve"));
    scene.engine().refresh("lazy", false).await.unwrap();
    scene.until(2500).await;
    assert_eq!((scene.times("/lazy").len(), scene.times("/token")), (10, vec![0, 1000, 2000]));
    scene.reload(&config.replace("{ reserve = '50%' }", "false")).await;
    scene.read("lazy").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_spent_quota_in_a_cached_reply_pauses_only_for_what_is_left_of_its_time() {
    for (age, second_request) in [(500, 10), (100, 200)] {
        let script = move |_: &Request| json(1).header("age", age).header("ratelimit", "\"a\";r=0;t=300");
        let scene = Scene::lone("[api.a]\nurl = 'http://a/'\nevery = 10\njitter = 0", script).await;
        scene.until(250).await;
        assert_eq!(scene.times("/")[1], second_request);
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_holds_across_restarts() {
    let config = "host.a = { rate = '100/d', burst = 2 }\n[api.a]\nurl = 'http://a/'\nevery = 1";
    let mut scene = Scene::lone(config, |_| json(1)).await;
    for minute in 1..=30 {
        scene.until(minute * 60).await;
        scene.restart().await;
    }
    assert_eq!(scene.times("/")[2..], [881, 1762]);
    scene.reload(&config.replace("100/d", "1/s")).await;
    scene.restart().await;
    scene.until(1810).await;
    assert!(scene.times("/").len() > 10);
}

#[tokio::test(start_paused = true)]
async fn a_list_and_a_plain_entry_each_count_for_their_own_requests() {
    for (pace, free) in [("true", 30), ("{ reserve = '20%' }", 24)] {
        for seed in 0..4 {
            let config = format!(
                "host.a.pace = {pace}
                [api]
                list = {{ url = 'http://a/item/{{{{ item }}}}', for_each = [1, 2, 3, 4, 5, 6, 7, 8], every = 1 }}
                plain = {{ url = 'http://a/plain', every = 1 }}"
            );
            let quota = Quota::new(30, 15);
            let scene = Scene::start(1, seed, &config, quota.script(1)).await;
            scene.until(300).await;
            let spent: Vec<_> = (0..20).map(|window| quota.spent_by_us(window)).collect();
            println!("{spent:?} of {free} spent");
            assert!(quota.ledger.lock().refused == 0 && spent.iter().all(|&spent| spent <= free));
            assert!(spent.iter().sum::<u64>() >= 20 * (free - 8) && scene.times("/item/8").len() >= 30);
            scene.engine().stop().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_costly_request_is_not_sent_on_the_strength_of_cheap_ones() {
    let config = "host.a.pace = true
        [api]
        cheap = { url = 'http://a/cheap', every = 1 }
        costly = { url = 'http://a/costly', every = 5 }";
    let quota = Quota::new(100, 60);
    let upstream = quota.clone();
    let scene =
        Scene::lone(config, move |it| upstream.answer(it, if it.path == "/costly" { 20 } else { 1 })).await;
    scene.until(1200).await;
    assert_eq!(quota.ledger.lock().refused, 0);
    assert!(scene.times("/costly").len() >= 40, "{:?}", scene.times("/costly"));
}

#[tokio::test(start_paused = true)]
async fn new_members_leave_the_reserve() {
    let config = "host.a.pace = { reserve = '50%' }
        [api.family]\nurl = 'http://a/{{ args.x }}'\nargs = ['x']\nttl = '1h'";
    let mut scene = Scene::lone(config, Quota::new(10, 30).script(1)).await;
    for member in 0..10 {
        assert_eq!(scene.read(&format!("family/{member}")).await.is_ok(), member < 5, "{member}");
    }
    scene.restart().await;
    assert!(scene.read("family/new").await.unwrap_err().to_string().contains("reserve"));
    assert_eq!(scene.times("/").len(), 5);
    scene.until(32).await;
    scene.read("family/new").await.unwrap();
}
