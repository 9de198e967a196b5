//! Other programs at `state.db`.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use axum::Json;
use http::Method;
use rusqlite::Connection;
use serde_json::json;
use tokio::sync::watch;

use crate::support::{Project, Upstream, until};

#[tokio::test]
async fn a_lock_of_another_process_is_named_and_writes_resume_after_it() {
    let daemon = Project::new("").start().await;
    let other = Connection::open(daemon.project.path(".freshd/state.db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    let refusal = daemon.send(Method::PUT, "/v1/values/k", &json!(1)).await.expect(503).text();
    assert!(refusal.contains("holds a lock") && !refusal.contains("space"), "{refusal}");
    drop(other);
    daemon.send(Method::PUT, "/v1/values/k", &json!(1)).await.expect(201);
}

#[tokio::test]
async fn a_backup_of_a_running_daemon_can_be_restored() {
    let (daemon, restored) = (Project::new("").start().await, Project::new(""));
    daemon.send(Method::PUT, "/v1/values/k", &json!(1)).await.expect(201);
    std::fs::create_dir(restored.path(".freshd")).unwrap();
    let database = Connection::open(daemon.project.path(".freshd/state.db")).unwrap();
    database.execute("VACUUM INTO ?1", [restored.path(".freshd/state.db").to_str()]).unwrap();
    daemon.send(Method::PUT, "/v1/values/k", &json!(2)).await.expect(200);
    assert_eq!(restored.start().await.value("k").await, 1);
}

#[tokio::test]
async fn a_refresh_token_that_arrives_under_a_lock_outlasts_a_kill() {
    let (answering, allowed) = watch::channel(false);
    let issuer = Upstream::start(move |request| {
        let mut allowed = allowed.clone();
        async move {
            allowed.wait_for(|allowed| *allowed).await.unwrap();
            Json(json!({ "access_token": "a", "refresh_token": format!("refresh-{}", request.number) }))
        }
    })
    .await;
    let oauth2 = "{ client_id = 'app', grant = 'refresh_token', refresh_token = 'refresh-0' }";
    let daemon =
        Project::new(&format!("[api.token]\nurl = '{}'\noauth2 = {oauth2}", issuer.url)).start().await;
    issuer.count_reaches(1).await;
    let other = Connection::open(daemon.project.path(".freshd/state.db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    answering.send_replace(true);
    let stranded = daemon.project.path(".freshd/state.db.stranded");
    until("the token is beside the database", async || stranded.exists()).await;
    let project = daemon.kill().await;
    drop(other);

    assert_eq!(project.start().await.value("token").await, "a");
    assert_eq!(issuer.requests()[1].form()["refresh_token"], "refresh-1");
    assert!(!stranded.exists());
}

#[tokio::test]
async fn a_database_that_others_can_read_is_closed_to_them() {
    let project = Project::new("").start().await.stop().await;
    let database = project.path(".freshd/state.db");
    std::fs::set_permissions(&database, Permissions::from_mode(0o644)).unwrap();
    let _daemon = project.start().await;
    assert_eq!(database.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}
