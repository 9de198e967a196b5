//! Redis goes away, hangs or forgets.

use std::time::Duration;

use http::Method;
use rustix::process::Signal;
use serde_json::json;

use super::harness::*;
use super::redis::Redis;
use crate::support::{Daemon, Project, Upstream, until};

const EVERY: Duration = Duration::from_millis(200);

fn polled(upstream: &Upstream) -> String {
    format!("[api.e]\nurl = '{}'\nevery = '{EVERY:?}'\njitter = 0", upstream.url)
}

async fn all_get_new_values(fleet: &[Daemon], upstream: &Upstream) {
    let so_far = upstream.count() as u64 + 3;
    for daemon in fleet {
        until("a new value is served", async || daemon.value("e").await["n"].as_u64() > Some(so_far)).await;
    }
}

async fn acts_as_one(fleet: &[Daemon], upstream: &Upstream) {
    link_becomes(fleet, "up").await;
    for (index, daemon) in fleet.iter().enumerate() {
        put_when_possible(daemon, "turn", json!(index)).await;
        all_hold(fleet, "turn", Some(json!(index))).await;
    }
    all_get_new_values(fleet, upstream).await;
    let (started, before) = (std::time::Instant::now(), upstream.count());
    upstream.count_reaches(before + 10).await;
    assert!(started.elapsed() >= EVERY * 7, "10 polls in {:?}", started.elapsed());
}

async fn link_metric(daemon: &Daemon) -> String {
    let metrics = daemon.get("/metrics").await.text();
    metrics.lines().find_map(|line| line.strip_prefix("freshd_fleet_link_up ")).unwrap().into()
}

