//! `{{ page }}`, `start`, `until`, `limit` and `rebase`, and walks that meet trouble.

use serde_json::{Value, json};

use super::{TOKEN, asked, complaint, with_short_tokens};
use crate::polling::site::{Canned, Site, assert_mentions, polling};
use crate::support::Upstream;

#[tokio::test]
async fn a_cursor_keeps_its_type_and_is_left_out_of_the_first_request() {
    let cursors = [json!(7), json!("a&b"), json!([1.5, { "id": "x" }]), Value::Null];
    let upstream = Upstream::answering(move |request| {
        Canned::json(json!({ "items": [request.number], "next": cursors[request.number - 1] }))
    })
    .await;
    let config = r#"
        [api.a]
        url = "UPSTREAM/{{ page | default('first') }}?u={{ page }}&size=2"
        query.q = "{{ page }}"
        headers.X-After = "{{ page }}"
        json = { variables = { after = "{{ page }}" }, text = "after: {{ page | tojson }}" }
        pages = { items = "$.items", next = "$.next" }
    "#;
    assert_eq!(polling(&upstream, config).await.value("a").await, json!([1, 2, 3, 4]));
    assert_eq!(
        asked(&upstream)[..3],
        ["/first?size=2", "/7?u=7&size=2&q=7", "/a%26b?u=a%26b&size=2&q=a%26b"]
    );
    let requests = upstream.requests();
    assert_eq!(requests[0].json(), json!({ "variables": {}, "text": "after: null" }));
    assert_eq!(requests[1].json()["variables"], json!({ "after": 7 }));
    assert_eq!(requests[3].json()["variables"], json!({ "after": [1.5, { "id": "x" }] }));
    assert_eq!([0, 2].map(|index| requests[index].header("x-after")), [None, Some("a&b")]);
}

#[tokio::test]
async fn a_signed_request_signs_each_page() {
    let upstream = Upstream::answering(|request| {
        Canned::json(
            json!({ "items": [request.header("x-signed")], "next": (request.number == 1).then_some("b") }),
        )
    })
    .await;
    let config = r#"
        [api.a]
        url = "UPSTREAM"
        query.q = "{{ page }}"
        form = { f = "{{ page }}", n = 1 }
        headers.X-Signed = "{{ request.query }}|{{ request.body }}"
        pages = { items = "$.items", next = "$.next" }
    "#;
    assert_eq!(polling(&upstream, config).await.value("a").await, json!(["|n=1", "q=b|f=b&n=1"]));
}

#[tokio::test]
async fn numbers_and_offsets_go_anywhere_from_start_up_to_limit() {
    let pages = [("/0", "[1,2]"), ("/1", "[3,4]"), ("/2", "[5]"), ("/3", "[]")];
    for (keys, value, paths) in [
        ("next = 'page'", json!([3, 4, 5]), &["/1", "/2", "/3"][..]),
        ("next = 'page', start = 0", json!([1, 2, 3, 4, 5]), &["/0", "/1", "/2", "/3"]),
        ("next = 'offset'", json!([1, 2, 5]), &["/0", "/2", "/3"]),
        ("next = 'page', start = 0, limit = 3", json!([1, 2, 3]), &["/0", "/1"]),
        ("next = 'page', start = 0, limit = 2, max = 1", json!([1, 2]), &["/0"]),
        ("next = 'page', until = 'length < 2'", json!([3, 4, 5]), &["/1", "/2"]),
    ] {
        let site = Site::with(pages.map(|(path, body)| (path, Canned::json(body)))).await;
        let config = format!("[api.a]\nurl = 'UPSTREAM/{{{{ page }}}}'\npages = {{ {keys} }}");
        assert_eq!(polling(&site.upstream, &config).await.value("a").await, value, "{keys}");
        assert_eq!(asked(&site.upstream), paths, "{keys}");
    }
}

