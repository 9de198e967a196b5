//! `max_working_memory`, as callers meet it.

use axum::response::IntoResponse;
use base64::Engine;
use futures_util::future::join_all;
use http::Method;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::calls::*;
use super::subscription::Subscription;
use crate::support::slow_caller::{SlowCaller, working_memory, working_memory_is_free};
use crate::support::{Daemon, Reply, Upstream, until};

/// More than the buffers of a socket take.
const LARGE: usize = 6 << 20;

/// A JSON string of `size` times the digit.
async fn put_large(daemon: &Daemon, key: &str, digit: usize, size: usize) -> Reply {
    let body = format!("\"{}\"", digit.to_string().repeat(size));
    Reply::to(daemon.admin(Method::PUT, &format!("/v1/values/{key}")).body(body)).await
}

#[track_caller]
fn expect_refusal(reply: Reply) {
    assert_eq!(reply.header("retry-after"), Some("1"));
    let detail = problem(reply, 503)["detail"].to_string();
    assert!(detail.contains("max_working_memory"), "{detail}");
}

#[tokio::test]
async fn the_limit_is_shown_and_follows_a_reload() {
    let daemon = empty_daemon().await;
    let unused = json!({ "bytes": 0, "limit": 256 << 20, "waiting": 0, "refusals": 0 });
    assert_eq!(stats(&daemon).await["working_memory"], unused);
    daemon.project.write("apis.toml", "server.max_working_memory = '1MiB'");
    daemon.call(Method::POST, "/v1/reload").await.expect(200);
    let metrics = daemon.get("/metrics").await.text();
    assert!(metrics.contains("\nfreshd_working_memory_limit_bytes 1048576\n"), "{metrics}");
    assert!(metrics.contains("\nfreshd_working_memory_bytes 0\n"), "{metrics}");

    // Each of these needs more than the whole budget.
    put_large(&daemon, "k", 1, 2 << 20).await.expect(201);
    working_memory_is_free(&daemon).await;
    assert_eq!(daemon.get("/v1/values/k?raw").await.expect(200).body.len(), 2 << 20);
}

#[tokio::test]
async fn a_large_listing_has_every_kind_of_value_whole() {
    let text = "é\n\"😀€".repeat(30_000);
    let bytes: Vec<u8> = (0..200_001u32).map(|index| (index % 251) as u8).collect();
    let replies = (text.clone(), bytes.clone());
    let upstream = Upstream::answering(move |request| match request.path() {
        "/text" => replies.0.clone().into_response(),
        _ => replies.1.clone().into_response(),
    })
    .await;
    let entry = |name, format| format!("api.{name} = {{ url = '{}/{name}', {format} }}\n", upstream.url);
    let config = entry("text", "format = 'text'")
        + &entry("bytes", "format = 'bytes'")
        + &entry("hidden", "secret = true");
    let daemon = ready_daemon(&config).await;
    let mut expected =
        json!({ "text": text, "bytes": base64::engine::general_purpose::STANDARD.encode(bytes) });
    let batch: Value =
        (0..3000).map(|n| json!({ "key": format!("k\"{n}"), "value": [n, "x".repeat(99)] })).collect();
    daemon.send(Method::POST, "/v1/values", &batch).await.expect(200);
    for item in batch.as_array().unwrap() {
        expected[item["key"].as_str().unwrap()] = item["value"].clone();
    }

    let listing = daemon.get("/v1/values?prefix=&keys=absent,text").await.expect(200).json();
    assert!(listing["values"] == expected);
    let errors =
        listing["errors"].as_object().unwrap().iter().map(|(key, problem)| (&**key, &problem["status"]));
    assert_eq!(errors.collect::<Vec<_>>(), [("absent", &json!(404)), ("hidden", &json!(401))]);
    assert!(daemon.get("/v1/values?key=absent").await.header("content-length").is_some());
    working_memory_is_free(&daemon).await;
}

#[tokio::test]
async fn listings_that_nobody_reads_hold_little_and_give_way_to_other_callers() {
    let daemon = ready_daemon("server.max_working_memory = '4MiB'").await;
    put_large(&daemon, "k", 1, LARGE).await.expect(201);
    working_memory_is_free(&daemon).await;
    let mut stalled = Vec::new();
    for expected in [200, 200, 200, 503] {
        stalled.push(SlowCaller::asking(&daemon, "/v1/values?prefix=").await.expect(expected));
    }
    assert!(working_memory(&daemon, "bytes").await <= 4 << 20);
    expect_refusal(daemon.get("/v1/values?prefix=").await);
    expect_refusal(put_large(&daemon, "other", 2, LARGE).await);
    assert_eq!(daemon.get("/v1/values/k").await.expect(200).body.len(), LARGE + 2);
    put(&daemon, "small", json!(1)).await.expect(201);

    until("the stalled callers give way", async || daemon.get("/v1/values?prefix=").await.status == 200)
        .await;
    assert!(daemon.log().contains("were disconnected"));
}

