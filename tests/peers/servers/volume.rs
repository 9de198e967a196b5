//! A state folder that is alone on a small volume, which only freshd fills.

use std::process::Stdio;

use reqwest::Method;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tokio::process::Child;

use super::disk::{TOKEN, rotating_issuer};
use crate::support::{Daemon, Project, Reply, Upstream, fixture, until};

const MIB: usize = 1 << 20;

/// A file system in memory, in a mount namespace that lasts as long as this does.
struct Volume {
    project: Project,
    namespace: Child,
}

impl Volume {
    async fn new(mebibytes: usize, config: &str) -> Self {
        let project = Project::new(config);
        let script = format!(
            "mkdir volume && mount -t tmpfs -o size={mebibytes}m,mode=700 none volume && echo && exec sleep 600"
        );
        let mut command = project.program("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script]).stdout(Stdio::piped());
        let mut namespace = command.spawn().unwrap();
        namespace.stdout.as_mut().unwrap().read_u8().await.expect("the volume was not mounted");
        // The test reaches the volume through this link.
        let inside = format!("/proc/{}/root{}", namespace.id().unwrap(), project.path("volume").display());
        std::os::unix::fs::symlink(inside, project.path(".freshd")).unwrap();
        Self { project, namespace }
    }

    async fn start(&self) -> Daemon {
        let mut command = self.project.program("nsenter");
        command.args(["--target", &self.namespace.id().unwrap().to_string()]);
        command.args(["--user", "--mount", "--wd", "--preserve-credentials"]).arg(Project::binary());
        command.args(["run", "--state-dir", "volume", "--listen", "127.0.0.1:0"]);
        Daemon::spawn(self.project.clone(), command).await
    }
}

/// Stores a string whose JSON has this many bytes.
async fn put_text(daemon: &Daemon, key: &str, bytes: usize) -> Reply {
    let request = daemon.admin(Method::PUT, &format!("/v1/values/{key}"));
    Reply::to(request.body(format!("\"{}\"", "x".repeat(bytes - 2)))).await
}

/// Stores ever smaller batches of small values under `small/` until not even one fits, and answers how many did.
async fn fill(daemon: &Daemon) -> usize {
    let mut stored = 0;
    for batch in [256, 16, 1] {
        loop {
            let value = |number| json!({ "key": format!("small/{number}"), "value": "x".repeat(1000) });
            let values: Value = (stored..stored + batch).map(value).collect();
            let reply = daemon.send(Method::POST, "/v1/values", &values).await;
            if reply.status >= 300 {
                assert!(reply.expect(503).text().contains("delete some values"));
                break;
            }
            stored += batch;
        }
    }
    stored
}

#[tokio::test]
#[ignore = "needs unshare and nsenter"]
async fn a_value_that_the_volume_cannot_keep_is_refused_and_all_else_goes_on() {
    let volume = Volume::new(24, "").await;
    let daemon = volume.start().await;
    assert!(put_text(&daemon, "large", 13 * MIB).await.expect(503).text().contains("free some space"));
    put_text(&daemon, "small", 10).await.expect(201);
    put_text(&daemon, "large", 11 * MIB).await.expect(201);
    put_text(&daemon, "large", 11 * MIB - 1).await.expect(200);
    put_text(&daemon, "second", 11 * MIB).await.expect(503);

    daemon.kill().await;
    let daemon = volume.start().await;
    assert_eq!(daemon.call(Method::DELETE, "/v1/values/large").await.expect(200).body.len(), 11 * MIB - 1);
    put_text(&daemon, "second", 11 * MIB).await.expect(201);
    daemon.stop().await;
    assert_eq!(volume.start().await.read("second").await.expect(200).body.len(), 11 * MIB);
}

#[tokio::test]
#[ignore = "needs unshare and nsenter"]
async fn a_volume_that_is_full_of_small_values_starts_renews_tokens_and_can_be_emptied() {
    let issuer = rotating_issuer().await;
    let volume = Volume::new(6, &TOKEN.replace("UPSTREAM", &issuer.url)).await;
    let daemon = volume.start().await;
    daemon.ready().await;
    let stored = fill(&daemon).await;
    assert!(stored > 3000, "{stored}");
    for _ in 0..3 {
        daemon.refresh("token").await.expect(200);
    }

    daemon.kill().await;
    volume.start().await.stop().await;
    let daemon = volume.start().await;
    daemon.refresh("token").await.expect(200);
    for (number, request) in issuer.requests().iter().enumerate() {
        assert_eq!(request.form()["refresh_token"], format!("r{number}"));
    }
    daemon.read(&format!("small/{}", stored - 1)).await.expect(200);
    daemon.send(Method::POST, "/v1/invalidate", &json!({ "prefix": "small/" })).await.expect(200);
    put_text(&daemon, "large", 2 * MIB).await.expect(201);
    daemon.kill().await;
    volume.start().await.read("small/0").await.expect(404);
}

#[tokio::test]
#[ignore = "needs unshare and nsenter"]
async fn a_database_from_an_earlier_release_gives_its_room_back_too() {
    let volume = Volume::new(4, "").await;
    std::fs::write(volume.project.path(".freshd/state.db"), fixture::read(2, "users.db")).unwrap();
    let daemon = volume.start().await;
    fill(&daemon).await;
    daemon.send(Method::POST, "/v1/invalidate", &json!({ "prefix": "small/" })).await.expect(200);
    put_text(&daemon, "large", 3 * MIB / 2).await.expect(201);
}

#[tokio::test]
#[ignore = "needs unshare and nsenter"]
async fn a_polled_value_that_does_not_fit_is_served_and_holds_no_other_back() {
    let (large, small) = (Upstream::answering(|_| "x".repeat(3 * MIB)).await, Upstream::counting().await);
    let config =
        format!("api.large.url = '{}'\napi.small = {{ url = '{}', min_gap = 0 }}", large.url, small.url);
    let volume = Volume::new(4, &config).await;
    let daemon = volume.start().await;
    until("the failure is known", async || daemon.get("/v1/stats").await.json()["storage_error"].is_string())
        .await;
    assert_eq!(daemon.read("large").await.expect(200).body.len(), 3 * MIB);
    daemon.ready().await;
    daemon.refresh("small").await.expect(200);
    put_text(&daemon, "plain", 10).await.expect(201);

    daemon.stop().await;
    assert_eq!(volume.start().await.value("small").await, json!({ "n": 2 }));
}
