//! What holds through an outage of Redis, and after it.

use axum::Json;
use http::Method;
use serde_json::json;

use super::harness::*;
use super::redis::Redis;
use crate::support::{Upstream, until};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_refresh_during_an_outage_reaches_all_and_the_schedule_holds() {
    let (mut redis, source) = (Redis::new().await, Upstream::counting().await);
    let user = Upstream::answering(|request| Json(request.path().to_owned())).await;
    let entries = format!(
        "defaults.min_gap = 0\napi.a.url = '{}'\napi.user = {{ url = '{}/{{{{ api.a.n }}}}', every = '1h' }}",
        source.url, user.url
    );
    let fleet = three(&redis, &entries).await;
    all_hold(&fleet, "user", Some(json!("/1"))).await;
    redis.kill().await;
    link_becomes(&fleet, "down").await;
    fleet[0].refresh("a").await.expect(200);
    all_hold(&fleet[..1], "user", Some(json!("/2"))).await;
    redis.start().await;
    all_hold(&fleet, "a", Some(json!({ "n": 2 }))).await;
    all_hold(&fleet, "user", Some(json!("/2"))).await;
    leases_pass(1).await;
    assert_eq!((source.count(), user.count()), (2, 2));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn new_members_are_read_at_max_keys_while_redis_is_away() {
    let (mut redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let family = format!(
        "server.max_keys = 3\napi.f = {{ url = '{}/{{{{ args.id }}}}', args = ['id'] }}",
        upstream.url
    );
    let daemon = join(&redis, &family).await;
    put(&daemon, "plain?ttl=1h", json!(1)).await.expect(201);
    redis.kill().await;
    link_becomes([&daemon], "down").await;
    for n in 1..=5 {
        assert_eq!(daemon.value(&format!("f/{n}")).await, json!({ "n": n }));
    }
    assert_eq!(daemon.get("/v1/stats").await.json()["keys"], 3);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn what_was_removed_stays_gone_when_a_daemon_that_missed_it_refills_redis() {
    let (mut redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let (running, stopped) = (join(&redis, "").await, join(&redis, "").await);
    for key in ["taken", "invalidated", "shortened", "kept"] {
        put(&running, key, json!("old")).await.expect(201);
    }
    running.send(Method::PUT, "/v1/entries/undeclared", &json!({ "url": upstream.url })).await.expect(201);
    all_hold([&stopped], "undeclared", Some(json!({ "n": 1 }))).await;
    let stopped = stopped.stop().await;
    running.call(Method::DELETE, "/v1/values/taken").await.expect(200);
    running.send(Method::POST, "/v1/invalidate", &json!({ "prefix": "inv" })).await.expect(200);
    running.call(Method::PATCH, "/v1/values/shortened?ttl=1ms").await.expect(200);
    running.call(Method::DELETE, "/v1/entries/undeclared").await.expect(204);
    redis.kill().await;
    redis.lose_data();
    redis.start().await;

    let fleet = [stopped.start().await, running];
    until("a take is answered", async || {
        fleet[0].call(Method::DELETE, "/v1/values/never").await.status == 404
    })
    .await;
    put_when_possible(&fleet[1], "marker", json!(1)).await;
    fleet[0].call(Method::DELETE, "/v1/values/taken").await.expect(404);
    for key in ["taken", "invalidated", "shortened", "undeclared"] {
        all_hold(&fleet, key, None).await;
    }
    all_hold(&fleet, "kept", Some(json!("old"))).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_sliding_value_that_is_read_through_an_outage_lives() {
    let mut redis = Redis::new().await;
    let (reader, other) = (join(&redis, "").await, join(&redis, "").await);
    put(&reader, "session?ttl=4s&sliding", json!(1)).await.expect(201);
    all_hold([&other], "session", Some(json!(1))).await;
    while_reading(&[&reader], &["session"], async {
        redis.kill().await;
        until("it has expired where nobody reads it", async || {
            other.get("/v1/entries/session").await.status == 404
        })
        .await;
        redis.start().await;
        all_hold([&other], "session", Some(json!(1))).await;
        put_when_possible(&reader, "marker", json!(1)).await;
        assert_eq!(reader.value("session").await, 1);
    })
    .await;
}