async fn fleet_with_values(redis: &Redis, upstream: &Upstream) -> [Daemon; 3] {
    let fleet = three(redis, &polled(upstream)).await;
    put(&fleet[0], "plain", json!("kept")).await.expect(201);
    all_hold(&fleet, "plain", Some(json!("kept"))).await;
    fleet
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn while_redis_is_away_reads_and_polls_go_on_and_writes_get_503() {
    let (mut redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let fleet = fleet_with_values(&redis, &upstream).await;
    while_reading(&fleet.each_ref(), &["e", "plain"], async {
        redis.kill().await;
        link_becomes(&fleet, "down").await;
        assert!(link(&fleet[0]).await["error"].is_string());
        assert_eq!(link_metric(&fleet[0]).await, "0");
        let status = fleet[0].project.run(&["status"]).await;
        assert!(format!("{}{}", status.stdout, status.stderr).contains("Redis"), "{status:?}");
        for (method, path, body) in [
            (Method::PUT, "/v1/values/plain", json!("lost")),
            (Method::POST, "/v1/values", json!([{ "key": "plain", "value": "lost" }])),
            (Method::PATCH, "/v1/values/plain?ttl=1ms", json!(null)),
            (Method::DELETE, "/v1/values/plain", json!(null)),
            (Method::POST, "/v1/invalidate", json!({ "all": true })),
            (Method::PUT, "/v1/entries/new", json!({ "url": upstream.url })),
        ] {
            let refusal = fleet[1].send(method, path, &body).await.expect(503);
            assert!(refusal.text().contains("Redis"), "{path}: {refusal:?}");
        }
        all_get_new_values(&fleet, &upstream).await;

        redis.start().await;
        acts_as_one(&fleet, &upstream).await;
        assert_eq!(link_metric(&fleet[0]).await, "1");
        all_hold(&fleet, "plain", Some(json!("kept"))).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lease_that_ends_while_redis_is_away_is_released_on_its_return() {
    let (mut redis, (upstream, gate)) = (Redis::new().await, holding_upstream(1).await);
    let file = config(&redis.url(), &format!("[api.e]\nurl = '{}'", upstream.url));
    let daemon = Project::new(&file.replace("lease = 2", "lease = 300")).start().await;
    upstream.count_reaches(1).await;
    let leases =
        async |redis: &Redis| redis.cli(&["keys", "freshd:lease:*"]).await.split_whitespace().count();
    assert_eq!(leases(&redis).await, 1);

    redis.kill().await;
    gate.send_replace(true);
    daemon.value("e").await;
    redis.start().await;
    link_becomes([&daemon], "up").await;
    until("the lease is released", async || leases(&redis).await == 0).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_hangs_counts_as_away() {
    let (redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let fleet = fleet_with_values(&redis, &upstream).await;
    while_reading(&fleet.each_ref(), &["e", "plain"], async {
        redis.signal(Signal::STOP);
        put(&fleet[0], "unsure", json!(1)).await.expect(503);
        link_becomes(&fleet, "down").await;
        all_get_new_values(&fleet, &upstream).await;
        redis.signal(Signal::CONT);
        acts_as_one(&fleet, &upstream).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_lost_its_data_is_filled_again() {
    for restarted in [true, false] {
        let (mut redis, upstream) = (Redis::new().await, Upstream::counting().await);
        let (fleet, other) = (fleet_with_values(&redis, &upstream).await, Upstream::counting().await);
        fleet[0].send(Method::PUT, "/v1/entries/declared", &json!({ "url": other.url })).await.expect(201);
        all_hold(&fleet, "declared", Some(json!({ "n": 1 }))).await;
        while_reading(&fleet.each_ref(), &["e", "plain", "declared"], async {
            if restarted {
                redis.kill().await;
                redis.lose_data();
                redis.start().await;
            } else {
                redis.cli(&["flushall"]).await;
            }
            let newcomer = join(&redis, "").await;
            all_hold([&newcomer], "plain", Some(json!("kept"))).await;
            until("the entry is back", async || held(&newcomer, "declared").await.is_some()).await;
            acts_as_one(&fleet, &upstream).await;
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_daemon_that_missed_changes_catches_up() {
    let (redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let [writer, paused, stopped] = three(&redis, "").await;
    let entry = json!({ "url": upstream.url });
    put(&writer, "changed", json!("old")).await.expect(201);
    put(&writer, "taken", json!("old")).await.expect(201);
    writer.send(Method::PUT, "/v1/entries/removed", &entry).await.expect(201);
    all_hold([&paused, &stopped], "removed", Some(json!({ "n": 1 }))).await;

    let stopped = stopped.stop().await;
    paused.signal(Signal::STOP);
    for kind in ["pubsub", "normal"] {
        redis.cli(&["client", "kill", "type", kind]).await;
    }
    put_when_possible(&writer, "changed", json!("new")).await;
    writer.call(Method::DELETE, "/v1/values/taken").await.expect(200);
    writer.call(Method::DELETE, "/v1/entries/removed").await.expect(204);
    writer.send(Method::PUT, "/v1/entries/added", &entry).await.expect(201);
    paused.signal(Signal::CONT);

    let fleet = [paused, stopped.start().await, writer];
    all_hold(&fleet, "changed", Some(json!("new"))).await;
    all_hold(&fleet, "added", Some(json!({ "n": 2 }))).await;
    all_hold(&fleet, "taken", None).await;
    all_hold(&fleet, "removed", None).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_daemon_starts_without_redis_and_joins_when_it_comes() {
    let (mut redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let [first, second, known] = fleet_with_values(&redis, &upstream).await;
    let known = known.stop().await;
    redis.kill().await;
    let new = Project::new(&config(&redis.url(), &polled(&upstream)));
    let fleet = [known.start().await, new.start().await, first, second];
    fleet[0].ready().await;
    assert_eq!(fleet[0].value("plain").await, "kept");
    all_get_new_values(&fleet, &upstream).await;
    redis.start().await;
    acts_as_one(&fleet, &upstream).await;
    all_hold(&fleet, "plain", Some(json!("kept"))).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_old_failure_in_redis_does_not_take_a_newer_value() {
    let mut redis = Redis::new().await;
    let second_only = |request: &crate::support::Recorded| {
        if request.number == 2 { Ok("good") } else { Err(http::StatusCode::NOT_FOUND) }
    };
    let upstream = Upstream::answering(second_only).await;
    let daemon = join(&redis, &format!("[api.e]\nurl = '{}'\nmin_gap = 0", upstream.url)).await;
    daemon.failure("e").await;
    redis.kill().await;
    link_becomes([&daemon], "down").await;
    daemon.refresh("e").await.expect(200);
    redis.start().await;
    put_when_possible(&daemon, "probe", json!(1)).await;
    assert_eq!(held(&daemon, "e").await, Some(json!("good")));
}

#[tokio::test]
#[ignore = "needs redis-server and faketime"]
async fn rejoining_after_the_clock_was_set_back_lengthens_no_life() {
    use crate::servers::clocks::{set_offset, with_fake_clock};
    let (mut redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let file = config(&redis.url(), &format!("[api.e]\nurl = '{}'\nttl = '3s'", upstream.url));
    let daemon = with_fake_clock(&file).await.env("DONT_FAKE_MONOTONIC", "1").start().await;
    daemon.value("e").await;
    redis.kill().await;
    set_offset(&daemon.project, -600);
    link_becomes([&daemon], "down").await;
    redis.start().await;
    put_when_possible(&daemon, "probe", json!(1)).await;
    upstream.count_reaches(upstream.count() + 1).await;
}
