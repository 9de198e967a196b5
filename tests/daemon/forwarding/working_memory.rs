//! `max_working_memory`, as the callers of a forward meet it.

use axum::Json;
use futures_util::future::join_all;
use http::Method;
use serde_json::json;

use crate::support::slow_caller::{SlowCaller, working_memory, working_memory_is_free};
use crate::support::{Daemon, Project, Reply, Upstream, until};

/// More than the buffers of a socket take.
const LARGE: usize = 6 << 20;

async fn daemon(upstream: &Upstream, forward: &str, max_working_memory: &str) -> Daemon {
    let server = format!("server.max_working_memory = '{max_working_memory}'");
    Project::new(&format!("{server}\n[forward.f]\nurl = '{}'\n{forward}", upstream.url)).start().await
}

#[tokio::test]
async fn a_cached_reply_counts_once_and_only_when_slow_callers_outlast_its_place_in_the_cache() {
    let upstream =
        Upstream::answering(|request| vec![b'x'; if request.path() == "/large" { LARGE } else { 1 }]).await;
    let daemon = daemon(&upstream, "cache = { ttl = '1h', max_members = 1 }", "256MiB").await;
    let callers = join_all((0..4).map(|_| SlowCaller::asking(&daemon, "/v1/forward/f/large"))).await;
    working_memory_is_free(&daemon).await;
    daemon.call(Method::GET, "/v1/forward/f/other").await.expect(200);
    assert_eq!(working_memory(&daemon, "bytes").await, LARGE);
    for caller in callers {
        assert_eq!(caller.rest().await.len(), LARGE);
    }
    working_memory_is_free(&daemon).await;
}

#[tokio::test]
async fn with_no_room_a_reply_is_streamed_then_reads_are_refused_and_a_write_is_still_answered() {
    let upstream = Upstream::answering(|request| {
        (
            [("cache-control", if request.path() == "/private" { "no-store" } else { "public" })],
            vec![b'x'; 2 * LARGE],
        )
    })
    .await;
    let daemon = daemon(&upstream, "allow = '* /**'\ncache = { ttl = '1h' }", "4MiB").await;
    let mut stalled = vec![SlowCaller::asking(&daemon, "/v1/forward/f/private").await.expect(200)];
    for path in ["a", "b"] {
        stalled.push(SlowCaller::asking(&daemon, &format!("/v1/forward/f/{path}")).await.expect(200));
    }
    assert!(working_memory(&daemon, "bytes").await <= 4 << 20);
    let refusal = daemon.call(Method::GET, "/v1/forward/f/c").await.expect(503);
    assert!(refusal.header("retry-after").is_some() && refusal.text().contains("max_working_memory"));
    let requests = upstream.count();
    let upload = daemon.admin(Method::POST, "/v1/forward/f/c").body(vec![0; 500_000]).send().await;
    assert!(upload.is_err() || upload.unwrap().status() == 503);
    assert_eq!(upstream.count(), requests);
    assert_eq!(
        Reply::to(daemon.admin(Method::POST, "/v1/forward/f/c")).await.expect(200).body.len(),
        2 * LARGE
    );
    drop(stalled);
    working_memory_is_free(&daemon).await;
}

#[tokio::test]
async fn callers_of_a_cached_reply_with_links_share_one_copy() {
    let upstream = Upstream::answering(|request| {
        Json(json!([format!("http://{}/next", request.header("host").unwrap()), "x".repeat(LARGE)]))
    })
    .await;
    let daemon = daemon(&upstream, "rewrite_links = true\ncache = { ttl = '1h' }", "256MiB").await;
    let callers = join_all((0..4).map(|_| SlowCaller::asking(&daemon, "/v1/forward/f/list"))).await;
    until("one copy is held", async || {
        (LARGE..LARGE + 100).contains(&working_memory(&daemon, "bytes").await)
    })
    .await;
    for caller in callers {
        assert!(caller.rest().await.starts_with(br#"["http://localhost/v1/forward/f/next""#));
    }
    working_memory_is_free(&daemon).await;
}
