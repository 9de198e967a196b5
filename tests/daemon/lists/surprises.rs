//! Replies that could pass for the end of a list, and items that hold secrets.

use serde_json::json;

use super::complaint;
use crate::polling::site::{Canned, Site, assert_mentions, polling, project};

#[tokio::test]
async fn an_error_in_the_middle_of_a_walk_is_not_its_end() {
    let by_status =
        "url = 'UPSTREAM/{{ page }}'\npages = { items = '$.nodes', next = 'page', until = '$status >= 400' }";
    let by_cursor = "url = 'UPSTREAM/{{ page or 1 }}'\npages = { items = '$.nodes', next = '$.next' }";
    for (keys, second) in [
        (by_status, Canned::empty(500)),
        (by_status, Canned::empty(403)),
        (
            by_cursor,
            Canned::json(json!({ "nodes": [3, null], "next": null, "errors": [{ "message": "timed out" }] })),
        ),
        (by_cursor, Canned::json(json!({ "nodes": null, "errors": ["timed out"] }))),
    ] {
        let site =
            Site::with([("/1", Canned::json(json!({ "nodes": [1], "next": 2 }))), ("/2", second)]).await;
        let daemon = polling(&site.upstream, &format!("[api.list]\n{keys}")).await;
        daemon.read("list").await.expect(503);
        assert!(!site.upstream.requests_to("/2").is_empty());
    }
}

#[tokio::test]
async fn skip_gives_an_empty_list_only_if_every_item_is_gone() {
    for (statuses, is_served) in [([404, 410], true), ([403, 403], false), ([404, 401], false)] {
        let site = Site::with([("/a", Canned::empty(statuses[0])), ("/b", Canned::empty(statuses[1]))]).await;
        let config =
            "[api.each]\nfor_each = { items = ['a', 'b'], on_failure = 'skip' }\nurl = 'UPSTREAM/{{ item }}'";
        let reply = polling(&site.upstream, config).await.read("each").await;
        assert_eq!(reply.text() == "[]", is_served, "{statuses:?}: {reply:?}");
    }
}

#[tokio::test]
async fn a_list_of_credentials_and_what_repeats_it_need_a_key() {
    let site = Site::with([
        ("/list", Canned::json(json!([{ "token": "tenant-token" }]))),
        ("/x", Canned::json("1")),
    ])
    .await;
    let user = "for_each = '{{ api.list }}'\nurl = 'UPSTREAM/x'\nbearer = '{{ item.token }}'";
    let config =
        format!("api.list.url = 'UPSTREAM/list'\n[api.plain]\n{user}\n[api.repeating]\n{user}\njq = '$item'");
    let daemon = polling(&site.upstream, &config).await;
    for (key, status) in [("list", 401), ("repeating", 401), ("plain", 200)] {
        daemon.get(&format!("/v1/values/{key}")).await.expect(status);
    }
}

#[tokio::test]
async fn an_item_from_the_environment_is_not_shown() {
    let site = Site::with([("/first-key", Canned::empty(403))]).await;
    let config = "[api.each]\nfor_each = \"{{ env.KEYS | split(',') }}\"\nurl = 'UPSTREAM/{{ item }}'";
    let daemon = project(&site.upstream, config).env("KEYS", "first-key,second-key").start().await;
    let said = complaint(&daemon, "each").await + &daemon.log();
    assert!(said.contains("item 1") && !said.contains("first-key"), "{said}");
}

#[tokio::test]
async fn an_item_cannot_pick_a_credential_s_origin_out_of_another_entry() {
    let site = Site::with([("/urls", Canned::json("[]"))]).await;
    let config = "api.urls.url = 'UPSTREAM/urls'\n[api.each]\nfor_each = [0]\nurl = '{{ api.urls[item] }}'\nbearer = 'key'";
    assert_mentions(&project(&site.upstream, config).run(&["check"]).await.stderr, &["origins"]);
}
