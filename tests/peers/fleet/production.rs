//! A Redis with a generated password, a memory limit or another role than it had.

use http::Method;
use rustix::process::Signal;
use serde_json::json;

use super::harness::*;
use super::provider::Provider;
use super::redis::Redis;
use crate::support::{Project, Upstream, free_port, until};

async fn calls(redis: &Redis, command: &str, field: &str) -> u32 {
    let stats = redis.cli(&["info", "commandstats"]).await;
    let line = stats.lines().find_map(|line| line.strip_prefix(&format!("cmdstat_{command}:")));
    let count = line.unwrap_or_default().split(',').find_map(|pair| pair.strip_prefix(&format!("{field}=")));
    count.map_or(0, |count| count.parse().unwrap())
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_password_works_as_it_was_generated_and_percent_encoded() {
    let redis = Redis::with(Project::empty(), "requirepass 12/a+b?c@d==").await;
    let url = format!("redis://:{{{{ env.PASSWORD }}}}@127.0.0.1:{}", redis.port);
    for password in ["12/a+b?c@d==", "12%2Fa%2Bb%3Fc%40d%3D%3D"] {
        link_becomes([&Project::new(&config(&url, "")).env("PASSWORD", password).start().await], "up").await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_full_redis_is_reported_once_and_can_be_emptied() {
    let (redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let entry = format!("[api.e]\nurl = '{}'\nmin_gap = 0", upstream.url);
    let daemon = join(&redis, &entry).await;
    for number in 0..12 {
        put(&daemon, &format!("big/{number}"), json!("x".repeat(500_000))).await.expect(201);
    }
    redis.cli(&["config", "set", "maxmemory", "4mb"]).await;
    link_complains(&daemon, "maxmemory").await;
    let latecomer = Project::new(&config(&redis.url(), &entry)).start().await;
    assert!(held(&latecomer, "big/0").await.is_some());

    let scans = calls(&redis, "scan", "calls").await;
    assert!(put(&daemon, "k", json!(1)).await.expect(503).text().contains("maxmemory"));
    daemon.refresh("e").await.expect(200);
    leases_pass(2).await;
    assert_eq!(calls(&redis, "scan", "calls").await, scans);
    assert!(daemon.project.run(&["status"]).await.stdout.contains("maxmemory"));
    assert_eq!(daemon.log().matches("Redis").count(), 1, "{}", daemon.log());

    daemon.call(Method::DELETE, "/v1/values/big/0").await.expect(200);
    all_hold([&latecomer], "big/0", None).await;
    latecomer.project.run(&["invalidate", "--prefix", "big/"]).await.success();
    all_hold([&daemon], "big/1", None).await;
    link_becomes([&daemon, &latecomer], "up").await;
    put(&daemon, "k", json!(1)).await.expect(201);
    all_hold([&latecomer], "e", held(&daemon, "e").await).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_read_only_replica_is_reported_once_and_asked_ever_less_often() {
    let redis = Redis::new().await;
    let daemon = join(&redis, "").await;
    redis.cli(&["replicaof", "127.0.0.1", &free_port().to_string()]).await;
    link_complains(&daemon, "read-only replica").await;
    redis.cli(&["config", "resetstat"]).await;
    let began = tokio::time::Instant::now();
    leases_pass(2).await;
    let joins = calls(&redis, "evalsha", "calls").await;
    assert!(u64::from(joins) <= 4 + began.elapsed().as_secs() / 4, "{joins}");
    assert_eq!(calls(&redis, "scan", "calls").await, 0);
    assert_eq!(daemon.log().matches("Redis").count(), 1, "{}", daemon.log());

    redis.cli(&["replicaof", "no", "one"]).await;
    put_when_possible(&daemon, "k", json!(1)).await;
    until("the log says so", async || daemon.log().contains("Redis is back")).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_daemon_that_is_behind_catches_up_after_the_log_is_evicted() {
    let redis = Redis::new().await;
    let (writer, behind) = (join(&redis, "").await, join(&redis, "").await);
    for (round, is_written_again) in [(1, false), (2, true)] {
        put_when_possible(&writer, "gone", json!(0)).await;
        all_hold([&behind], "gone", Some(json!(0))).await;
        behind.signal(Signal::STOP);
        put_when_possible(&writer, "k", json!(round)).await;
        writer.call(Method::DELETE, "/v1/values/gone").await.expect(200);
        redis.cli(&["del", "freshd:log"]).await;
        if is_written_again {
            put_when_possible(&writer, "other", json!(0)).await;
        }
        behind.signal(Signal::CONT);
        all_hold([&behind], "k", Some(json!(round))).await;
        all_hold([&behind], "gone", None).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn unsafe_settings_are_warned_of_at_the_start() {
    for setting in ["maxmemory-policy allkeys-lru", "appendonly no", "appendfsync everysec"] {
        let redis = Redis::with(Project::empty(), setting).await;
        let log = join(&redis, "").await.log();
        assert!(log.contains(setting) && log.matches("WARN").count() == 1, "{log}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_evicted_refresh_token_is_put_back_before_a_newcomer_sends_the_spent_one() {
    let (redis, provider) = (Redis::new().await, Provider::start().await);
    let holder = join(&redis, &provider.entry()).await;
    rotate(&holder).await;
    for key in redis.cli(&["keys", "freshd:record:*"]).await.lines() {
        redis.cli(&["del", key]).await;
    }
    rotate(&join(&redis, &provider.entry()).await).await;
    provider.saw_no_token_twice();
}
