//! `previous`, `for_each` and computed values across daemons.

use serde_json::json;

use super::harness::{all_hold, three};
use super::redis::Redis;
use crate::support::Upstream;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn each_daemon_goes_on_where_another_left_off() {
    let (redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let entries = "
        defaults.min_gap = 0
        [api]
        list = { url = 'UPSTREAM/list/{{ previous | length if previous else 0 }}', jq = '$previous + [$previous | length]' }
        each = { for_each = '{{ api.list }}', url = 'UPSTREAM/item/{{ item }}', jq = '$item' }
        count = { value = '{{ api.each | length }}' }
    ";
    let daemons = three(&redis, &entries.replace("UPSTREAM", &upstream.url)).await;
    all_hold(&daemons, "count", Some(json!(1))).await;
    for (daemon, count) in daemons.iter().zip(2..) {
        daemon.refresh("list").await.expect(200);
        all_hold(&daemons, "count", Some(json!(count))).await;
    }
    let paths: Vec<_> = upstream.requests().iter().map(|request| request.path().to_owned()).collect();
    assert_eq!(paths, (0..4).flat_map(|n| [format!("/list/{n}"), format!("/item/{n}")]).collect::<Vec<_>>());
}
