//! Readers who wait, and readers who come first.

use axum::Json;
use http::Method;
use serde_json::json;

use super::reload;
use crate::support::{Daemon, Project, Reply, Upstream, holding_upstream, until};

/// Begins a `?wait=` for the next change, and returns once the daemon holds it.
async fn wait_for_change(daemon: &Daemon, key: &str, bearer: &str) -> tokio::task::JoinHandle<Reply> {
    let etag = daemon.read(key).await.expect(200).header("etag").unwrap().to_owned();
    let hits = daemon.status(key).await["hits"].clone();
    let request = daemon.anonymous(Method::GET, &format!("/v1/values/{key}?wait=50s")).bearer_auth(bearer);
    let waiting = tokio::spawn(Reply::to(request.header("if-none-match", etag)));
    until("the reader waits", async || daemon.status(key).await["hits"] != hits).await;
    waiting
}

#[tokio::test]
async fn a_waiting_reader_counts_as_reading() {
    let upstream = Upstream::answering(|request| Json(request.number >= 3)).await;
    let config = format!("api.a = {{ url = '{}', mode = 'on_read', every = '1s' }}", upstream.url);
    let daemon = Project::new(&config).start().await;
    let waiting = wait_for_change(&daemon, "a", &daemon.admin_key).await;
    assert_eq!(waiting.await.unwrap().expect(200).json(), true);
}

#[tokio::test]
async fn a_member_is_not_idle_while_a_reader_waits_for_it() {
    let upstream = Upstream::answering(|request| Json(request.number >= 4)).await;
    let family = "args = ['id'], idle = '1s', every = '1s'";
    let config = format!("api.f = {{ url = '{}/{{{{ args.id }}}}', {family} }}", upstream.url);
    let daemon = Project::new(&config).start().await;
    let waiting = wait_for_change(&daemon, "f/1", &daemon.admin_key).await;
    assert_eq!(waiting.await.unwrap().expect(200).json(), true);
    assert_eq!(daemon.status("f/1").await["fetches"], 4);
}

#[tokio::test]
async fn the_first_read_of_a_member_serves_initial_and_fetches() {
    let upstream = Upstream::counting().await;
    let config =
        format!("api.f = {{ url = '{}/{{{{ args.id }}}}', args = ['id'], initial = 0 }}", upstream.url);
    let daemon = Project::new(&config).start().await;
    assert_eq!(daemon.value("f/1").await, 0);
    upstream.count_reaches(1).await;
    daemon.value_becomes("f/1", &json!({ "n": 1 })).await;
}

const CLIENT_KEY: &str = "the-key-of-the-client";

fn secret_config(upstream: &Upstream, glob: &str) -> String {
    format!(
        "api.s = {{ url = '{}', secret = true, min_gap = 0 }}\nclient.app = {{ key = '{CLIENT_KEY}', read = ['{glob}'] }}",
        upstream.url
    )
}

#[tokio::test]
async fn a_right_that_is_withdrawn_during_a_wait_is_gone() {
    let upstream = Upstream::counting().await;
    let daemon = Project::new(&secret_config(&upstream, "s")).start().await;
    let waiting = wait_for_change(&daemon, "s", CLIENT_KEY).await;
    reload(&daemon, &secret_config(&upstream, "other")).await;
    daemon.refresh("s").await.expect(200);
    waiting.await.unwrap().expect(403);
}

#[tokio::test]
async fn a_right_that_is_withdrawn_during_a_fetch_is_gone() {
    let (upstream, release) = holding_upstream(1).await;
    let daemon = Project::new(&secret_config(&upstream, "s")).start().await;
    let waiting =
        tokio::spawn(Reply::to(daemon.anonymous(Method::GET, "/v1/values/s").bearer_auth(CLIENT_KEY)));
    until("the reader waits", async || daemon.status("s").await["misses"] == 1).await;
    reload(&daemon, &secret_config(&upstream, "other")).await;
    release.send_replace(true);
    waiting.await.unwrap().expect(403);
}

#[tokio::test]
async fn a_stream_stops_telling_of_a_secret_s_errors_when_the_right_is_withdrawn() {
    let upstream = Upstream::answering(|_| http::StatusCode::IM_A_TEAPOT).await;
    let daemon = Project::new(&secret_config(&upstream, "s")).start().await;
    daemon.failure("s").await;
    let mut stream =
        daemon.anonymous(Method::GET, "/v1/events").bearer_auth(CLIENT_KEY).send().await.unwrap();
    for (glob, is_told) in [("s", true), ("other", false)] {
        reload(&daemon, &secret_config(&upstream, glob)).await;
        daemon.refresh("s").await.expect(502);
        let mut event = String::new();
        while !(event.contains("failed") && event.ends_with("\n\n")) {
            event += &String::from_utf8_lossy(&stream.chunk().await.unwrap().unwrap());
        }
        assert_eq!(event.contains("answered 418"), is_told, "{event}");
    }
}

#[tokio::test]
async fn a_reader_who_waits_through_a_reload_gets_the_new_definition_s_value() {
    let ((old, _never), new) = (holding_upstream(1).await, Upstream::answering(|_| Json("new")).await);
    let daemon = Project::new(&format!("api.a.url = '{}'", old.url)).start().await;
    let waiting = tokio::spawn(Reply::to(daemon.admin(Method::GET, "/v1/values/a")));
    until("the reader waits", async || daemon.status("a").await["misses"] == 1).await;
    reload(&daemon, &format!("api.a.url = '{}'", new.url)).await;
    assert_eq!(waiting.await.unwrap().expect(200).json(), "new");
}
