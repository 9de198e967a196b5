//! A value follows all that it was made from.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::json;

use super::reload;
use crate::support::{Project, Upstream, until};

/// Gives a token that names the client, and data that names the token's client.
async fn accounts() -> Upstream {
    Upstream::answering(|request| match request.form().get("client_id") {
        Some(client) => {
            Json(json!({ "access_token": format!("{client}-{}", request.number), "expires_in": 3600 }))
        }
        None => Json(json!(request.header("authorization").unwrap()["Bearer ".len()..].split('-').next())),
    })
    .await
}

fn account_config(upstream: &Upstream, client: &str) -> String {
    format!(
        "defaults.min_gap = 0
        api.token = {{ url = '{0}/token', min_gap = 0, oauth2 = {{ client_id = '{client}' }} }}
        api.orders = {{ url = '{0}/orders', bearer = '{{{{ api.token }}}}', every = '1h' }}",
        upstream.url
    )
}

#[tokio::test]
async fn a_restart_during_a_pause_is_ready() {
    let upstream = Upstream::answering(|_| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "3600")])).await;
    let daemon =
        Project::new(&format!("api.a.url = '{0}/a'\napi.b.url = '{0}/b'", upstream.url)).start().await;
    daemon.ready().await;
    let asked = upstream.count();
    // Once the first retry is overdue, only the pause keeps the entries from being fetched.
    tokio::time::sleep(std::time::Duration::from_millis(1200)).await;
    let daemon = daemon.restart().await;
    daemon.ready().await;
    assert_eq!(upstream.count(), asked);
}

#[tokio::test]
async fn users_follow_a_change_across_a_restart() {
    let (source, is_stuck) = (Upstream::counting().await, Arc::new(AtomicBool::new(false)));
    let stuck = is_stuck.clone();
    let users = Upstream::start(move |request| {
        let is_stuck = stuck.load(Relaxed) && request.number % 2 == 0;
        async move {
            if is_stuck {
                std::future::pending::<()>().await;
            }
            Json(request.path().to_owned()).into_response()
        }
    })
    .await;
    let user = |n| {
        format!("api.u{n} = {{ url = '{}/{{{{ api.a.n }}}}', every = '1h', query.n = {n} }}\n", users.url)
    };
    let config = format!(
        "defaults.min_gap = 0\napi.a.url = '{}'\n{}",
        source.url,
        (0..30).map(user).collect::<String>()
    );
    let daemon = Project::new(&config).start().await;
    daemon.ready().await;
    is_stuck.store(true, Relaxed);
    daemon.refresh("a").await.expect(200);
    users.count_reaches(45).await;
    let project = daemon.stop().await;
    is_stuck.store(false, Relaxed);
    let daemon = project.start().await;
    for n in 0..30 {
        daemon.value_becomes(&format!("u{n}"), &json!("/2")).await;
    }
}

#[tokio::test]
async fn another_client_id_drops_its_users_values_and_a_renewal_does_not() {
    let upstream = accounts().await;
    let daemon = Project::new(&account_config(&upstream, "old")).start().await;
    assert_eq!(daemon.value("orders").await, "old");
    daemon.refresh("token").await.expect(200);
    reload(&daemon, &account_config(&upstream, "new")).await;
    assert_eq!(daemon.value("orders").await, "new");
    assert_eq!(upstream.requests_to("/orders").len(), 2);

    let project = daemon.stop().await;
    project.write("apis.toml", account_config(&upstream, "third"));
    assert_eq!(project.start().await.value("orders").await, "third");
}

#[tokio::test]
async fn a_client_id_that_changes_in_its_file_drops_its_users_values_too() {
    let upstream = accounts().await;
    let project = Project::new(&account_config(&upstream, "{{ file(\"client\") }}"));
    project.write("client", "old");
    let daemon = project.start().await;
    assert_eq!(daemon.value("orders").await, "old");
    project.write("client", "new");
    daemon.refresh("token").await.expect(200);
    assert_eq!(daemon.value("orders").await, "new");
}

#[tokio::test]
async fn a_use_counts_as_a_read() {
    let source = Upstream::counting().await;
    let user = Upstream::answering(|request| Json(request.path()[1..].parse::<u64>().unwrap())).await;
    let config = format!(
        "defaults = {{ mode = 'on_read', every = '200ms' }}\napi.a.url = '{}'\napi.b.url = '{}/{{{{ api.a.n }}}}'",
        source.url, user.url
    );
    let daemon = Project::new(&config).start().await;
    until("`b` has followed `a` twice", async || daemon.value("b").await.as_u64() >= Some(3)).await;
}
