//! Unchanged SDKs through a forward.

use std::convert::Infallible;
use std::process::Stdio;

use axum::Json;
use axum::body::Body;
use axum::response::IntoResponse;
use http::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::support::{Daemon, Output, PATIENCE, Project, Upstream, free_port, repository, until};

const KEY: &str = "the-key-of-the-bot";

async fn daemon_with(forwards: &str) -> Daemon {
    Project::new(&format!("[client.bot]\nkey = '{KEY}'\nforward = '*'\n{forwards}")).start().await
}

fn python(project: &Project) -> Command {
    let mut python = project.program(repository("target/peers/venv/bin/python"));
    python.env("AWS_EC2_METADATA_DISABLED", "true");
    python
}

fn sdk(project: &Project, name: &str, base_url: &str) -> Command {
    let mut python = python(project);
    python.arg(repository("tests/peers/forwarding/sdks.py")).args([name, base_url, KEY]);
    python
}

fn through(daemon: &Daemon, name: &str, forward: &str) -> Command {
    sdk(&daemon.project, name, &format!("{}/v1/forward/{forward}", daemon.url))
}

async fn result_of(command: Command) -> Value {
    serde_json::from_str(&Output::of(command).await.success()).unwrap()
}

#[tokio::test]
#[ignore = "needs PyGithub"]
async fn pygithub_follows_an_object_s_url_and_its_pages() {
    let github = Upstream::answering(|request| {
        let repository = format!("http://{}/repos/shop/site", request.header("host").unwrap());
        let issue = |number: u32, title: Value| json!({ "url": format!("{repository}/issues/{number}"), "title": title });
        let page = request.query().get("page").map_or(1, |page| page.parse().unwrap());
        let issues = Json([2 * page - 1, 2 * page].map(|number| issue(number, number.to_string().into())));
        match request.path() {
            _ if request.header("authorization") != Some("Bearer github-token") => StatusCode::UNAUTHORIZED.into_response(),
            "/repos/shop/site" => Json(json!({ "url": repository })).into_response(),
            _ if request.method == Method::POST => Json(issue(7, request.json()["title"].clone())).into_response(),
            _ if page == 3 => issues.into_response(),
            _ => ([("link", format!("<{repository}/issues?page={}>; rel=\"next\"", page + 1))], issues).into_response(),
        }
    })
    .await;
    let daemon = daemon_with(&format!(
        "[forward.github]\nurl = '{}'\nbearer = 'github-token'\ncache.ttl = '1h'\nrewrite_links = true\n\
         allow = ['GET /repos/shop/**', 'POST /repos/shop/*/issues']",
        github.url
    ))
    .await;
    // The second time, the repository is cached, and the write has dropped the pages.
    for requests in [5, 9] {
        assert_eq!(
            result_of(through(&daemon, "github", "github")).await,
            json!(["1", "2", "3", "4", "5", "6", "new"])
        );
        assert_eq!(github.count(), requests);
    }
}

#[tokio::test]
#[ignore = "needs openai"]
async fn openai_gets_each_chunk_before_the_next_is_sent() {
    let (feed, fed) = mpsc::unbounded_channel::<String>();
    let fed = parking_lot::Mutex::new(Some(fed));
    let api = Upstream::answering(move |_| {
        let mut fed = fed.lock().take().unwrap();
        let events = futures_util::stream::poll_fn(move |context| {
            fed.poll_recv(context)
                .map(|data| data.map(|data| Ok::<_, Infallible>(format!("data: {data}\n\n"))))
        });
        ([("content-type", "text/event-stream")], Body::from_stream(events))
    })
    .await;
    let daemon = daemon_with(&format!(
        "[forward.ai]\nurl = '{}/v1'\nbearer = 'openai-token'\nallow = 'POST /**'",
        api.url
    ))
    .await;
    let mut child = through(&daemon, "openai", "ai").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    for word in ["one", "two", "three"] {
        feed.send(json!({ "choices": [{ "index": 0, "delta": { "content": word } }] }).to_string()).unwrap();
        assert_eq!(timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().as_deref(), Some(word));
    }
    feed.send("[DONE]".into()).unwrap();
    drop(feed);
    assert!(timeout(PATIENCE, child.wait()).await.unwrap().unwrap().success());
    let sent = &api.requests()[0];
    assert_eq!(
        (sent.path(), sent.header("authorization")),
        ("/v1/chat/completions", Some("Bearer openai-token"))
    );
    assert_eq!(sent.json()["stream"], true);
}

#[tokio::test]
#[ignore = "needs boto3 and moto"]
async fn boto3_works_against_a_moto_that_checks_signatures() {
    let (folder, port) = (Project::empty(), free_port());
    let mut moto = python(&folder);
    moto.args(["-m", "moto.server", "-H", "127.0.0.1", "-p", &port.to_string()]).stderr(Stdio::null());
    let mut moto = moto.env("INITIAL_NO_AUTH_ACTION_COUNT", "3").stdout(Stdio::null()).spawn().unwrap();
    until("moto listens", async || {
        assert!(moto.try_wait().unwrap().is_none(), "moto ended; run tests/peers/install");
        TcpStream::connect(("127.0.0.1", port)).await.is_ok()
    })
    .await;
    let url = format!("http://127.0.0.1:{port}");
    let user = result_of(sdk(&folder, "moto_user", &url)).await;
    let forward = |name: &str, service: &str, secret: &Value| {
        let keys = format!("access_key_id = {}, secret_access_key = {secret}", user[0]);
        format!(
            "[forward.{name}]\nurl = '{url}'\nallow = '* /**'\naws = {{ region = 'us-east-1', service = '{service}', {keys} }}\n"
        )
    };
    let forwards = [
        forward("s3", "s3", &user[1]),
        forward("sts", "sts", &user[1]),
        forward("wrong", "sts", &json!("other")),
    ];
    let daemon = daemon_with(&forwards.concat()).await;

    let expected = json!({ "keys": ["a b/c.txt", "d", "large"], "first": ["a b/c.txt", { "by": "bot" }], "large_is_whole": true });
    assert_eq!(result_of(through(&daemon, "s3", "s3")).await, expected);
    assert!(result_of(through(&daemon, "identity", "sts")).await.to_string().contains("user/freshd"));
    assert!(Output::of(through(&daemon, "identity", "wrong")).await.stderr.contains("SignatureDoesNotMatch"));
}
