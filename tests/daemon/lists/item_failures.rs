//! `for_each` when items fail, or there is too much of them.

use serde_json::{Value, json};

use super::complaint;
use crate::polling::site::{Canned, Site, assert_mentions, polling};
use crate::support::Upstream;

fn each(on_failure: &str) -> String {
    format!(
        "[api.each]\nfor_each = {{ items = ['a', 'b', 'c'], on_failure = '{on_failure}' }}\n\
         url = 'UPSTREAM/{{{{ item }}}}'\nmin_gap = 0"
    )
}

async fn three() -> Site {
    Site::with([("/a", Canned::json("1")), ("/b", Canned::json("2")), ("/c", Canned::json("3"))]).await
}

#[tokio::test]
async fn nothing_partial_is_stored_and_only_the_failed_item_is_retried_even_after_a_restart() {
    let site = three().await;
    site.set("/b", Canned::empty(500));
    let daemon = polling(&site.upstream, &each("fail")).await;
    assert_mentions(&complaint(&daemon, "each").await, &["1 of 3", "item 2 (\"b\")", "500"]);
    assert_ne!(daemon.read("each").await.status, 200);

    let daemon = daemon.restart().await;
    site.set("/b", Canned::json("2"));
    daemon.value_becomes("each", &json!([1, 2, 3])).await;
    assert_eq!(["/a", "/c"].map(|path| site.upstream.requests_to(path).len()), [1, 1]);
}

#[tokio::test]
async fn skip_and_keep_say_which_items_failed_and_do_not_hide_an_outage() {
    for (on_failure, value) in [("skip", json!([1, 30])), ("keep", json!([1, 2, 30]))] {
        let site = three().await;
        let daemon = polling(&site.upstream, &each(on_failure)).await;
        site.set("/b", Canned::empty(404));
        site.set("/c", Canned::json("30"));
        for _ in 0..2 {
            daemon.refresh("each").await.expect(200);
            assert_eq!(daemon.value("each").await, value);
        }
        assert_mentions(&daemon.project.run(&["status"]).await.success(), &["item 2 (\"b\")", "404"]);

        ["/a", "/b", "/c"].into_iter().for_each(|path| site.set(path, Canned::empty(500)));
        assert_ne!(daemon.refresh("each").await.status, 200);
        assert_eq!(
            (daemon.value("each").await, &daemon.status("each").await["state"]),
            (value, &json!("stale"))
        );
    }
}

#[tokio::test]
async fn a_list_that_is_longer_than_a_quota_gets_to_its_end() {
    // One pause is sat out, and the other is longer than `timeout`.
    for (timeout, pause) in [("30s", 1), ("2s", 3)] {
        let upstream = Upstream::answering(move |request| {
            let reply = Canned::json(&request.path()[1..]);
            match request.number {
                3 => reply.header("x-ratelimit-remaining", 0).header("x-ratelimit-reset", pause),
                _ => reply,
            }
        })
        .await;
        let config = format!(
            "host.'127.0.0.1'.concurrency = 1\n[api.each]\nurl = 'UPSTREAM/{{{{ item }}}}'\ntimeout = '{timeout}'\n\
             for_each = {{ items = '{{{{ range(6) }}}}', on_failure = 'skip' }}"
        );
        polling(&upstream, &config).await.value_becomes("each", &(0..6).collect::<Value>()).await;
        let requests = upstream.requests();
        assert_eq!(requests.len(), 6);
        assert!((requests[3].at - requests[2].at).as_millis() >= pause * 1000 - 1);
    }
}

#[tokio::test]
async fn max_fails_before_any_request_and_max_body_bounds_the_whole() {
    let upstream = Upstream::answering(|_| Canned::json(json!("x".repeat(400)))).await;
    let config = "
        [api]
        many = { for_each = '{{ range(1001) }}', url = 'UPSTREAM/many' }
        large = { for_each = { items = [1, 2, 3], on_failure = 'skip' }, url = 'UPSTREAM/large', max_body = '1KiB' }
        odd = { for_each = '{{ 7 }}', url = 'UPSTREAM/many' }
    ";
    let daemon = polling(&upstream, config).await;
    assert_mentions(&complaint(&daemon, "many").await, &["1001", "for_each.max"]);
    assert_mentions(&complaint(&daemon, "large").await, &["max_body"]);
    assert_mentions(&complaint(&daemon, "odd").await, &["array"]);
    assert!(upstream.requests_to("/many").is_empty());
}

#[tokio::test]
async fn the_status_shows_no_key_that_is_in_an_item() {
    let site = Site::with([("/list", Canned::json("[123456]"))]).await;
    let config = "
        [api]
        list = { url = 'UPSTREAM/list', secret = true }
        of_secret = { for_each = '{{ api.list }}', url = 'UPSTREAM/{{ item }}' }
        of_keys = { for_each = ['hunter2'], url = 'UPSTREAM/me', bearer = '{{ item }}' }
    ";
    let daemon = polling(&site.upstream, config).await;
    for key in ["of_secret", "of_keys"] {
        let failures = daemon.status(key).await["items"]["failures"].to_string();
        assert!(
            failures.contains("404") && !failures.contains("123456") && !failures.contains("hunter2"),
            "{failures}"
        );
    }
}
