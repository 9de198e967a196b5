use axum::Json;
use axum::response::IntoResponse;
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::calls::*;
use crate::support::{Daemon, Reply, Upstream};

fn counters<const N: usize>(document: &Value, names: [&str; N]) -> [u64; N] {
    names.map(|name| document[name].as_u64().unwrap_or_else(|| panic!("no {name} in {document}")))
}

#[tokio::test]
async fn reads_and_fetches_are_counted_in_all_and_for_each_key() {
    let upstream = Upstream::answering(|request| match request.number {
        1 => Json(1).into_response(),
        _ => StatusCode::NOT_FOUND.into_response(),
    })
    .await;
    let daemon =
        ready_daemon(&format!("[api.e]\nurl = '{}'\nmode = 'on_read'\nmin_gap = 0", upstream.url)).await;
    put(&daemon, "plain", json!(1)).await;
    for key in ["e", "e", "e", "plain", "plain", "plain", "absent"] {
        daemon.read(key).await;
    }
    daemon.refresh("e").await.expect(502);
    let names = ["hits", "misses", "fetches", "failures"];
    assert_eq!(counters(&stats(&daemon).await, names), [5, 2, 2, 1]);
    assert_eq!(counters(&daemon.status("e").await, names), [2, 1, 2, 1]);
    assert_eq!(counters(&daemon.status("plain").await, names), [3, 0, 0, 0]);

    daemon.get("/v1/values?keys=plain,absent").await.expect(200);
    assert_eq!(counters(&stats(&daemon).await, names), [6, 3, 2, 1]);
}

#[tokio::test]
async fn keys_and_bytes_follow_what_is_held() {
    let daemon = empty_daemon().await;
    let held = async |daemon: &Daemon| counters(&stats(daemon).await, ["keys", "bytes"]);
    put(&daemon, "a", json!("x".repeat(10_000))).await;
    put(&daemon, "b", json!("x".repeat(10_000))).await;
    let [count, bytes] = held(&daemon).await;
    assert!(count == 2 && (20_000..21_000).contains(&bytes), "{count} keys, {bytes} bytes");
    put(&daemon, "a", json!("x".repeat(4000))).await;
    assert_eq!(held(&daemon).await, [2, bytes - 6000]);

    let restarted = daemon.restart().await;
    assert_eq!(held(&restarted).await, [2, bytes - 6000]);
    take(&restarted, "a").await.expect(200);
    invalidate(&restarted, json!({ "all": true })).await;
    assert_eq!(held(&restarted).await, [0, 0]);
}

#[tokio::test]
async fn the_admin_resets_the_counters_and_nothing_else() {
    let upstream = Upstream::counting().await;
    let daemon = ready_daemon(&format!("[api.e]\nurl = '{}'", upstream.url)).await;
    put(&daemon, "plain", json!(1)).await;
    for key in ["e", "plain", "absent"] {
        daemon.read(key).await;
    }
    let names = ["hits", "misses", "fetches", "keys"];
    problem(Reply::to(daemon.anonymous(Method::DELETE, "/v1/stats")).await, 401);
    assert_eq!(counters(&stats(&daemon).await, names), [2, 1, 1, 2]);
    let reset = daemon.call(Method::DELETE, "/v1/stats").await;
    assert!([200, 204].contains(&reset.status), "{reset:?}");
    assert_eq!(counters(&stats(&daemon).await, names), [0, 0, 0, 2]);
    for key in ["e", "plain"] {
        assert_eq!(daemon.status(key).await["hits"], 0, "{key}");
    }
}

#[tokio::test]
async fn failing_entries_are_listed_in_pages_under_a_prefix() {
    let (good, bad) =
        (Upstream::counting().await, Upstream::answering(|_| StatusCode::NOT_FOUND.into_response()).await);
    let entry = |name: String, n: u32| {
        let (url, secret) = (if n.is_multiple_of(2) { &bad.url } else { &good.url }, n.is_multiple_of(3));
        format!("[api.{name}]\nurl = '{url}'\nsecret = {secret}\n")
    };
    let entries =
        ["a", "b", "c"].map(|start| (0..10).map(|n| entry(format!("{start}{n}"), n)).collect::<String>());
    let daemon = ready_daemon(&entries.concat()).await;
    assert_eq!(counters(&stats(&daemon).await["states"], ["fresh", "pending", "failing"]), [15, 15, 15]);
    for filter in ["failing=true", "state=pending"] {
        for (after, keys, next) in
            [("a", json!(["b0", "b2", "b4"]), json!("b4")), ("b4", json!(["b6", "b8"]), json!(null))]
        {
            let page =
                daemon.get(&format!("/v1/entries?{filter}&prefix=b&limit=3&after={after}")).await.json();
            let listed: Value =
                page["entries"].as_array().unwrap().iter().map(|it| it["key"].clone()).collect();
            assert_eq!((listed, &page["next"]), (keys, &next), "{filter} after {after}");
        }
    }
}
