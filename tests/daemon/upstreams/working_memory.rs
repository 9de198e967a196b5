//! `max_working_memory`, as refreshes meet it.

use std::io::Write;

use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures_util::stream;
use http::Method;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::wire::{Wire, read_head};
use crate::support::slow_caller::{working_memory, working_memory_is_free};
use crate::support::{Daemon, Project, Recorded, Upstream, until};

const SIZE: usize = 300_000;
/// Less than any of the large replies needs, so that each runs alone.
const SERVER: &str = "server.max_working_memory = '256KiB'\n";
/// A processor that keeps its reply's memory until the file `go` exists.
const HELD: &str =
    "command = ['sh', '-c', 'cat >/dev/null; touch held; until [ -e go ]; do sleep 0.05; done; echo 1']";

fn large_json() -> String {
    json!(["x".repeat(SIZE)]).to_string()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn answer(request: &Recorded) -> Response {
    match request.path() {
        "/small" => Json(request.number).into_response(),
        "/token" => Json(json!({ "access_token": "t", "padding": "x".repeat(100_000) })).into_response(),
        "/gzip" => ([("content-encoding", "gzip")], gzip(&large_json())).into_response(),
        "/file.gz" => gzip(&large_json()).into_response(),
        "/chunked" => {
            let chunks: Vec<_> = large_json().as_bytes().chunks(10_000).map(Bytes::copy_from_slice).collect();
            Body::from_stream(stream::iter(chunks.into_iter().map(Ok::<_, String>))).into_response()
        }
        "/pages" => {
            let page: usize = request.query()["page"].parse().unwrap();
            Json(if page > 3 { json!([]) } else { json!([page.to_string().repeat(SIZE / 3)]) })
                .into_response()
        }
        _ => large_json().into_response(),
    }
}

/// A daemon in which one refresh has all the memory for processing, and which then gets `entries` too.
async fn daemon_with_no_room(upstream: &Upstream, entries: &str) -> Daemon {
    let config = format!("{SERVER}api.held = {{ url = '{}/plain', timeout = '5m', {HELD} }}\n", upstream.url);
    let daemon = Project::new(&config).start().await;
    until("the processor runs", async || daemon.project.path("held").exists()).await;
    daemon.project.write("apis.toml", config + &entries.replace("URL", &upstream.url));
    daemon.call(Method::POST, "/v1/reload").await.expect(200);
    daemon
}

async fn waiting_becomes(daemon: &Daemon, count: usize) {
    until(&format!("{count} jobs wait"), async || working_memory(daemon, "waiting").await == count).await;
}

#[tokio::test]
async fn every_kind_of_large_reply_waits_its_turn_for_longer_than_its_timeout() {
    const TIMEOUT: u64 = 3;
    let upstream = Upstream::answering(answer).await;
    let kinds = [("a", "plain"), ("b", "plain"), ("c", "chunked"), ("d", "gzip"), ("e", "file.gz")];
    let entry = |(name, path)| {
        format!("api.{name} = {{ url = 'URL/{path}', format = 'json', timeout = {TIMEOUT} }}\n")
    };
    let small = "api.small = { url = 'URL/small' }\n";
    let daemon = daemon_with_no_room(&upstream, &(kinds.map(entry).concat() + small)).await;
    waiting_becomes(&daemon, kinds.len()).await;
    daemon.read("small").await.expect(200);
    tokio::time::sleep(std::time::Duration::from_secs(TIMEOUT + 1)).await;
    assert_eq!(working_memory(&daemon, "waiting").await, kinds.len());

    daemon.project.write("go", "");
    daemon.ready().await;
    for (name, _) in kinds {
        assert!(daemon.read(name).await.expect(200).text() == large_json(), "{name}");
    }
    assert_eq!(daemon.get("/v1/stats").await.json()["failures"], 0);
    working_memory_is_free(&daemon).await;
}

#[tokio::test]
async fn a_token_is_renewed_while_replies_that_wait_for_memory_fill_its_host() {
    let upstream = Upstream::answering(answer).await;
    let mut entries: String = (0..20).map(|n| format!("api.e{n} = {{ url = 'URL/plain' }}\n")).collect();
    entries +=
        "api.token = { url = 'URL/token', min_gap = 0, oauth2 = { client_id = 'a', client_secret = 'b' } }";
    let daemon = daemon_with_no_room(&upstream, &entries).await;
    // One has been read and waits to be processed, and the next sixteen have all the host's places.
    waiting_becomes(&daemon, 17).await;
    daemon.refresh("token").await.expect(200);
    assert_eq!(working_memory(&daemon, "waiting").await, 17);
    daemon.project.write("go", "");
    daemon.ready().await;
}

#[tokio::test]
async fn walks_lists_hooks_and_computed_values_that_each_need_more_than_the_budget_all_finish() {
    let upstream = Upstream::answering(answer).await;
    let pages = "pages = { next = 'page', param = 'page' }";
    let mut config = format!("{SERVER}host.'127.0.0.1'.concurrency = 2\n");
    for n in 0..3 {
        config += &format!(
            "api.walk{n} = {{ url = 'URL/pages', {pages}, on_change.command = ['sh', '-c', 'cat >/dev/null; touch hook{n}'] }}\n\
             api.list{n} = {{ url = 'URL/gzip?{{{{ item }}}}', for_each = [1, 2, 3] }}\n\
             api.both{n} = {{ url = 'URL/pages?item={{{{ item }}}}', for_each = [1, 2, 3], {pages} }}\n\
             api.computed{n} = {{ value = '{{{{ api.walk{n} }}}}' }}\n"
        );
    }
    let daemon = Project::new(&config.replace("URL", &upstream.url)).start().await;
    daemon.ready().await;
    for n in 0..3 {
        for kind in ["walk", "list", "both", "computed"] {
            assert_eq!(daemon.value(&format!("{kind}{n}")).await.as_array().unwrap().len(), 3, "{kind}");
        }
        until("the hook has run", async || daemon.project.path(&format!("hook{n}")).exists()).await;
    }
    assert_eq!(daemon.get("/v1/stats").await.json()["failures"], 0);
    working_memory_is_free(&daemon).await;
}

#[tokio::test]
async fn a_hook_that_is_behind_keeps_only_its_newest_event_once_the_values_are_large() {
    let upstream = Upstream::answering(|request| request.number.to_string().repeat(6 << 20)).await;
    let hook = "on_change.command = ['sh', '-c', 'cat >/dev/null; touch held; until [ -e go ]; do sleep 0.05; done']";
    let config = format!(
        "api.a = {{ url = '{}', format = 'bytes', min_gap = 0, timeout = '5m', {hook} }}",
        upstream.url
    );
    let daemon = Project::new(&config).start().await;
    until("the hook runs", async || daemon.project.path("held").exists()).await;
    for _ in 0..4 {
        assert!(!daemon.log().contains("too far behind"));
        daemon.refresh("a").await.expect(200);
    }
    until("events are dropped", async || daemon.log().contains("too far behind")).await;
    daemon.project.write("go", "");
}

#[tokio::test]
async fn a_server_that_stalls_after_stating_a_large_length_holds_up_no_other() {
    let stalling = Wire::start(async |mut stream| {
        read_head(&mut stream).await?;
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 15000000\r\n\r\n[1,").await?;
        std::future::pending().await
    })
    .await;
    let upstream = Upstream::answering(answer).await;
    let config = format!(
        "{SERVER}api.stalled = {{ url = 'http://{}', timeout = '5m' }}\n\
         api.healthy = {{ url = '{}/plain', min_gap = 0 }}",
        stalling.address, upstream.url
    );
    let daemon = Project::new(&config).start().await;
    for _ in 0..3 {
        daemon.refresh("healthy").await.expect(200);
    }
}

#[tokio::test]
async fn an_entry_that_a_token_uses_does_not_wait_for_memory_as_data_does() {
    let upstream = Upstream::answering(answer).await;
    let entries = "api.input = { url = 'URL/pages', pages = { next = 'page', param = 'page' }, jq = 'length' }\n\
        api.token = { url = 'URL/token?{{ api.input }}', oauth2 = { client_id = 'a', client_secret = 'b' } }";
    let daemon = daemon_with_no_room(&upstream, entries).await;
    assert_eq!(daemon.value("token").await, "t");
    daemon.project.write("go", "");
}

#[tokio::test]
async fn replies_that_end_with_their_connection_hold_back_the_next_requests_while_they_wait() {
    let closing = Wire::start(async |mut stream| {
        read_head(&mut stream).await?;
        stream.write_all(format!("HTTP/1.1 200 OK\r\n\r\n{}", large_json()).as_bytes()).await
    })
    .await;
    let upstream = Upstream::answering(answer).await;
    let mut entries: String =
        (0..9).map(|n| format!("api.e{n}.url = 'http://{}'\n", closing.address)).collect();
    entries += &format!("host.'{}'.concurrency = 2\napi.small.url = 'URL/small'", closing.address);
    let daemon = daemon_with_no_room(&upstream, &entries).await;
    // One waits to be processed, and the next two have the host's places.
    waiting_becomes(&daemon, 3).await;
    daemon.refresh("small").await.expect(200);
    assert_eq!(working_memory(&daemon, "waiting").await, 3);
    daemon.project.write("go", "");
    daemon.ready().await;
}
