//! A Redis that answers, but refuses some commands or all of them for a while.

use futures_util::future::join_all;
use http::Method;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::failover::{has, id_of, meet, node};
use super::harness::*;
use super::provider::Provider;
use super::redis::Redis;
use crate::support::{Daemon, Project, until};

/// The link's error must name `cause`, and must not blame the URL.
async fn assert_cause(daemon: &Daemon, cause: &str) {
    link_complains(daemon, cause).await;
    let error = link(daemon).await["error"].to_string();
    assert!(!error.contains("[store] redis"), "{error}");
}

#[tokio::test]
#[ignore = "needs the current redis-server"]
async fn a_daemon_joins_a_full_redis_without_the_subscription_and_subscribes_later() {
    let redis = Redis::current().await;
    let first = join(&redis, "").await;
    for number in 0..12 {
        put(&first, &format!("big/{number}"), json!("x".repeat(500_000))).await.expect(201);
    }
    redis.cli(&["config", "set", "maxmemory", "4mb"]).await;
    let latecomer = Project::new(&config(&redis.url(), "")).start().await;
    assert!(held(&latecomer, "big/0").await.is_some());
    has(&redis, &["pubsub", "numsub", "freshd:changed"], "\n1").await;

    let terms = redis.cli(&["hlen", "freshd:terms"]).await;
    latecomer.call(Method::DELETE, "/v1/values/big/0").await.expect(200);
    first.call(Method::DELETE, "/v1/values/big/1").await.expect(200);
    for key in ["big/0", "big/1"] {
        all_hold([&first, &latecomer], key, None).await;
    }
    latecomer.project.run(&["invalidate", "--prefix", "big/"]).await.success();
    has(&redis, &["pubsub", "numsub", "freshd:changed"], "\n2").await;
    link_becomes([&first, &latecomer], "up").await;
    assert_eq!(redis.cli(&["hlen", "freshd:terms"]).await, terms);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn without_wait_the_link_stays_up_and_the_remedy_lets_the_token_out() {
    let (nodes, provider) =
        (join_all([node("rename-command WAIT ''"), node("")]).await, Provider::start().await);
    let [primary, replica] = &nodes[..] else { unreachable!() };
    primary.cli(&["cluster", "addslotsrange", "0", "16383"]).await;
    meet(replica, primary).await;
    has(replica, &["cluster", "nodes"], &id_of(primary).await).await;
    replica.cli(&["cluster", "replicate", &id_of(primary).await]).await;
    // A replica is listed only once it has been sent something.
    has(primary, &["cluster", "info"], "cluster_state:ok").await;
    has(replica, &["info", "replication"], "master_link_status:up").await;
    primary.cli(&["set", "anything", "1"]).await;
    has(primary, &["cluster", "slots"], &id_of(replica).await).await;

    let url = primary.url().replace("redis://", "redis+cluster://");
    let daemon = Project::new(&config(&url, &provider.entry())).start().await;
    let remedy = r#"redis:// URL, with `prefix = "{freshd}"`"#;
    until("the log has the remedy", async || daemon.log().contains(remedy)).await;
    assert!(daemon.refresh("token").await.text().contains("redis:// URL"));
    put(&daemon, "kept", json!(1)).await.expect(201);
    assert_eq!(link(&daemon).await["link"], "up");
    assert_eq!((provider.issued(), daemon.log().matches("ERROR").count()), (0, 1), "{}", daemon.log());

    let mended = config(&primary.url(), &provider.entry()) + "prefix = '{freshd}'";
    let mended = Project::new(&mended).start().await;
    assert_eq!(mended.value("kept").await, 1);
    rotate(&mended).await;
    provider.saw_no_token_twice();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_is_loading_says_so() {
    // Loading takes 20 ms a key, and Redis answers between the keys.
    let slow = "appendonly no\nkey-load-delay 20000\nloading-process-events-interval-bytes 1024";
    let mut redis = Redis::with(Project::empty(), slow).await;
    let daemon = join(&redis, "").await;
    redis.cli(&["eval", "for i = 1, 5000 do redis.call('SET', i, string.rep('x', 1024)) end", "0"]).await;
    redis.cli(&["save"]).await;
    redis.kill().await;
    redis.start().await;
    assert_cause(&daemon, "is loading its data").await;
    redis.cli(&["config", "set", "key-load-delay", "0"]).await;
    put_when_possible(&daemon, "k", json!(1)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_is_busy_with_a_script_says_so() {
    let redis = Redis::with(Project::empty(), "busy-reply-threshold 50").await;
    let daemon = join(&redis, "").await;
    let mut other_client = TcpStream::connect(("127.0.0.1", redis.port)).await.unwrap();
    other_client.write_all(b"EVAL 'while true do end' 0\r\n").await.unwrap();
    assert_cause(&daemon, "SCRIPT KILL").await;
    redis.cli(&["script", "kill"]).await;
    put_when_possible(&daemon, "k", json!(1)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_that_is_down_says_so() {
    let node = node("").await;
    node.cli(&["cluster", "addslotsrange", "1", "16383"]).await;
    let url = node.url().replace("redis://", "redis+cluster://");
    let daemon = Project::new(&config(&url, "")).start().await;
    assert_cause(&daemon, "its cluster is down").await;
    node.cli(&["cluster", "addslots", "0"]).await;
    put_when_possible(&daemon, "k", json!(1)).await;
}