#[tokio::test]
async fn slow_readers_cost_nothing_until_their_value_is_replaced_and_then_share_it() {
    let daemon = empty_daemon().await;
    put_large(&daemon, "k", 1, LARGE).await.expect(201);
    let readers = join_all((0..5).map(|_| SlowCaller::asking(&daemon, "/v1/values/k"))).await;
    working_memory_is_free(&daemon).await;
    put(&daemon, "k", json!(2)).await.expect(200);
    until("the old value is counted once", async || working_memory(&daemon, "bytes").await == LARGE + 2)
        .await;
    for reader in readers {
        assert!(reader.rest().await.ends_with(b"111\""));
    }
    working_memory_is_free(&daemon).await;
}

#[tokio::test]
async fn slow_readers_cannot_keep_more_old_values_than_the_budget_has_room_for() {
    let daemon = ready_daemon("server.max_working_memory = '16MiB'").await;
    let mut readers = Vec::new();
    for key in ["a", "b", "c"] {
        until("there is room", async || put_large(&daemon, key, 1, LARGE).await.status == 201).await;
        readers.push(SlowCaller::asking(&daemon, &format!("/v1/values/{key}")).await);
    }
    invalidate(&daemon, json!({ "all": true })).await;
    until("readers are disconnected", async || daemon.log().contains("were disconnected")).await;
    until("the rest fit", async || working_memory(&daemon, "bytes").await < 2 * LARGE).await;
    let rests = join_all(readers.into_iter().map(SlowCaller::rest)).await;
    assert!(rests.iter().filter(|rest| !rest.ends_with(b"\"")).count() >= 2);
}

#[tokio::test]
async fn subscribers_share_an_event() {
    let daemon = empty_daemon().await;
    let stalled = join_all((0..20).map(|_| SlowCaller::asking(&daemon, "/v1/events"))).await;
    put_large(&daemon, "k", 1, LARGE / 2).await.expect(201);
    // The event has the value twice, since the patch adds it whole.
    let one_event = LARGE..LARGE + 200;
    until("one event is held", async || one_event.contains(&working_memory(&daemon, "bytes").await)).await;
    drop(stalled);
    working_memory_is_free(&daemon).await;
}

#[tokio::test]
async fn a_patch_is_never_much_larger_than_its_value() {
    let daemon = empty_daemon().await;
    put(&daemon, "k", json!(vec![0; 20_000])).await;
    let mut events = Subscription::to(&daemon, "").await;
    put(&daemon, "k", json!(vec![1; 20_000])).await;
    let data = events.expect("changed", "k").await.data;
    assert!(data["value"] == json!(vec![1; 20_000]));
    assert!(data["patch"] == json!([{ "op": "replace", "path": "", "value": data["value"] }]));
}

#[tokio::test]
async fn remembered_parts_are_forgotten_when_a_caller_needs_their_room() {
    let daemon = ready_daemon("server.max_working_memory = '1MiB'").await;
    put_large(&daemon, "k", 1, 500_000).await.expect(201);
    working_memory_is_free(&daemon).await;
    daemon.get("/v1/values/k?raw").await.expect(200);
    until("the part is counted", async || working_memory(&daemon, "bytes").await == 500_000).await;
    expect_refusal(daemon.get("/v1/values/k?path=$").await);
    until("there is room", async || daemon.get("/v1/values/k?path=$").await.status == 200).await;
}

#[tokio::test]
async fn the_unfinished_heads_and_bodies_of_requests_count() {
    let daemon = empty_daemon().await;
    let key = &daemon.admin_key;
    for (start, at_least) in [
        (format!("GET / HTTP/1.1\r\nCookie: {}", "x".repeat(100_000)), 100_000),
        (
            format!(
                "PUT /v1/values/k HTTP/1.1\r\nAuthorization: Bearer {key}\r\nContent-Length: 500000\r\n\r\n"
            ),
            500_000,
        ),
    ] {
        let mut socket = SlowCaller::connect(&daemon).await;
        socket.write_all(start.as_bytes()).await.unwrap();
        until("it is counted", async || working_memory(&daemon, "bytes").await >= at_least).await;
        drop(socket);
        working_memory_is_free(&daemon).await;
    }
}
