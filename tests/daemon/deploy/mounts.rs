//! A ConfigMap and a Secret, laid out and updated as the kubelet does it.

use std::fs;
use std::os::unix::fs::symlink;

use axum::Json;
use http::Method;
use serde_json::json;

use crate::support::{Project, Reply, Upstream, until};

/// Each file is a link through `..data`, which is swapped for a link to a new folder.
fn publish(project: &Project, volume: &str, version: u32, (name, text): (&str, &str)) {
    let path = |name: &str| project.path(&format!("{volume}/{name}"));
    project.write(&format!("{volume}/..{version}/{name}"), text);
    symlink(format!("..{version}"), path("..data_tmp")).unwrap();
    fs::rename(path("..data_tmp"), path("..data")).unwrap();
    symlink(format!("..data/{name}"), path(name)).ok();
    fs::remove_dir_all(path(&format!("..{}", version - 1))).ok();
}

#[tokio::test]
async fn a_swapped_config_is_reloaded_and_a_swapped_secret_is_used() {
    let upstream = Upstream::answering(|request| Json(json!(request.path()))).await;
    let config = |path: &str| {
        let bearer = "{{ file('../secrets/token') }}";
        format!(
            "include = '../more/*.toml'\n[api.e]\nurl = '{}{path}'\nmin_gap = 0\nbearer = \"{bearer}\"",
            upstream.url
        )
    };
    let included = |path: &str| format!("[api.more]\nurl = '{}{path}'", upstream.url);
    let project = Project::empty();
    publish(&project, "config", 1, ("apis.toml", &config("/1")));
    publish(&project, "more", 1, ("more.toml", &included("/more")));
    publish(&project, "secrets", 1, ("token", "secret-1"));
    let arguments = ["run", "-c", "config/apis.toml", "--state-dir", ".freshd", "--listen", "127.0.0.1:0"];
    let daemon = project.start_with(&arguments).await;
    assert_eq!(daemon.value("e").await, "/1");

    for version in 2..4 {
        let (path, secret) = (format!("/{version}"), format!("secret-{version}"));
        publish(&project, "config", version, ("apis.toml", &config(&path)));
        daemon.value_becomes("e", &json!(path)).await;
        publish(&project, "secrets", version, ("token", &secret));
        daemon.refresh("e").await.expect(200);
        let last = upstream.requests_to(&path).pop().unwrap();
        assert_eq!(last.header("authorization").unwrap(), format!("Bearer {secret}"));
    }
    publish(&project, "more", 2, ("more.toml", &included("/other")));
    daemon.value_becomes("more", &json!("/other")).await;
}

#[tokio::test]
async fn a_swapped_client_key_replaces_the_old_one() {
    let project =
        Project::new("[server]\nrequire_key = true\n[client.app]\nkey = \"{{ file('secrets/key') }}\"");
    publish(&project, "secrets", 1, ("key", "the-first-key-of-the-app"));
    let daemon = project.start().await;
    let status =
        async |key| Reply::to(daemon.anonymous(Method::GET, "/v1/stats").bearer_auth(key)).await.status;
    assert_eq!(status("the-first-key-of-the-app").await, 200);
    publish(&project, "secrets", 2, ("key", "the-second-key-of-the-app"));
    until("the new key works", async || status("the-second-key-of-the-app").await == 200).await;
    assert_eq!(status("the-first-key-of-the-app").await, 401);
}
