//! Walks that are cut short.

use serde_json::json as object;

use super::{HOUR, Request, Response, Scene, json};
use crate::engine::Selector;

const LIST: &str = "[api.list]\nurl = 'http://shop/1'\npages = { next = 'link' }\njitter = 0\n";

/// One of five pages.
fn page(request: &Request) -> Response {
    let number: u32 = request.path[1..].parse().unwrap();
    let reply = json(object!([number]));
    if number < 5 { reply.header("link", format!("</{}>; rel=next", number + 1)) } else { reply }
}

#[tokio::test(start_paused = true)]
async fn a_list_with_more_pages_than_the_quota_allows_gets_its_value() {
    for retry_after in [None, Some(2)] {
        let mut served = Vec::new();
        let scene = Scene::lone(LIST, move |request| {
            served.retain(|&at| request.at < at + 2.0);
            match (served.len(), retry_after) {
                (3.., None) => json("{}").status(429),
                (3.., Some(seconds)) => json("{}").status(429).header("retry-after", seconds),
                _ => {
                    served.push(request.at);
                    page(request)
                }
            }
        });
        let scene = scene.await;
        assert_eq!(scene.read("list").await.unwrap(), object!([1, 2, 3, 4, 5]));
        assert_eq!((scene.times("/1").len(), scene.engine().stats.failures.total()), (1, 0));
        assert_eq!(scene.status("list").fetched_at.unwrap().0.seconds() as u64, super::EPOCH);
    }
}

#[tokio::test(start_paused = true)]
async fn a_walk_goes_on_after_a_long_pause() {
    let scene = Scene::lone(LIST, |request| match &*request.path {
        "/3" => page(request).header("x-ratelimit-remaining", 0).header("x-ratelimit-reset", HOUR),
        _ => page(request),
    });
    let scene = scene.await;
    scene.until(HOUR + 1).await;
    assert_eq!(scene.times("/"), [0, 0, 0, HOUR, HOUR]);
    assert_eq!(scene.engine().stats.failures.total(), 0);
}

/// Page 3 fails with `status` for the first 10 seconds.
async fn failing_at_page_3(settings: &str, status: u16) -> Scene {
    let script = move |it: &Request| {
        if it.path == "/3" && it.at < 10.0 { json("{}").status(status) } else { page(it) }
    };
    let scene = Scene::lone(&[LIST, settings].concat(), script).await;
    scene.until(0).await;
    scene
}

#[tokio::test(start_paused = true)]
async fn a_passing_failure_resumes_at_its_page_and_a_lasting_one_starts_again() {
    for (status, walks) in [(500, 1), (429, 1), (400, 2)] {
        let scene = failing_at_page_3("", status).await;
        scene.until(9).await;
        assert!(scene.status("list").failures > 0);
        scene.until(90).await;
        assert_eq!(scene.read("list").await.unwrap(), object!([1, 2, 3, 4, 5]));
        assert_eq!(scene.times("/1").len(), walks, "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn pages_are_not_kept_past_the_ttl_a_refresh_or_an_invalidation() {
    let scene = failing_at_page_3("ttl = 5", 500).await;
    scene.until(9).await;
    assert_eq!(scene.times("/1").len(), 2);

    let scene = failing_at_page_3("", 500).await;
    scene.until(11).await;
    scene.engine().refresh("list", false).await.unwrap();
    assert_eq!(scene.times("/1"), [0, 11]);

    let scene = failing_at_page_3("", 500).await;
    let (keys, may_write) = (vec!["list".into()], Box::new(|_: &str| true));
    scene
        .engine()
        .invalidate(Selector { keys, prefix: None, tags: Default::default(), may_write })
        .await
        .unwrap();
    scene.until(30).await;
    assert_eq!(scene.times("/1").len(), 2);
}
