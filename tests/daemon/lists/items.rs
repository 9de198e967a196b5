//! `for_each` when all goes well.

use serde_json::{Value, json};

use super::{TOKEN, asked, complaint, with_short_tokens};
use crate::polling::site::{Canned, Site, assert_mentions, gated, polling, project};
use crate::support::{Upstream, until};

const LIST: &str = "defaults.min_gap = 0\n[api.list]\nurl = 'UPSTREAM/list'\n[api.each]\n";

#[tokio::test]
async fn results_are_in_the_order_of_the_items_which_stay_text() {
    let upstream = Upstream::answering(|request| match request.query()["p"].as_str() {
        "3" => Canned::json("[]"),
        page => Canned::json(json!([format!("{}#{page}", request.path())])),
    })
    .await;
    let config = r#"
        [api.each]
        for_each = [{ name = "a/b?c" }, { name = "{{ '{{ 1 }}' }}" }]
        url = "UPSTREAM/{{ item.name }}"
        pages = { next = "page", param = "p" }
        jq = "[$item.name, .[1]]"
        [api.none]
        for_each = []
        url = "UPSTREAM/{{ item }}"
    "#;
    let daemon = polling(&upstream, config).await;
    let expected = json!([["a/b?c", "/a%2Fb%3Fc#2"], ["{{ 1 }}", "/%7B%7B%201%20%7D%7D#2"]]);
    assert_eq!([daemon.value("each").await, daemon.value("none").await], [expected, json!([])]);
}

#[tokio::test]
async fn only_new_items_are_fetched_when_the_list_changes_and_each_has_its_own_etag() {
    let tagged = |name: &str| Canned::json(json!(name)).header("etag", format!("\"{name}\""));
    let site =
        Site::with([("/list", Canned::json(r#"["a","b"]"#)), ("/a", tagged("a")), ("/b", tagged("b"))]).await;
    let config =
        format!("{LIST}for_each = '{{{{ api.list }}}}'\nurl = 'UPSTREAM/{{{{ item }}}}'\nttl = '1h'");
    let daemon = polling(&site.upstream, &config).await.restart().await;
    let before = daemon.status("each").await;

    site.set("/c", tagged("c"));
    site.set("/list", Canned::json(r#"["c","b","a"]"#));
    daemon.refresh("list").await.expect(200);
    daemon.value_becomes("each", &json!(["c", "b", "a"])).await;
    assert_eq!(asked(&site.upstream)[3..], ["/list", "/c"]);
    assert_eq!(daemon.status("each").await["expires_at"], before["expires_at"]);

    site.set("/a", Canned::empty(304));
    site.set("/b", Canned::json("2"));
    daemon.refresh("each").await.expect(200);
    assert_eq!(daemon.value("each").await, json!(["c", 2, "a"]));
    for name in ["a", "b", "c"] {
        let last = site.upstream.requests_to(&format!("/{name}")).pop().unwrap();
        assert_eq!(last.header("if-none-match"), Some(&*format!("\"{name}\"")));
    }
}

#[tokio::test]
async fn a_list_that_keeps_changing_does_not_put_off_its_old_items() {
    let upstream = Upstream::answering(|request| Canned::json(json!(["old", request.number]))).await;
    let config = "
        [api]
        list = { url = 'UPSTREAM/list', every = '100ms' }
        each = { for_each = '{{ api.list }}', url = 'UPSTREAM/{{ item }}', every = '1s', min_gap = 0 }
    ";
    let _daemon = polling(&upstream, config).await;
    until("the old item is refreshed", async || upstream.requests_to("/old").len() >= 3).await;
}

#[tokio::test]
async fn a_change_of_another_input_is_for_all_items_and_each_has_its_own_previous() {
    let upstream = Upstream::counting().await;
    let each = "for_each = ['a', 'b']\nurl = 'UPSTREAM/{{ item }}/{{ api.list.n }}/{{ previous or 0 }}'\n\
        jq = '$previous + $item'";
    let daemon = polling(&upstream, &format!("{LIST}{each}")).await;
    daemon.refresh("list").await.expect(200);
    daemon.value_becomes("each", &json!(["aa", "bb"])).await;
    assert_eq!(upstream.requests_to("/b/4/b").len(), 1);
}

#[tokio::test]
async fn the_status_and_try_show_progress() {
    let (upstream, gate) = gated().await;
    let project =
        project(&upstream, "[api.each]\nfor_each = ['a', 'held', 'b']\nurl = 'UPSTREAM/{{ item }}'");
    let daemon = project.start().await;
    until("two are done", async || daemon.status("each").await["items"]["done"] == 2).await;
    assert_mentions(&project.run(&["status"]).await.success(), &["2 of 3"]);
    gate.send(true).unwrap();
    assert_mentions(&project.run(&["try", "each"]).await.stderr, &["GET", "3 of 3"]);
}

#[tokio::test]
async fn a_long_list_lets_others_through_and_may_outlast_timeout() {
    let upstream = Upstream::counting().await;
    let config = "
        host.'127.0.0.1'.rate = '10/s'
        [api]
        each = { for_each = '{{ range(40) }}', url = 'UPSTREAM/{{ item }}', timeout = '2s', mode = 'on_read' }
        other = { url = 'UPSTREAM/other', mode = 'on_read' }
    ";
    let daemon = polling(&upstream, config).await;
    let other = async {
        upstream.count_reaches(2).await;
        daemon.value("other").await
    };
    let (refreshed, other) = tokio::join!(daemon.refresh("each"), other);
    refreshed.expect(200);
    assert!(other["n"].as_u64().unwrap() < 30, "{other}");
}

#[tokio::test]
async fn items_share_the_renewals_of_their_token() {
    let upstream = with_short_tokens(20, |request| Canned::json(&request.path()[1..])).await;
    let each =
        "[api.each]\nfor_each = '{{ range(50) }}'\nurl = 'UPSTREAM/{{ item }}'\nbearer = '{{ api.token }}'";
    let daemon = polling(&upstream, &format!("host.'127.0.0.1'.concurrency = 1\n{TOKEN}{each}")).await;
    assert_eq!(daemon.value("each").await, (0..50).collect::<Value>());
    assert_eq!(upstream.requests_to("/token").len(), 3);
}

#[tokio::test]
async fn an_item_takes_a_credential_only_to_a_named_origin() {
    let (site, other) = (Site::with([("/a", Canned::json("1"))]).await, Upstream::counting().await);
    site.set("/list", Canned::json(json!([format!("{}/a", site.upstream.url), other.url])));
    let config = "
        [api]
        list.url = 'UPSTREAM/list'
        bare = { for_each = '{{ api.list }}', url = '{{ item }}', bearer = 'key' }
        named = { for_each = { items = '{{ api.list }}', origins = 'UPSTREAM', on_failure = 'skip' }, url = '{{ item }}', bearer = 'key' }
        open = { for_each = '{{ api.list }}', url = '{{ item }}' }
    ";
    let daemon = polling(&site.upstream, config).await;
    assert_mentions(&complaint(&daemon, "bare").await, &["origins = ["]);
    assert_eq!(daemon.value("named").await, json!([1]));
    assert_mentions(&daemon.status("named").await["items"].to_string(), &["item 2", "for_each.origins"]);
    assert_eq!(daemon.value("open").await, json!([1, { "n": 1 }]));
    assert_eq!((other.count(), other.requests()[0].header("authorization")), (1, None));
}
