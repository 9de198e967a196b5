//! Changing the `encryption_key` of a fleet.

use serde_json::json;

use super::harness::*;
use super::provider::Provider;
use super::redis::Redis;
use crate::support::{Daemon, Project};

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
