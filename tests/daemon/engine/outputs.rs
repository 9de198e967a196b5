//! Files and hooks catch up, whatever got in their way.

use std::fs;

use axum::Json;
use http::StatusCode;

use crate::support::{Project, Upstream, until};

#[tokio::test]
async fn a_file_that_could_not_be_written_is_tried_again() {
    let upstream = Upstream::answering(|_| Json("value")).await;
    let project = Project::new(&format!("api.a = {{ url = '{}', write_to = 'out/a.txt' }}", upstream.url));
    project.write("out", "a file where the folder belongs");
    let daemon = project.start().await;
    until("the write fails", async || daemon.status("a").await["notes"][0].is_string()).await;
    fs::remove_file(project.path("out")).unwrap();
    until("the file is written", async || {
        fs::read(project.path("out/a.txt")).is_ok_and(|text| text == b"value")
    })
    .await;
    until("the note is gone", async || daemon.status("a").await["notes"][0].is_null()).await;
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn at_most_32_hooks_run_at_once_and_the_rest_follow() {
    let upstream = Upstream::answering(|_| StatusCode::NOT_FOUND).await;
    let hook = "['sh', '-c', 'echo >> began; until [ -e go ] || [ ! -e began ]; do sleep 0.3; done']";
    let family = format!("args = ['id'], on_error = {{ command = {hook} }}, timeout = '50s'");
    let daemon = Project::new(&format!("api.f = {{ url = '{}/{{{{ args.id }}}}', {family} }}", upstream.url))
        .start()
        .await;
    let began = || fs::read(daemon.project.path("began")).map_or(0, |lines| lines.len());
    for id in 0..40 {
        daemon.read(&format!("f/{id}")).await.expect(503);
    }
    until("the first hooks run", async || began() >= 32).await;
    // Waiting too little could only hide a fault.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    assert_eq!(began(), 32);
    daemon.project.write("go", "");
    until("all have run", async || began() == 40).await;
}

#[tokio::test]
async fn a_hook_that_a_stop_cut_short_runs_at_the_next_start_and_only_then() {
    let upstream = Upstream::answering(|_| Json("value")).await;
    let hook = "['sh', '-c', 'echo >> began; until [ -e go ]; do sleep 0.1; done; echo >> ended']";
    let project =
        Project::new(&format!("api.a = {{ url = '{}', on_change.command = {hook} }}", upstream.url));
    let count = |name| fs::read(project.path(name)).map_or(0, |lines| lines.len());
    let daemon = project.start().await;
    until("the hook runs", async || count("began") == 1).await;
    daemon.stop().await;
    project.write("go", "");
    let daemon = project.start().await;
    until("it runs again", async || count("began") == 2 && count("ended") >= 1).await;
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let daemon = daemon.restart().await;
    daemon.refresh("a").await.expect(200);
    assert_eq!(count("began"), 2);
}
