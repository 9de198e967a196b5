//! Forwards share a host's rate and pauses with the fleet, and hear of its writes.

use std::time::{Duration, Instant};

use axum::Json;
use axum::response::IntoResponse;
use futures_util::future::join_all;
use http::{Method, StatusCode};
use serde_json::json;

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

#[tokio::test]
#[ignore = "needs redis-server"]
async fn another_account_or_an_invalidation_of_all_keys_empties_every_daemon_s_cache() {
    let upstream = Upstream::answering(|request| match request.path() {
        "/token" => Json(json!({ "access_token": request.form()["refresh_token"], "expires_in": 3600 })),
        _ => Json(
            json!({ "account": request.header("authorization").map(|it| &it[7..]), "number": request.number }),
        ),
    });
    let (redis, upstream, seed) =
        (Redis::new().await, upstream.await, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&seed, "one").unwrap();
    let config = format!(
        "[forward.api]\nurl = '{0}'\nbearer = '{{{{ api.token }}}}'\ncache.ttl = '1h'\n\
         [api.token]\nurl = '{0}/token'\nmin_gap = 0\n\
         oauth2 = {{ client_id = 'id', refresh_token = '{{{{ file(\"{1}\") }}}}' }}",
        upstream.url,
        seed.path().display()
    );
    let fleet = three(&redis, &config).await;
    for daemon in &fleet {
        assert_eq!(get(daemon, "/me").await.json()["account"], "one");
    }
    std::fs::write(&seed, "two").unwrap();
    fleet[0].refresh("token").await.expect(200);
    for daemon in &fleet {
        daemon.value_becomes("token", &"two".into()).await;
        assert_eq!(get(daemon, "/me").await.json()["account"], "two");
    }
    let before = upstream.count();
    fleet[0].project.run(&["invalidate", "--all"]).await.success();
    for daemon in &fleet {
        until("it is fetched again", async || {
            get(daemon, "/me").await.json()["number"].as_u64() > Some(before as u64)
        })
        .await;
    }
}
