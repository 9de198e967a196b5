//! The lists in `examples/`, against stand-ins that answer as each provider's documentation says.

use axum::response::IntoResponse;
use serde_json::{Value, json};

use crate::polling::site::Canned;
use crate::tokens::providers::example;

#[tokio::test]
async fn hacker_news() {
    let (site, project) = example("hacker-news", |route, _| {
        let name =
            route.strip_prefix("GET hacker-news.firebaseio.com/v0/").unwrap().strip_suffix(".json").unwrap();
        let body = match name.strip_prefix("item/").map(|id| id.parse::<u32>().unwrap()) {
            None if name == "topstories" => (1..=500).collect(),
            Some(2) => Value::Null,
            Some(id @ 30) => {
                json!({ "id": id, "type": "story", "title": "Ask HN", "score": id, "text": "?" })
            }
            Some(id) => {
                json!({ "id": id, "type": "story", "title": "News", "score": id, "url": "https://a.example" })
            }
            None => panic!("{route}"),
        };
        Canned::json(body).into_response()
    })
    .await;
    let daemon = project.start().await;
    let best = json!({ "title": "Ask HN", "score": 30, "url": "https://news.ycombinator.com/item?id=30" });
    assert_eq!(daemon.value("best_story").await, best);
    assert_eq!((daemon.value("stories").await.as_array().unwrap().len(), site.count()), (29, 31));
}

#[tokio::test]
async fn github_graphql() {
    let (github, project) = example("github-graphql", |route, request| {
        assert_eq!((route, request.header("authorization")), ("POST api.github.com/graphql", Some("Bearer github_token")));
        assert!(request.json()["query"].as_str().unwrap().contains("first: 100, after: $after"));
        let (number, cursor, has_next) = match request.json()["variables"]["after"].as_str() {
            None => (1, "Y3Vyc29yOjE=", true),
            Some("Y3Vyc29yOjE=") => (2, "Y3Vyc29yOjI=", false),
            other => panic!("{other:?}"),
        };
        let issues = json!({ "nodes": [{ "number": number }], "pageInfo": { "endCursor": cursor, "hasNextPage": has_next } });
        Canned::json(json!({ "data": { "repository": { "issues": issues } } })).into_response()
    })
    .await;
    assert_eq!(project.start().await.value("issues").await, json!([{ "number": 1 }, { "number": 2 }]));
    assert_eq!(github.count(), 2);
}

#[tokio::test]
async fn notion() {
    let (_notion, project) = example("notion", |route, request| {
        assert_eq!(
            (route, request.header("authorization")),
            ("POST api.notion.com/v1/search", Some("Bearer notion_token"))
        );
        assert!(request.header("notion-version").is_some() && request.json()["page_size"] == 100);
        // `start_cursor` is a string or absent.
        let (id, next) = match request.json().get("start_cursor") {
            None => ("a", Some("b")),
            Some(cursor) if cursor == "b" => ("b", None),
            other => panic!("{other:?}"),
        };
        let results = [json!({ "object": "page", "id": id, "url": id })];
        Canned::json(
            json!({ "object": "list", "results": results, "next_cursor": next, "has_more": next.is_some() }),
        )
        .into_response()
    })
    .await;
    assert_eq!(
        project.start().await.value("pages").await,
        json!([{ "id": "a", "url": "a" }, { "id": "b", "url": "b" }])
    );
}

#[tokio::test]
async fn telegram() {
    let (telegram, project) = example("telegram", |route, request| {
        assert_eq!(route, "GET api.telegram.org/bottelegram_bot_id:telegram_bot_secret/getUpdates");
        let offset: usize = request.query()["offset"].parse().unwrap();
        // One message comes before each of the first two polls.
        let unconfirmed = (offset.max(41)..=40 + request.number.min(2))
            .map(|id| json!({ "update_id": id, "message": { "text": format!("m{id}") } }));
        Canned::json(json!({ "ok": true, "result": unconfirmed.collect::<Value>() })).into_response()
    })
    .await;
    let daemon = project.start().await;
    daemon.ready().await;
    for _ in 0..2 {
        daemon.refresh("inbox").await.expect(200);
    }
    assert_eq!(daemon.value("inbox").await, json!({ "offset": 43, "messages": ["m41", "m42"] }));
    assert_eq!(telegram.requests()[2].query()["offset"], "43");
}
