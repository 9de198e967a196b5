//! Parts of values are remembered, and still follow every change of their value and of who may read it.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{Daemon, Project, Reply, Upstream, until};

/// Large enough for its parts to be made on another thread, and for it to be saved in place.
fn large(count: u32) -> Value {
    json!({ "items": vec!["x".repeat(1000); 1100], "meta": { "count": count, "name": "a\"b" } })
}

/// The second read is answered from what the first left, and must not differ.
async fn twice(daemon: &Daemon, target: &str) -> Reply {
    let path = format!("/v1/values/{target}");
    let (first, second) = (daemon.call(Method::GET, &path).await, daemon.call(Method::GET, &path).await);
    assert_eq!((first.status, first.text()), (second.status, second.text()), "{target}");
    for name in ["etag", "content-type", "cache-control", "freshd-state", "freshd-expires-at"] {
        assert_eq!(first.header(name), second.header(name), "{name} of {target}");
    }
    second
}

#[tokio::test]
async fn a_part_changes_and_ends_with_its_value() {
    let daemon = Project::new("").start().await;
    let mut names = Vec::new();
    for count in [12, 21, 12] {
        daemon.send(Method::PUT, "/v1/values/k", &large(count)).await;
        assert_eq!(twice(&daemon, "k?path=$.meta.count").await.json(), count);
        assert_eq!(twice(&daemon, "k?path=$.meta.name").await.text(), r#""a\"b""#);
        let name = twice(&daemon, "k?path=$.meta.name&raw").await;
        assert_eq!((&*name.text(), name.header("content-type")), ("a\"b", Some("text/plain; charset=utf-8")));
        names.push(name.header("etag").unwrap().to_owned());
    }
    assert!(names.iter().all(|etag| *etag == names[0]));
    let unless_same = daemon.anonymous(Method::GET, "/v1/values/k?path=$.meta.name&raw");
    Reply::to(unless_same.header("if-none-match", &names[0])).await.expect(304);
    assert_eq!(twice(&daemon, "k?path=$.absent").await.json()["code"], "no_match");

    daemon.call(Method::DELETE, "/v1/values/k").await;
    assert_eq!(twice(&daemon, "k?path=$.meta.count").await.json()["code"], "not_found");

    daemon.send(Method::PUT, "/v1/values/k?ttl=1h", &json!("text")).await;
    assert_eq!(twice(&daemon, "k?raw&min_ttl=30m").await.text(), "text");
    assert_ne!(daemon.get("/v1/values/k?raw&min_ttl=2h").await.status, 200);
    daemon.call(Method::PATCH, "/v1/values/k?ttl=50ms").await;
    until("the part ends", async || daemon.get("/v1/values/k?raw").await.status == 404).await;
}

#[tokio::test]
async fn a_remembered_part_needs_a_key_once_its_value_is_secret() {
    let upstream = Upstream::answering(|_| axum::Json(json!({ "token": "hunter2" }))).await;
    let config = format!("[api.a]\nurl = '{}'\nttl = '1h'\n", upstream.url);
    let daemon = Project::new(&config).start().await;
    daemon.ready().await;
    let path = "/v1/values/a?path=$.token&raw";
    assert_eq!(daemon.get(path).await.text(), "hunter2");

    daemon.project.write("apis.toml", config + "secret = true");
    daemon.call(Method::POST, "/v1/reload").await.expect(200);
    assert_eq!(twice(&daemon, "a?path=$.token&raw").await.header("cache-control"), Some("no-store"));
    Reply::to(daemon.anonymous(Method::GET, path)).await.expect(401);
}

#[tokio::test]
async fn each_read_of_a_part_counts_once() {
    let daemon = Project::new("").start().await;
    daemon.send(Method::PUT, "/v1/values/k", &json!({ "a": 1 })).await;
    twice(&daemon, "k?path=$.a").await.expect(200);
    let stats = daemon.call(Method::GET, "/v1/stats").await.json();
    assert_eq!((&stats["hits"], &stats["misses"]), (&json!(2), &json!(0)));
}

#[tokio::test]
async fn more_callers_than_may_wait_share_the_work_on_one_part() {
    let daemon = Project::new("").start().await;
    daemon.send(Method::PUT, "/v1/values/k", &large(7)).await;
    for reply in join_all((0..300).map(|_| daemon.get("/v1/values/k?path=$..count"))).await {
        assert_eq!(reply.expect(200).json(), json!([7]));
    }
}

#[tokio::test]
async fn a_template_follows_a_part_of_a_large_entry_which_outlasts_a_restart() {
    for store in ["", "[store]\nencryption_key = '0123456789abcdef0123456789abcdef'"] {
        let count = std::sync::atomic::AtomicU32::new(1);
        let upstream = Upstream::answering(move |_| {
            axum::Json(large(count.fetch_add(1, std::sync::atomic::Ordering::SeqCst)))
        })
        .await;
        let config = format!(
            "{store}\n[api.large]\nurl = '{}'\nttl = '1h'\nmin_gap = 0\n\
             [api.summary]\nvalue = ['{{{{ api.large.meta.count }}}}', '{{{{ api.large.items | length }}}}']",
            upstream.url
        );
        let daemon = Project::new(&config).start().await;
        daemon.value_becomes("summary", &json!([1, 1100])).await;
        daemon.refresh("large").await.expect(200);
        daemon.value_becomes("summary", &json!([2, 1100])).await;
        let daemon = daemon.restart().await;
        assert!(daemon.value("large").await == large(2));
    }
}
