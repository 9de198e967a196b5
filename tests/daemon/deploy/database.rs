//! Other programs at `state.db`.

use http::Method;
use rusqlite::Connection;
use serde_json::json;

use crate::support::Project;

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
