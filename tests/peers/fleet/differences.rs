//! Daemons that start together, differ, or have missed something.

use std::time::Duration;

use axum::Json;
use http::Method;
use serde_json::json;

use super::harness::*;
use super::provider::Provider;
use super::redis::Redis;
use crate::support::{Project, Upstream, until};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn daemons_that_start_together_leave_no_lease_behind() {
    for _ in 0..4 {
        let (redis, upstream) = (Redis::new().await, Upstream::counting().await);
        let entry = |n| format!("api.e{n} = {{ url = '{}/{n}', every = '500ms' }}\n", upstream.url);
        // A lease that nobody releases would stop its entry for longer than the test waits.
        let file = config(&redis.url(), &(0..10).map(entry).collect::<String>())
            .replace("lease = 2", "lease = '5m'");
        let projects = [(); 3].map(|()| Project::new(&file));
        let _fleet = futures_util::future::join_all(projects.iter().map(Project::start)).await;
        until("every entry is polled", async || {
            (0..10).all(|n| upstream.requests_to(&format!("/{n}")).len() >= 4)
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn two_entries_that_start_from_one_refresh_token_send_it_once() {
    let (redis, provider) = (Redis::new().await, Provider::start().await);
    let entry = |name: &str| {
        provider.entry().replace("api.token", &format!("api.{name}")) + &format!("form.audience = '{name}'\n")
    };
    provider.set_answering(false);
    let files = [entry("east"), entry("west"), entry("east") + &entry("west")];
    let (east, west, both) =
        tokio::join!(join(&redis, &files[0]), join(&redis, &files[1]), join(&redis, &files[2]));
    provider.upstream.count_reaches(1).await;
    leases_pass(1).await;
    provider.set_answering(true);
    until("one has the token, and the other says why it has not", async || {
        let mut states =
            [east.status("east").await, west.status("west").await].map(|status| status["state"].to_string());
        states.sort();
        states == [r#""fresh""#, r#""needs_login""#]
    })
    .await;
    both.ready().await;
    assert_eq!(provider.upstream.count(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_value_is_shared_only_if_its_token_is_the_same_account_s() {
    let redis = Redis::new().await;
    let upstream = Upstream::answering(|request| match request.form().get("client_id") {
        Some(client) => Json(json!({ "access_token": client })),
        None => Json(json!(request.header("authorization"))),
    })
    .await;
    let entries = format!(
        "api.token = {{ url = '{0}/token', oauth2.client_id = '{{{{ env.CLIENT }}}}' }}
        api.orders = {{ url = '{0}/orders', bearer = '{{{{ api.token }}}}' }}",
        upstream.url
    );
    let mut fleet = Vec::new();
    for client in ["ours", "theirs", "ours"] {
        let daemon = Project::new(&config(&redis.url(), &entries)).env("CLIENT", client).start().await;
        assert_eq!(daemon.value("orders").await, format!("Bearer {client}"));
        daemon.refresh("token").await.expect(200);
        fleet.push(daemon);
    }
    assert_eq!(upstream.requests_to("/orders").len(), 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_change_runs_on_each_daemon_that_has_not_seen_the_value() {
    let (redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let entry = format!(
        "[api.e]\nurl = '{}'\nmin_gap = 0\non_change.command = ['sh', '-c', 'cat >> seen']",
        upstream.url
    );
    let has_seen = async |project: &Project, n: u32| {
        let seen = || std::fs::read_to_string(project.path("seen")).unwrap_or_default();
        until("the hook has run", async || seen().contains(&format!(r#""value":{{"n":{n}}}"#))).await;
    };
    let (running, stopped) = (join(&redis, &entry).await, join(&redis, &entry).await);
    has_seen(&stopped.project, 1).await;
    let stopped = stopped.stop().await;
    running.refresh("e").await.expect(200);
    for daemon in [stopped.start().await, join(&redis, &entry).await] {
        has_seen(&daemon.project, 2).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_rollback_does_not_bring_back_what_was_invalidated() {
    let (redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let entry = |path| format!("api.e = {{ url = '{}/{path}', tags = ['t'], min_gap = 0 }}", upstream.url);
    let daemon = join(&redis, &entry("old")).await;
    let roll_out = async |entries: &str| {
        daemon.project.write("apis.toml", config(&redis.url(), entries));
        daemon.call(Method::POST, "/v1/reload").await.expect(200);
    };
    for selection in [json!({ "all": true }), json!({ "keys": ["e"] }), json!({ "tags": ["t"] })] {
        for edit in [entry("new"), String::new()] {
            let old = daemon.value("e").await;
            tokio::time::sleep(Duration::from_millis(50)).await;
            roll_out(&edit).await;
            daemon.send(Method::POST, "/v1/invalidate", &selection).await.expect(200);
            roll_out(&entry("old")).await;
            assert_ne!(daemon.value("e").await, old, "{selection}");
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn daemons_with_different_wrong_passwords_try_each_once() {
    let redis = Redis::new().await;
    let refusal = || (http::StatusCode::BAD_REQUEST, Json(json!({ "error": "invalid_grant" })));
    let issuer = Upstream::answering(move |_| refusal()).await;
    let oauth2 =
        "{ grant = 'password', client_id = 'c', username = 'u', password = '{{ file(\"password\") }}' }";
    let file = config(&redis.url(), &format!("api.token = {{ url = '{}', oauth2 = {oauth2} }}", issuer.url));
    let mut fleet = Vec::new();
    for password in ["outdated", "mistyped"] {
        let project = Project::new(&file);
        project.write("password", password);
        fleet.push(project.start().await);
    }
    issuer.count_reaches(2).await;
    leases_pass(3).await;
    assert_eq!(issuer.count(), 2);
}
