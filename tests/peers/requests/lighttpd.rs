//! Digest against a real server.

use std::fs;

use serde_json::json;
use tokio::net::TcpStream;

use super::oracle::{BODY, Expected, compare, project};
use crate::support::{Project, free_port, until};

const CONFIG: &str = r#"
server.modules = ("mod_auth", "mod_authn_file", "mod_accesslog")
server.bind = "127.0.0.1"
server.port = PORT
server.document-root = var.CWD + "/www"
server.errorlog = var.CWD + "/error.log"
accesslog.filename = var.CWD + "/access.log"
accesslog.format = "%s %U"
auth.backend = "plain"
auth.backend.plain.userfile = var.CWD + "/users"
auth.require = (
    "/md5" => ("method" => "digest", "realm" => "a box", "require" => "valid-user", "algorithm" => "MD5"),
    "/sha" => ("method" => "digest", "realm" => "a box", "require" => "valid-user", "algorithm" => "SHA-256"),
    "/both" => ("method" => "digest", "realm" => "a box", "require" => "valid-user", "algorithm" => "SHA-256|MD5"),
)
"#;

async fn lighttpd() -> (Project, String, tokio::process::Child) {
    let (folder, port) = (project(), free_port());
    folder.write("lighttpd.conf", CONFIG.replace("PORT", &port.to_string()));
    folder.write("users", "admin:pässword\n");
    for path in ["www/md5", "www/sha", "www/both"] {
        folder.write(path, BODY);
    }
    // Debian keeps lighttpd off an ordinary user's PATH.
    let program = if fs::exists("/usr/sbin/lighttpd").unwrap() { "/usr/sbin/lighttpd" } else { "lighttpd" };
    let mut process = folder
        .program(program)
        .args(["-D", "-f", "lighttpd.conf"])
        .spawn()
        .expect("lighttpd is not installed");
    until("lighttpd listens", async || {
        assert!(process.try_wait().unwrap().is_none(), "lighttpd ended");
        TcpStream::connect(("127.0.0.1", port)).await.is_ok()
    })
    .await;
    (folder, format!("http://127.0.0.1:{port}"), process)
}

#[tokio::test]
#[ignore = "needs curl and lighttpd"]
async fn an_imported_digest_command_passes_with_each_algorithm() {
    let (_folder, url, _process) = lighttpd().await;
    for path in ["md5", "sha?a=b%20c&d", "both"] {
        let command = format!(r#"curl --digest -u "$ID:$SECRET" '{url}/{path}'"#);
        compare(&project(), &command, Expected::Same).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs lighttpd"]
async fn one_challenge_serves_many_polls_and_a_wrong_password_is_tried_once() {
    let (folder, url, _process) = lighttpd().await;
    let config = "
        defaults.min_gap = 0
        api.right = { url = 'URL/sha', digest = { user = 'admin', password = 'pässword' } }
        api.wrong = { url = 'URL/md5', digest = { user = 'admin', password = 'other' }, mode = 'on_read' }
    ";
    let daemon = Project::new(&config.replace("URL", &url)).start().await;
    assert_eq!(daemon.value("right").await, json!({ "ok": true }));
    for _ in 0..2 {
        daemon.refresh("right").await.expect(200);
    }
    daemon.refresh("wrong").await.expect(502);
    assert_eq!(daemon.failure("wrong").await["kind"], "unauthorized");

    let log = || fs::read_to_string(folder.path("access.log")).unwrap();
    until("lighttpd has logged the requests", async || log().lines().count() >= 6).await;
    assert_eq!(log(), "401 /sha\n200 /sha\n200 /sha\n200 /sha\n401 /md5\n401 /md5\n");
}
