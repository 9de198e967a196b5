//! Status, metrics, `check` and reloads.

use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::json;

use super::*;
use crate::support::{holding_upstream, until};

#[tokio::test]
async fn counts_are_shown_and_paths_are_not() {
    let upstream = Upstream::answering(|request| match request.path() {
        "/base/private-failure" => StatusCode::BAD_GATEWAY.into_response(),
        _ => Json("private-text").into_response(),
    })
    .await;
    let daemon = forwarding(&upstream, "cache.ttl = '1h'").await;
    let mut events = daemon.anonymous(Method::GET, "/v1/events").send().await.unwrap();
    for rest in ["/private", "/private", "/private", "/private-failure"] {
        get(&daemon, rest).await;
    }
    send(&daemon, Method::POST, "/private").await.expect(403);
    let shown = stats(&daemon).await;
    let counts =
        ["requests", "errors", "refusals", "hits", "misses", "cached"].map(|name| shown[name].clone());
    assert_eq!(counts, [5, 1, 1, 2, 2, 1]);
    assert!(
        shown["latency_ms"].as_f64().unwrap() > 0.0
            && shown["last_error"]["message"].to_string().contains("502")
    );
    assert_eq!(daemon.get("/v1/stats").await.json()["forwards"][0]["last_error"], Value::Null);

    let metrics = daemon.get("/metrics").await.text();
    for (name, count) in
        [("requests_total", 5), ("errors_total", 1), ("hits_total", 2), ("duration_seconds_count", 2)]
    {
        assert!(
            metrics.contains(&format!("freshd_forward_{name}{{forward=\"api\"}} {count}\n")),
            "{metrics}"
        );
    }
    for arguments in [&["status"][..], &["status", "api"]] {
        let table = daemon.project.run(arguments).await.success();
        let row = table.lines().find(|line| line.starts_with("api ")).unwrap();
        assert_eq!(
            row.split_whitespace().take(5).collect::<Vec<_>>(),
            ["api", "5", "1", "1", "2"],
            "{table}"
        );
    }
    assert!(daemon.project.run(&["status", "--json"]).await.success().contains("\"requests\": 5"));

    daemon.send(Method::PUT, "/v1/values/last", &json!(1)).await;
    let mut public = metrics + &daemon.log();
    while !public.contains("\"last\"") {
        public += std::str::from_utf8(&events.chunk().await.unwrap().unwrap()).unwrap();
    }
    for path in ["/v1/entries", "/v1/values?prefix=", "/v1/stats"] {
        public += &daemon.get(path).await.text();
    }
    assert!(!public.contains("private"), "{public}");
    assert_eq!(daemon.call(Method::DELETE, "/v1/stats").await.json()["forwards"][0]["requests"], 0);
}

#[tokio::test]
async fn the_schema_and_the_api_s_description_know_forwards() {
    let daemon = forwarding(&Upstream::counting().await, "").await;
    let schema: Value = serde_json::from_str(&daemon.project.run(&["schema"]).await.success()).unwrap();
    let keys = |table: &str| &schema["properties"][table]["additionalProperties"]["properties"];
    assert!(
        keys("forward")["cache"]["properties"]["idle"].is_object() && keys("client")["forward"].is_object()
    );
    assert!(
        daemon.get("/openapi.json").await.json()["paths"]["/v1/forward/{name}/{path}"]["post"].is_object()
    );
    assert!(daemon.project.run(&["check"]).await.stderr.contains("1 forward"));
}

#[tokio::test]
async fn a_client_s_forward_that_matches_nothing_gets_a_warning() {
    let output = Project::new(
        "[client.bot]\nkey = 'k'\nforward = 'gihub'\n[forward.github]\nurl = 'http://a.invalid'",
    )
    .run(&["check"])
    .await;
    assert!(output.code == Some(0) && output.stderr.contains("[client.bot] matches no"), "{output:?}");
}

#[tokio::test]
async fn a_reload_keeps_a_cache_only_while_the_forward_and_its_credential_stay_the_same() {
    let (upstream, issuer) =
        (Upstream::counting().await, Upstream::answering(|it| Json(it.path().to_owned())).await);
    let settings =
        format!("bearer = '{{{{ api.t }}}}'\ncache.ttl = '1h'\n[api.t]\nurl = '{}/alice'\n", issuer.url);
    let daemon = forwarding(&upstream, &settings).await;
    get(&daemon, "/x").await.expect(200);
    reload(&daemon, |config| config + "[client.new]\nkey = 'new'").await;
    assert_eq!(get(&daemon, "/x").await.json()["n"], 1);
    reload(&daemon, |config| config.replace("alice", "bob")).await;
    assert_eq!(get(&daemon, "/x").await.json()["n"], 2);
    assert_eq!(upstream.requests()[1].header("authorization"), Some("Bearer /bob"));
    reload(&daemon, |config| config.replace("cache.ttl", "allow = 'GET /y'\ncache.ttl")).await;
    get(&daemon, "/x").await.expect(403);
    assert_eq!(stats(&daemon).await["requests"], 4);
    reload(&daemon, |config| config.replace("[forward.api]", "[forward.another]")).await;
    get(&daemon, "/y").await.expect(404);
}

#[tokio::test]
async fn a_right_that_is_taken_away_ends_a_stream() {
    let (upstream, mut feeds) = streaming_upstream(super::streams::EVENTS).await;
    let daemon = forwarding(&upstream, "timeout = '1h'").await;
    let mut response = request(&daemon, Method::GET, "/stream").send().await.unwrap();
    let feed = feeds.recv().await.unwrap();
    reload(&daemon, |config| config.replace("1h", "2h")).await;
    feed.send("1\n".into()).await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), "1\n");
    reload(&daemon, |config| config.replace("'a*'", "[]")).await;
    feed.send("2\n".into()).await.unwrap();
    assert!(response.chunk().await.is_err());
    get(&daemon, "/x").await.expect(403);
}

#[tokio::test]
async fn a_request_that_waits_is_not_sent_once_a_reload_forbids_it() {
    for (before, after, statuses) in [(KEY, "a-new-key", [403, 403]), ("'* /**'", "'GET /**'", [200, 503])] {
        let (upstream, release) = holding_upstream(1).await;
        let daemon =
            forwarding(&upstream, &format!("{ANYTHING}\n{}", host_table(&upstream, "concurrency = 1"))).await;
        let sent = open(&daemon, "POST", "/x", "").await;
        upstream.count_reaches(1).await;
        let waiting = open(&daemon, "POST", "/x", "").await;
        until("both have come", async || stats(&daemon).await["requests"] == 2).await;
        reload(&daemon, |config| config.replace(before, after)).await;
        release.send(true).unwrap();
        assert_eq!(([status_on(sent).await, status_on(waiting).await], upstream.count()), (statuses, 1));
    }
}

#[tokio::test]
async fn check_warns_of_rewritten_objects_and_try_says_how_to_try_a_forward() {
    let settings = "rewrite_links = true\n\
        aws = { access_key_id = 'a', secret_access_key = 'b', region = 'r', service = 's3' }";
    let project = Project::new(&config(&Upstream::counting().await.url, settings));
    let output = project.run(&["check"]).await;
    assert!(
        output.code == Some(0) && output.stderr.contains("`rewrite_links` in [forward.api]"),
        "{output:?}"
    );
    let output = project.run(&["try", "api"]).await;
    assert!(output.code == Some(1) && output.stderr.contains("/v1/forward/api/PATH"), "{output:?}");
}
