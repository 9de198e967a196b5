//! Changing the `encryption_key` of a fleet.

use serde_json::json;

use super::harness::*;
use super::provider::Provider;
use super::redis::Redis;
use crate::support::{Daemon, Project, until};

const NEW_KEY: &str = "the-fleet-s-next-key";

fn keyed(redis: &Redis, provider: &Provider, key: &str, previous: &[&str]) -> String {
    let file = config(&redis.url(), &provider.entry()).replace(ENCRYPTION_KEY, key);
    format!("{file}previous_encryption_keys = {previous:?}")
}

async fn restart_with(daemon: Daemon, file: &str) -> Daemon {
    let project = daemon.stop().await;
    project.write("apis.toml", file);
    project.start().await
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn three_rolling_restarts_change_the_key_and_lose_nothing() {
    let (redis, provider) = (Redis::new().await, Provider::start().await);
    let mut fleet = vec![join(&redis, &provider.entry()).await, join(&redis, &provider.entry()).await];
    fleet[0].send(http::Method::PUT, "/v1/values/old?ttl=1h", &json!(1)).await.expect(201);
    for (key, previous) in [(ENCRYPTION_KEY, &[NEW_KEY][..]), (NEW_KEY, &[ENCRYPTION_KEY]), (NEW_KEY, &[])] {
        for _ in 0..2 {
            let restarted = restart_with(fleet.remove(0), &keyed(&redis, &provider, key, previous)).await;
            fleet.push(restarted);
            rotate(&fleet[0]).await;
            all_hold(&fleet, "token", provider.newest_access_token()).await;
        }
    }
    let newcomer = Project::new(&keyed(&redis, &provider, NEW_KEY, &[])).start().await;
    assert_eq!(newcomer.value("old").await, 1);
    assert!(redis.cli(&["ttl", "freshd:record:value:old"]).await.trim().parse::<i32>().unwrap() > 0);
    rotate(&newcomer).await;
    provider.saw_no_token_twice();
    assert!(!fleet.iter().any(|daemon| daemon.log().contains("cannot be read")));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_daemon_that_lacks_the_new_key_says_so_and_sends_no_spent_token() {
    let (redis, provider) = (Redis::new().await, Provider::start().await);
    let (first, behind) = (join(&redis, &provider.entry()).await, join(&redis, &provider.entry()).await);
    rotate(&behind).await;
    let file = keyed(&redis, &provider, NEW_KEY, &[ENCRYPTION_KEY]);
    let first = restart_with(first, &file).await;
    rotate(&first).await;
    link_complains(&behind, "previous_encryption_keys").await;
    assert_ne!(behind.refresh("token").await.status, 200);

    rotate(&restart_with(behind, &file).await).await;
    provider.saw_no_token_twice();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_start_with_a_mistyped_key_does_not_lock_out_the_right_one() {
    let (redis, provider) = (Redis::new().await, Provider::start().await);
    let _founder = join(&redis, "").await;
    let project = Project::new(&keyed(&redis, &provider, NEW_KEY, &[]));
    let refused = project.run(&["run", "--listen", "127.0.0.1:0"]).await;
    assert!(refused.stderr.contains("another `encryption_key`"), "{refused:?}");
    project.write("apis.toml", config(&redis.url(), ""));
    link_becomes([&project.start().await], "up").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn what_an_old_daemon_writes_after_the_last_new_one_has_joined_is_sealed_again() {
    let (redis, provider) = (Redis::new().await, Provider::start().await);
    let old = Project::new(&keyed(&redis, &provider, ENCRYPTION_KEY, &[NEW_KEY])).start().await;
    put_when_possible(&old, "early", json!(1)).await;
    let keys_in_use = async || redis.cli(&["hkeys", "freshd:keys"]).await;
    let old_key = keys_in_use().await;
    let new = Project::new(&keyed(&redis, &provider, NEW_KEY, &[ENCRYPTION_KEY])).start().await;
    rotate(&new).await;
    put_when_possible(&old, "late", json!(1)).await;
    old.stop().await;
    until("the old key is out of use", async || !keys_in_use().await.contains(old_key.trim())).await;
    let newcomer = Project::new(&keyed(&redis, &provider, NEW_KEY, &[])).start().await;
    assert_eq!(newcomer.value("late").await, 1);
}
