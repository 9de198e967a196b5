//! What clients store and declare.

use http::Method;
use serde_json::{Value, json};

use super::reload;
use crate::support::{Daemon, Project, Reply, Upstream, until};

async fn declare(daemon: &Daemon, name: &str, entry: Value) -> Reply {
    daemon.send(Method::PUT, &format!("/v1/entries/{name}"), &entry).await
}

#[tokio::test]
async fn a_read_gives_the_very_text_that_was_put() {
    let daemon = Project::new("").start().await;
    for text in [r#"{"a":1,"b":2}"#, r#"{"b":2,"a":1}"#, r#"{"b":2.0,"a":1}"#] {
        Reply::to(daemon.admin(Method::PUT, "/v1/values/k").body(text)).await;
        assert_eq!(daemon.read("k").await.text(), text);
    }
}

#[tokio::test]
async fn conditions_hold_for_entries_too() {
    let (upstream, daemon) = (Upstream::counting().await, Project::new("").start().await);
    let entry = json!({ "url": upstream.url, "tags": ["first"] });
    let other = json!({ "url": upstream.url, "tags": ["second"] });
    for (method, path, header, tag, body, status) in [
        (Method::PUT, "/v1/entries/e", "if-match", "*", &other, 412),
        (Method::PUT, "/v1/entries/e", "if-none-match", "*", &entry, 201),
        (Method::PUT, "/v1/entries/e", "if-none-match", "*", &other, 412),
        (Method::PUT, "/v1/entries/e", "if-match", "\"0\"", &other, 412),
        (Method::PATCH, "/v1/entries/e", "if-none-match", "*", &other, 412),
        (Method::POST, "/v1/entries", "if-none-match", "*", &json!({ "e": other }), 412),
        (Method::DELETE, "/v1/entries/e", "if-none-match", "*", &other, 412),
        (Method::PUT, "/v1/entries/e", "if-match", "*", &entry, 200),
    ] {
        Reply::to(daemon.admin(method, path).header(header, tag).json(body)).await.expect(status);
    }
    assert_eq!(daemon.status("e").await["tags"], json!(["first"]));
}

#[tokio::test]
async fn an_entry_that_is_used_neither_goes_nor_becomes_a_family() {
    let (upstream, daemon) = (Upstream::counting().await, Project::new("").start().await);
    let both = json!({
        "a": { "url": upstream.url, "remove_after": "200ms" },
        "b": { "url": format!("{}/{{{{ api.a.n }}}}", upstream.url), "min_gap": 0 },
    });
    daemon.send(Method::POST, "/v1/entries", &both).await.expect(200);
    until("its time is over", async || daemon.status("a").await["notes"].to_string().contains("`b`")).await;

    let family = json!({ "url": format!("{}/{{{{ args.id }}}}", upstream.url), "args": ["id"] });
    assert!(declare(&daemon, "a", family.clone()).await.expect(409).text().contains("`b` uses"));
    daemon.send(Method::PATCH, "/v1/entries/a", &family).await.expect(409);
    daemon.call(Method::DELETE, "/v1/entries/a").await.expect(409);
    let daemon = daemon.restart().await;
    daemon.refresh("b").await.expect(200);

    daemon.call(Method::DELETE, "/v1/entries/b").await.expect(204);
    until("it goes with its last user", async || daemon.get("/v1/entries/a").await.status == 404).await;
}

#[tokio::test]
async fn a_user_of_an_entry_that_leaves_the_file_serves_nothing_and_says_why() {
    let upstream = Upstream::counting().await;
    let file = format!("api.a.url = '{}'", upstream.url);
    let daemon = Project::new(&file).start().await;
    declare(&daemon, "b", json!({ "url": format!("{}/{{{{ api.a.n }}}}", upstream.url) })).await.expect(201);
    daemon.value("b").await;
    daemon.project.write("apis.toml", "");
    assert!(daemon.call(Method::POST, "/v1/reload").await.expect(200).text().contains("`b` uses `api.a`"));
    assert!(daemon.read("b").await.expect(503).text().contains("api.a"));
    reload(&daemon, &file).await;
    daemon.value("b").await;
}
