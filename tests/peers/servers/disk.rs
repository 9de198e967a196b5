//! A disk that fails or hangs. A file-size limit of zero fails every write, the log's included.

use axum::Json;
use reqwest::Method;
use serde_json::json;

use crate::support::{Daemon, Output, Project, Upstream, repository, until};

async fn start(upstream: &Upstream, config: &str) -> Daemon {
    let project = Project::new(&config.replace("UPSTREAM", &upstream.url));
    // A full disk sends no signal, so the limit's own is ignored.
    let mut command = project.program("sh");
    command.args(["-c", r#"trap '' XFSZ; exec "$0" run --listen 127.0.0.1:0"#]).arg(Project::binary());
    let daemon = Daemon::spawn(project, command).await;
    daemon.ready().await;
    daemon
}

async fn limit_file_size(daemon: &Daemon, limit: &str) {
    let mut command = daemon.project.program("prlimit");
    command.args([format!("--pid={}", daemon.pid()), format!("--fsize={limit}:")]);
    Output::of(command).await.success();
}

async fn storage_fails(daemon: &Daemon) -> bool {
    daemon.call(Method::GET, "/v1/stats").await.expect(200).json()["storage_error"].is_string()
}

#[tokio::test]
#[ignore = "needs prlimit"]
async fn reads_and_polls_go_on_and_saving_resumes_with_the_disk() {
    let upstream = Upstream::counting().await;
    let daemon = start(&upstream, "api.a = { url = 'UPSTREAM', jsonpath = '$.n', min_gap = 0 }").await;
    limit_file_size(&daemon, "0").await;
    for expected in [2, 3] {
        daemon.refresh("a").await;
        assert_eq!(daemon.value("a").await, expected);
    }
    until("the failure is known", async || storage_fails(&daemon).await).await;
    assert_ne!(daemon.status("a").await["notes"], json!([]));
    let write = daemon.send(Method::PUT, "/v1/values/plain", &json!(1)).await;
    assert!([503, 507].contains(&write.status), "{write:?}");

    limit_file_size(&daemon, "unlimited").await;
    until("saving works again", async || !storage_fails(&daemon).await).await;
    assert_eq!(daemon.kill().await.start().await.value("a").await, 3);
}

/// The entry `token`, whose issuer is [`rotating_issuer`].
pub const TOKEN: &str = "
    [api.token]
    url = 'UPSTREAM'
    oauth2 = { grant = 'refresh_token', client_id = 'shop', refresh_token = 'r0' }
    min_gap = 0
";

pub async fn rotating_issuer() -> Upstream {
    Upstream::answering(|request| {
        let number = request.number;
        Json(json!({ "access_token": format!("a{number}"), "refresh_token": format!("r{number}"), "expires_in": 3600 }))
    })
    .await
}

#[tokio::test]
#[ignore = "needs prlimit"]
async fn no_refresh_token_is_spent_that_could_not_be_saved() {
    let issuer = rotating_issuer().await;
    let daemon = start(&issuer, TOKEN).await;
    limit_file_size(&daemon, "0").await;
    assert_ne!(daemon.refresh("token").await.status, 200);
    assert_eq!(daemon.failure("token").await["kind"], "storage");
    assert_eq!((issuer.count(), daemon.value("token").await), (1, json!("a1")));

    limit_file_size(&daemon, "unlimited").await;
    until("the token is renewed", async || daemon.refresh("token").await.status == 200).await;
    assert_eq!(issuer.requests()[1].form()["refresh_token"], "r1");
}

#[tokio::test]
#[ignore = "needs cc and a dynamic loader"]
async fn a_sync_that_hangs_is_reported_and_writes_are_refused_until_it_returns() {
    let issuer = rotating_issuer().await;
    let project = Project::new(&TOKEN.replace("UPSTREAM", &issuer.url));
    let mut compiler = project.program("cc");
    compiler
        .args(["-shared", "-fPIC", "-o", "hang.so"])
        .arg(repository("tests/peers/servers/hanging_sync.c"));
    Output::of(compiler).await.success();
    let library = project.path("hang.so");
    let daemon = project.env("LD_PRELOAD", library.to_str().unwrap()).start().await;
    daemon.ready().await;
    daemon.send(Method::PUT, "/v1/values/kept", &json!("old")).await.expect(201);

    daemon.project.write("hang", "");
    let new = json!("new");
    let (write, renewal) =
        tokio::join!(daemon.send(Method::PUT, "/v1/values/kept", &new), daemon.refresh("token"));
    assert!(write.expect(503).text().contains("has not answered for 10 s"));
    assert_ne!(renewal.status, 200);
    assert_eq!(daemon.failure("token").await["kind"], "storage");
    daemon.send(Method::PUT, "/v1/values/refused", &new).await.expect(503);
    assert!(daemon.get("/metrics").await.text().contains("\nfreshd_storage_ok 0"));
    until("the log says so", async || {
        daemon.log().contains("has not answered for 10 s; check the disk or its mount; reads go on")
    })
    .await;
    assert_eq!((daemon.value("kept").await, issuer.count()), (json!("old"), 1));

    std::fs::remove_file(daemon.project.path("hang")).unwrap();
    until("the disk works again", async || !storage_fails(&daemon).await).await;
    daemon.send(Method::PUT, "/v1/values/later", &new).await.expect(201);
    until("the token is renewed", async || daemon.refresh("token").await.status == 200).await;
    assert_eq!(issuer.requests()[1].form()["refresh_token"], "r1");
    let daemon = daemon.kill().await.start().await;
    assert_eq!(daemon.value("kept").await, "old");
    daemon.read("refused").await.expect(404);
}
