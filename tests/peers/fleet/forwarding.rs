//! Forwards share a host's rate and pauses with the fleet, and hear of its writes.

use std::time::{Duration, Instant};

use axum::Json;
use axum::response::IntoResponse;
use futures_util::future::join_all;
use http::{Method, StatusCode};

use super::harness::*;
use super::redis::Redis;
use crate::support::{Daemon, Reply, Upstream, until};

async fn get(daemon: &Daemon, rest: &str) -> Reply {
    daemon.call(Method::GET, &format!("/v1/forward/api{rest}")).await
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn forwards_share_a_rate_and_a_pause() {
    let upstream = Upstream::answering(|request| match request.path() {
        "/limited" => (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "3600")]).into_response(),
        _ => ().into_response(),
    });
    let (redis, upstream) = (Redis::new().await, upstream.await);
    let fleet =
        three(&redis, &format!("forward.api.url = '{}'\nhost.'127.0.0.1'.rate = '10/s'", upstream.url)).await;
    let started = Instant::now();
    join_all(fleet.iter().cycle().take(15).map(async |daemon| get(daemon, "/x").await.expect(200))).await;
    assert!(started.elapsed() >= Duration::from_millis(1300), "15 requests in {:?}", started.elapsed());

    get(&fleet[0], "/limited").await.expect(429);
    for daemon in &fleet {
        until("the pause is known", async || {
            get(daemon, "/x").await.header("freshd-error") == Some("rate_limited")
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_write_through_one_daemon_drops_what_the_others_have_cached() {
    let (redis, upstream) = (Redis::new().await, Upstream::answering(|request| Json(request.number)).await);
    let fleet =
        three(&redis, &format!("[forward.api]\nurl = '{}'\nallow = '* /**'\ncache.ttl = '1h'", upstream.url))
            .await;
    let untouched = get(&fleet[1], "/other").await.json();
    for _ in 0..2 {
        let before = join_all(fleet.iter().map(async |daemon| get(daemon, "/x").await.json())).await;
        fleet[0].call(Method::PUT, "/v1/forward/api/x").await.expect(200);
        for (daemon, before) in fleet.iter().zip(before) {
            until("it is fetched again", async || get(daemon, "/x").await.json() != before).await;
        }
    }
    assert_eq!(get(&fleet[1], "/other").await.json(), untouched);
    let [writer, ..] = fleet;
    get(&writer.restart().await, "/x").await.expect(200);
}
