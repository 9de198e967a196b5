use std::io::pipe;
use std::process::Stdio;

use http::Method;
use serde_json::{Value, json};

use crate::support::{Output, PATIENCE, Project, Upstream, eventually};

const COMMANDS: &str = "run demo init import check try get set delete refresh invalidate watch reload status \
                        login exec schema completions";

#[tokio::test]
async fn help_lists_every_command_and_gives_examples() {
    let project = Project::empty();
    let overview = project.run(&["--help"]).await.success();
    assert!(overview.contains("Example"), "{overview}");
    for command in COMMANDS.split_whitespace() {
        assert!(overview.contains(&format!("\n  {command} ")), "{command} is not in {overview}");
        let help = project.run(&[command, "--help"]).await.success();
        assert!(help.contains(&format!("Usage: freshd {command}")), "{help}");
    }
    for command in ["import", "get", "exec"] {
        let help = project.run(&[command, "--help"]).await.success();
        assert!(help.contains("Example"), "{help}");
    }
}

#[tokio::test]
async fn completions_know_every_command() {
    let project = Project::empty();
    for shell in ["bash", "zsh", "fish"] {
        let script = project.run(&["completions", shell]).await.success();
        for command in COMMANDS.split_whitespace() {
            assert!(script.contains(command), "{shell} lacks {command}");
        }
    }
    let unknown = project.run(&["completions", "dos"]).await;
    assert_eq!(unknown.code, Some(2));
    assert!(unknown.stderr.contains("bash"), "{}", unknown.stderr);
}

#[tokio::test]
async fn the_schema_explains_the_keys_of_an_entry() {
    let schema: Value = serde_json::from_str(&Project::empty().run(&["schema"]).await.success()).unwrap();
    assert!(schema["$schema"].as_str().unwrap().contains("json-schema.org"));
    assert_eq!(schema["additionalProperties"], false);
    let resolve = |node: &Value| match node["$ref"].as_str() {
        Some(reference) => schema.pointer(&reference[1..]).unwrap().clone(),
        None => node.clone(),
    };
    let entry = resolve(&resolve(&schema["properties"]["api"])["additionalProperties"]);
    assert_eq!(entry["additionalProperties"], false);
    let keys = "url method query headers json form body bearer basic oauth2 jwt timeout max_body tls proxy \
                pages args idle max_members format renew_if accept_status accept_if expires jsonpath jq \
                command ttl stale_for every jitter cron timezone refresh_window min_gap mode initial secret \
                tags write_to on_change on_error";
    for key in keys.split_whitespace() {
        assert!(entry["properties"][key]["description"].is_string(), "`{key}` is not explained");
    }
}

#[tokio::test]
async fn an_imported_command_runs_once_its_variable_is_set() {
    let upstream = Upstream::counting().await;
    let url = format!("{}/v1?q=1", upstream.url);
    let line = format!("curl -s '{url}' -H 'Authorization: Bearer hunter2'");
    let project = Project::empty();
    let imported = project.run(&["import", "--name", "shop", &line]).await;
    assert!(imported.stderr.contains("SHOP_TOKEN") && imported.stderr.contains("`-s`"), "{imported:?}");
    assert!(!format!("{imported:?}").contains("hunter2"), "{imported:?}");
    let split = ["import", "--name", "shop", "curl", "-s", &url, "-H", "Authorization: Bearer hunter2"];
    assert_eq!(project.run(&split).await.success(), imported.stdout);

    project.write("apis.toml", imported.success());
    let daemon = project.env("SHOP_TOKEN", "hunter2").start().await;
    assert_eq!(daemon.value("shop").await, json!({ "n": 1 }));
    assert_eq!(upstream.requests()[0].header("authorization"), Some("Bearer hunter2"));
}

#[tokio::test]
async fn a_flag_that_cannot_be_imported_is_named() {
    let refused = Project::empty().run(&["import", "curl --ntlm -u a:b http://127.0.0.1"]).await;
    assert_eq!((refused.code, refused.stdout.as_str()), (Some(2), ""));
    assert!(refused.stderr.contains("`--ntlm`"), "{}", refused.stderr);
}

#[tokio::test]
async fn with_no_daemon_a_command_says_how_to_start_one() {
    let never_started = Project::new("");
    let stopped = Project::new("").start().await.stop().await;
    let commands: [&[&str]; 5] =
        [&["get", "a"], &["status"], &["reload"], &["watch"], &["exec", "--env", "A=a", "--", "true"]];
    for project in [never_started, stopped] {
        for command in commands {
            let Output { code, stdout, stderr } = project.run(command).await;
            assert_eq!((code, stdout.as_str()), (Some(1), ""), "{command:?}: {stderr}");
            assert!(stderr.contains("freshd run") && stderr.contains(".freshd"), "{command:?}: {stderr}");
        }
    }
}

#[tokio::test]
async fn a_closed_pipe_ends_a_command_quietly() {
    let daemon = Project::new("").start().await;
    daemon.send(Method::PUT, "/v1/values/a", &json!(0)).await.expect(201);
    let commands: [&[&str]; 8] = [
        &["get", "a"],
        &["status"],
        &["status", "--json"],
        &["watch"],
        &["schema"],
        &["completions", "bash"],
        &["import", "curl http://127.0.0.1"],
        &["--help"],
    ];
    let mut writes = 0;
    for arguments in commands {
        let (reader, writer) = pipe().unwrap();
        drop(reader);
        let mut child =
            daemon.project.command(arguments).stdout(writer).stderr(Stdio::piped()).spawn().unwrap();
        // `watch` notices only when it has something to print.
        eventually(&format!("{arguments:?} ends"), async || {
            writes += 1;
            daemon.send(Method::PUT, "/v1/values/a", &json!(writes)).await.expect(200);
            child.try_wait().unwrap()
        })
        .await;
        let output = tokio::time::timeout(PATIENCE, child.wait_with_output()).await.unwrap().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr).to_lowercase();
        assert!(!stderr.contains("pipe") && !stderr.contains("error"), "{arguments:?}: {stderr}");
        assert_eq!(output.status.code(), Some(0), "{arguments:?}: {stderr}");
    }
}
