//! Addresses that are made to lead through freshd.

use axum::response::IntoResponse;
use http::StatusCode;

use super::*;
use crate::support::Recorded;

fn own_url(request: &Recorded) -> String {
    format!("http://{}", request.header("host").unwrap())
}

#[tokio::test]
async fn a_redirect_is_handed_to_the_caller_with_its_address_rewritten() {
    let upstream = Upstream::answering(|request| {
        (StatusCode::FOUND, [("location", request.header("x-to").unwrap().replace("API", &own_url(request)))])
    })
    .await;
    let daemon = forwarding(&upstream, "query.key = 'query-secret'").await;
    let cases = [
        ("API/base/b?q='1'#top", "OURS/b?q='1'#top"),
        ("API/base", "OURS"),
        ("API/base/b?key=query-secret&page=2", "OURS/b?page=2"),
        ("/base/b", "OURS/b"),
        ("c?page=2", "OURS/a/c?page=2"),
        ("API/basement", "API/basement"),
        ("API/base/../../v1/values/token", "API/base/../../v1/values/token"),
        ("/v1/values/token", "API/v1/values/token"),
        ("http://other.invalid/base/b", "http://other.invalid/base/b"),
    ];
    for (given, expected) in cases {
        let expected =
            expected.replace("API", &upstream.url).replace("OURS", &format!("{}/v1/forward/api", daemon.url));
        assert_eq!(
            get_with(&daemon, "/a/b", "x-to", given).await.expect(302).header("location"),
            Some(&*expected)
        );
    }
    assert_eq!(upstream.count(), cases.len());
}

/// `API` stands for the upstream's own address.
const DOCUMENT: &str = r#"{"url": "API/base/a{/id}", "n": 1.10, "q": "\"API/base/\\", "API/base/key": ["API/basement", "API/base/x is prose"]}"#;

async fn linking_upstream() -> Upstream {
    Upstream::answering(|request| {
        let own = own_url(request);
        let link = format!(
            r#"<{own}/base/a?page=2>; rel="next"; title="<{own}/base>", <http://other.invalid/>; rel=up"#
        );
        let (headers, json) =
            ([("content-type", "application/vnd.a+json"), ("link", &link)], DOCUMENT.replace("API", &own));
        match request.path() {
            "/base/packed" => (headers, [("content-encoding", "gzip")], gzip(json)).into_response(),
            "/base/escaped" => {
                (headers, format!(r#"["{own}/base/a?b\u0026c"]"#).replace('/', "\\/")).into_response()
            }
            "/base/large" => (headers, json + &" ".repeat(2000)).into_response(),
            "/base/text" => json.into_response(),
            _ => (headers, json).into_response(),
        }
    })
    .await
}

#[tokio::test]
async fn links_are_always_rewritten_and_json_only_if_asked() {
    let upstream = linking_upstream().await;
    let daemon = forwarding(&upstream, "max_body = 1000\n").await;
    let (ours, original) = (format!("{}/v1/forward/api", daemon.url), DOCUMENT.replace("API", &upstream.url));
    let reply = get(&daemon, "/a").await;
    let link = format!(
        r#"<{ours}/a?page=2>; rel="next"; title="<{}/base>", <http://other.invalid/>; rel=up"#,
        upstream.url
    );
    assert_eq!((reply.header("link"), reply.text()), (Some(&*link), original.clone()));

    reload(&daemon, |config| config + "rewrite_links = true").await;
    let rewritten = original.replacen(&format!("{}/base", upstream.url), &ours, 1);
    assert_eq!(get(&daemon, "/a").await.text(), rewritten);
    let unpacked = get(&daemon, "/packed").await;
    assert_eq!((unpacked.header("content-encoding"), unpacked.text()), (None, rewritten));
    assert_eq!(get(&daemon, "/escaped").await.json()[0], format!("{ours}/a?b&c"));
    assert_eq!(get(&daemon, "/large").await.text().trim_end(), original);
    assert_eq!(get(&daemon, "/text").await.text(), original);
}

#[tokio::test]
async fn one_caller_s_host_never_reaches_another_through_the_cache() {
    let upstream = linking_upstream().await;
    let daemon = forwarding(&upstream, "rewrite_links = true\ncache.ttl = '1h'").await;
    for host in ["first.invalid", "second.invalid:81"] {
        let reply = get_with(&daemon, "/a", "host", host).await;
        assert_eq!(reply.json()["url"], format!("http://{host}/v1/forward/api/a{{/id}}"));
        assert!(
            reply.header("link").unwrap().starts_with(&format!("<http://{host}/v1/forward/api/a?page=2>"))
        );
    }
    assert_eq!(upstream.count(), 1);
    get_with(&daemon, "/a", "host", "a\",\"b").await.expect(400);
}