#[tokio::test]
async fn until_tells_the_end_from_an_error() {
    let error = |status| Canned::json(r#"{"code":"past_end"}"#).status(status);
    for (until, second, is_end) in [
        ("$status == 404", Canned::typed("text/html", "<p>no").status(404), true),
        ("$status == 404 or (.more | not)", error(404), true),
        (r#".code == "past_end""#, error(400), true),
        (r#"$headers["x-last"] == "yes""#, Canned::empty(204).header("x-last", "yes"), true),
        ("$status == 404", error(500), false),
        ("$status == 404 or (.more | not)", error(500), false),
        (".more | not", error(400), false),
        (".more | not", error(200), false),
        ("$status >= 400", error(429), false),
    ] {
        let site = Site::with([("/1", Canned::json(r#"{"items":[1],"more":true}"#)), ("/2", second)]).await;
        let config = format!(
            "[api.a]\nurl = 'UPSTREAM/{{{{ page }}}}'\npages = {{ items = '$.items', next = 'page', until = '{until}' }}"
        );
        let reply = polling(&site.upstream, &config).await.read("a").await;
        assert_eq!((reply.status == 200).then(|| reply.text()), is_end.then(|| "[1]".into()), "{until}");
    }
}

#[tokio::test]
async fn a_graphql_error_is_not_the_last_page() {
    let upstream = Upstream::answering(|request| match request.json().get("after") {
        None => Canned::json(r#"{"data":{"edges":[{"node":1}],"end":"a"}}"#),
        Some(_) => Canned::json(r#"{"data":null,"errors":[{"message":"too busy"}]}"#),
    })
    .await;
    let config = "[api.a]\nurl = 'UPSTREAM'\njson.after = '{{ page }}'\n\
        pages = { items = '$.data.edges[*].node', next = '$.data.end' }";
    assert_mentions(&complaint(&polling(&upstream, config).await, "a").await, &["page 2", "too busy"]);
}

#[tokio::test]
async fn links_with_other_text_are_followed_and_broken_ones_fail() {
    let first = |link| Canned::json("[1]").header("link", link);
    let site = Site::with([
        ("/text", first("</é>; title=\"nächste\"; rel=next")),
        ("/broken", first("/é; rel=next")),
        ("/inner", first("<http://app.invalid:8000/é?p=2>; rel=next")),
        ("/%C3%A9", Canned::json("[2]")),
    ])
    .await;
    let config = "
        [api]
        text = { url = 'UPSTREAM/text', pages = { next = 'link' } }
        broken = { url = 'UPSTREAM/broken', pages = { next = 'link' } }
        inner = { url = 'UPSTREAM/inner', pages = { next = 'link' } }
        rebased = { url = 'UPSTREAM/inner', pages = { next = 'link', rebase = true } }
    ";
    let daemon = polling(&site.upstream, config).await;
    assert_eq!([daemon.value("text").await, daemon.value("rebased").await], [json!([1, 2]), json!([1, 2])]);
    assert!(asked(&site.upstream).contains(&"/%C3%A9?p=2".into()));
    assert_mentions(&complaint(&daemon, "broken").await, &["`Link`"]);
    assert_mentions(&complaint(&daemon, "inner").await, &["pages.rebase"]);
}

#[tokio::test]
async fn a_walk_outlasts_its_tokens_and_resumes_at_the_refused_page() {
    for credential in ["bearer = '{{ api.token }}'", "query.token = '{{ api.token }}'"] {
        let upstream = with_short_tokens(2, |request| {
            let number: u32 = request.path()[1..].parse().unwrap();
            let next = format!("</{}?{}>; rel=next", number + 1, request.uri.query().unwrap_or(""));
            if number < 5 { Canned::json(json!([number])).header("link", next) } else { Canned::json("[5]") }
        })
        .await;
        let config = format!(
            "host.'127.0.0.1'.concurrency = 1\n{TOKEN}[api.a]\nurl = 'UPSTREAM/1'\n{credential}\npages.next = 'link'"
        );
        assert_eq!(polling(&upstream, &config).await.value("a").await, json!([1, 2, 3, 4, 5]));
        let paths: Vec<_> = upstream.requests().iter().map(|request| request.path().to_owned()).collect();
        assert_eq!(paths, ["/token", "/1", "/2", "/3", "/token", "/3", "/4", "/5", "/token", "/5"]);
    }
}
