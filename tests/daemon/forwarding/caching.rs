//! Replies that are kept, and kept fresh.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::time::Duration;

use axum::Json;
use axum::response::IntoResponse;
use futures_util::future::join_all;
use http::StatusCode;
use serde_json::json;

use super::*;
use crate::support::{holding_upstream, until};

pub const CACHE: &str = "allow = '* /**'\ncache.ttl = '1h'\n";
const MODIFIED: &str = "Tue, 01 Jan 2019 00:00:00 GMT";

/// Which of a counting upstream's replies a GET is given.
pub async fn number(daemon: &Daemon, rest: &str) -> u64 {
    get(daemon, rest).await.expect(200).json()["n"].as_u64().unwrap()
}

async fn misses_reach(daemon: &Daemon, count: u64) {
    until("the callers have come", async || stats(daemon).await["misses"] == count).await;
}

/// Has one unchanging reply, and confirms it.
async fn validating_upstream() -> Upstream {
    Upstream::answering(|request| match request.header("if-none-match") {
        Some("\"v1\"") => {
            (StatusCode::NOT_MODIFIED, [("x-checked", request.number.to_string())]).into_response()
        }
        _ => ([("etag", "\"v1\""), ("last-modified", MODIFIED)], Json(json!({ "n": 1 }))).into_response(),
    })
    .await
}

#[tokio::test]
async fn callers_who_come_together_share_one_fetch_even_if_the_first_hangs_up() {
    let (upstream, release) = holding_upstream(1).await;
    let daemon = forwarding(&upstream, CACHE).await;
    let first = open(&daemon, "GET", "/x", "").await;
    upstream.count_reaches(1).await;
    let (numbers, ()) = tokio::join!(join_all((0..20).map(|_| number(&daemon, "/x"))), async {
        misses_reach(&daemon, 21).await;
        drop(first);
        release.send(true).unwrap();
    });
    assert_eq!(numbers, [1; 20]);
    let hit = get(&daemon, "/x").await;
    assert_eq!((hit.header("freshd-cache"), hit.header("freshd-state")), (Some("hit"), Some("fresh")));
    let head = send(&daemon, Method::HEAD, "/x").await.expect(200);
    assert_eq!((head.header("content-length"), upstream.count()), (Some("7"), 1));
    daemon.get("/v1/forward/api/x").await.expect(401);
}

#[tokio::test]
async fn the_cache_answers_no_method_that_is_not_allowed() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, "allow = 'GET /**'\ncache.ttl = '1h'").await;
    get(&daemon, "/x").await.expect(200);
    send(&daemon, Method::HEAD, "/x").await.expect(403);
}

#[tokio::test]
async fn a_reply_is_refreshed_conditionally_until_it_is_idle() {
    let upstream = validating_upstream().await;
    let daemon = forwarding(&upstream, "cache = { ttl = '1h', every = '200ms', idle = '3s' }").await;
    get_with(&daemon, "/x", "accept", "application/mine").await.expect(200);
    upstream.count_reaches(3).await;
    let refresh = &upstream.requests()[2];
    let sent = ["if-none-match", "if-modified-since", "accept"].map(|name| refresh.header(name));
    assert_eq!(sent, [Some("\"v1\""), Some(MODIFIED), Some("application/mine")]);
    let reply = get(&daemon, "/x").await;
    assert_eq!((reply.header("freshd-cache"), reply.json()), (Some("hit"), json!({ "n": 1 })));
    assert!(reply.header("x-checked").is_some());

    until("it is dropped", async || stats(&daemon).await["cached"] == 0).await;
    let count = upstream.count();
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!((upstream.count(), &daemon.get("/v1/stats").await.json()["bytes"]), (count, &0.into()));
}

#[tokio::test]
async fn an_outage_makes_a_reply_stale_and_a_404_ends_it() {
    let status = Arc::new(AtomicU16::new(200));
    let answer = status.clone();
    let upstream = Upstream::answering(move |_| StatusCode::from_u16(answer.load(SeqCst)).unwrap()).await;
    let daemon = forwarding(&upstream, "cache = { ttl = '300ms', stale_for = '1h' }").await;
    get(&daemon, "/x").await.expect(200);
    status.store(503, SeqCst);
    until("it is stale", async || {
        get(&daemon, "/x").await.expect(200).header("freshd-state") == Some("stale")
    })
    .await;
    status.store(404, SeqCst);
    until("it is gone", async || get(&daemon, "/x").await.status == 404).await;

    reload(&daemon, |config| config.replace("'1h'", "0")).await;
    status.store(200, SeqCst);
    get(&daemon, "/x").await.expect(200);
    status.store(503, SeqCst);
    tokio::time::sleep(Duration::from_millis(400)).await;
    get(&daemon, "/x").await.expect(503);
}

#[tokio::test]
async fn the_key_is_the_path_the_query_and_what_vary_names() {
    let upstream = Upstream::start(async |request| {
        tokio::time::sleep(Duration::from_millis(50)).await;
        (
            [("vary", "Accept-Language, Authorization")],
            format!("{} {:?}", request.uri, request.header("accept-language")),
        )
    })
    .await;
    let daemon = forwarding(&upstream, CACHE).await;
    let check = async |(rest, language): (&str, &str)| {
        let reply = get_with(&daemon, rest, "accept-language", language).await;
        assert_eq!(reply.text(), format!("/base{rest} Some({language:?})"));
    };
    for _ in 0..3 {
        join_all([("/a", "de"), ("/a", "fr"), ("/a", "de"), ("/a?x", "de"), ("/b", "de")].map(check)).await;
    }
    let as_admin =
        daemon.admin(Method::GET, "/v1/forward/api/a").header("accept-language", "fr").header("x-other", "1");
    assert_eq!(Reply::to(as_admin).await.header("freshd-cache"), Some("hit"));
    assert_eq!(get(&daemon, "/a").await.text(), "/base/a None");
    assert_eq!(upstream.count(), 5);
}

#[tokio::test]
async fn only_a_whole_200_that_may_be_stored_is_kept() {
    let upstream = Upstream::answering(|request| match &request.path()[5..] {
        "/created" => StatusCode::CREATED.into_response(),
        "/missing" => StatusCode::NOT_FOUND.into_response(),
        "/no-store" => [("cache-control", "private, No-Store")].into_response(),
        "/anything" => [("vary", "*")].into_response(),
        "/large" => "x".repeat(1001).into_response(),
        "/events" => ([("content-type", "text/event-stream")], "data: 1\n\n").into_response(),
        "/packed" if request.header("accept-encoding").is_some() => {
            ([("content-encoding", "gzip")], gzip("text")).into_response()
        }
        _ => "text".into_response(),
    })
    .await;
    let daemon = forwarding(&upstream, &format!("{CACHE}max_body = 1000")).await;
    for rest in ["/created", "/missing", "/no-store", "/anything", "/large", "/events"] {
        let (first, second) = (get(&daemon, rest).await, get(&daemon, rest).await);
        assert_eq!(
            (first.body, upstream.requests_to(&format!("/base{rest}")).len()),
            (second.body, 2),
            "{rest}"
        );
    }
    get(&daemon, "/kept").await;
    get_with(&daemon, "/kept", "range", "bytes=0-1").await;
    get_with(&daemon, "/kept", "cache-control", "no-store").await;
    let sent = upstream.requests_to("/base/kept");
    assert_eq!((sent.len(), sent[1].header("range")), (3, Some("bytes=0-1")));
    get_with(&daemon, "/packed", "accept-encoding", "gzip").await;
    assert_eq!(get(&daemon, "/packed").await.text(), "text");
}

#[tokio::test]
async fn a_body_that_does_not_end_passes_through() {
    let (upstream, mut feeds) = streaming_upstream(&[("content-type", "text/plain")]).await;
    let daemon = forwarding(&upstream, CACHE).await;
    let (response, _feed) = tokio::join!(request(&daemon, Method::GET, "/stream").send(), async {
        let feed = feeds.recv().await.unwrap();
        feed.send("line\n".into()).await.unwrap();
        feed
    });
    assert_eq!(response.unwrap().chunk().await.unwrap().unwrap(), "line\n");
}

#[tokio::test]
async fn a_caller_s_conditions_and_no_cache_are_honoured() {
    let upstream = validating_upstream().await;
    let daemon = forwarding(&upstream, CACHE).await;
    for (name, value, status, count) in [
        ("if-none-match", "\"v1\"", 304, 1),
        ("if-none-match", "\"v0\", W/\"v1\"", 304, 1),
        ("if-none-match", "\"v0\"", 200, 1),
        ("if-modified-since", MODIFIED, 304, 1),
        ("if-modified-since", "Mon, 01 Jan 2018 00:00:00 GMT", 200, 1),
        ("cache-control", "max-age=3600", 200, 1),
        ("cache-control", "no-cache", 200, 2),
        ("cache-control", "max-age=0", 200, 3),
        ("pragma", "no-cache", 200, 4),
    ] {
        let reply = get_with(&daemon, "/x", name, value).await.expect(status);
        assert_eq!((reply.body.is_empty(), upstream.count()), (status == 304, count), "{name}: {value}");
    }
}

#[tokio::test]
async fn no_cache_takes_no_fetch_that_began_before_it_and_the_older_reply_does_not_win() {
    let (upstream, release) = holding_upstream(1).await;
    let daemon = forwarding(&upstream, CACHE).await;
    tokio::join!(number(&daemon, "/x"), async {
        upstream.count_reaches(1).await;
        assert_eq!(get_with(&daemon, "/x", "cache-control", "no-cache").await.json()["n"], 2);
        release.send(true).unwrap();
    });
    assert_eq!(number(&daemon, "/x").await, 2);
}

#[tokio::test]
async fn a_successful_write_drops_its_path_in_every_spelling() {
    let upstream = Upstream::answering(|request| {
        let status = if request.method == Method::DELETE { StatusCode::CONFLICT } else { StatusCode::OK };
        (status, Json(json!({ "n": request.number })))
    })
    .await;
    let daemon = forwarding(&upstream, CACHE).await;
    let numbers =
        async || [number(&daemon, "/a").await, number(&daemon, "/%61?q").await, number(&daemon, "/b").await];
    assert_eq!(numbers().await, [1, 2, 3]);
    send(&daemon, Method::DELETE, "/a").await.expect(409);
    assert_eq!(numbers().await, [1, 2, 3]);
    send(&daemon, Method::PATCH, "/a/?other").await.expect(200);
    assert_eq!(numbers().await, [6, 7, 3]);
}

#[tokio::test]
async fn a_write_through_another_forward_to_the_same_api_drops_the_path_too() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, &format!("{CACHE}[forward.writer]\nurl = 'URL/'\n{ANYTHING}")).await;
    assert_eq!(number(&daemon, "/x").await, 1);
    daemon.call(Method::PUT, "/v1/forward/writer/base/x").await.expect(200);
    assert_eq!(number(&daemon, "/x").await, 3);
}

#[tokio::test]
async fn one_caller_s_bad_header_does_not_fail_those_who_share_its_fetch() {
    let (release, released) = tokio::sync::watch::channel(false);
    let upstream = Upstream::start(move |request| {
        let mut released = released.clone();
        async move {
            released.wait_for(|released| *released).await.ok();
            request.header("x-version").map_or(StatusCode::OK, |_| StatusCode::BAD_REQUEST)
        }
    })
    .await;
    let daemon = forwarding(&upstream, CACHE).await;
    let bad = open(&daemon, "GET", "/x", "X-Version: bad\r\n").await;
    upstream.count_reaches(1).await;
    let good = open(&daemon, "GET", "/x", "Cache-Control: max-age=18446744073709551615\r\n").await;
    misses_reach(&daemon, 2).await;
    release.send(true).unwrap();
    assert_eq!([status_on(bad).await, status_on(good).await], [400, 200]);
}

#[tokio::test]
async fn a_fetch_that_a_write_overtakes_is_neither_joined_nor_kept() {
    let (upstream, release) = holding_upstream(1).await;
    let daemon = forwarding(&upstream, CACHE).await;
    tokio::join!(number(&daemon, "/x"), async {
        upstream.count_reaches(1).await;
        send(&daemon, Method::PUT, "/x").await.expect(200);
        assert_eq!(number(&daemon, "/x").await, 3);
        send(&daemon, Method::PUT, "/x").await.expect(200);
        release.send(true).unwrap();
    });
    assert_eq!(number(&daemon, "/x").await, 5);
}

#[tokio::test]
async fn a_write_whose_caller_hangs_up_drops_its_path_too() {
    let (upstream, _release) = holding_upstream(2).await;
    let daemon = forwarding(&upstream, CACHE).await;
    number(&daemon, "/x").await;
    let writer = open(&daemon, "POST", "/x", "").await;
    upstream.count_reaches(2).await;
    drop(writer);
    until("it is fetched again", async || number(&daemon, "/x").await == 3).await;
}

#[tokio::test]
async fn the_least_recently_read_goes_at_max_members() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, &format!("{CACHE}cache.max_members = 2")).await;
    for (rest, expected) in [("/a", 1), ("/b", 2), ("/a", 1), ("/c", 3), ("/a", 1), ("/b", 4)] {
        assert_eq!(number(&daemon, rest).await, expected);
    }
}

#[tokio::test]
async fn replies_count_against_max_memory_and_give_way_to_values() {
    let upstream = Upstream::answering(|_| "x".repeat(30_000)).await;
    let daemon = forwarding(&upstream, &format!("{CACHE}[server]\nmax_memory = 100000")).await;
    for number in 0..10 {
        get(&daemon, &format!("/{number}")).await.expect(200);
    }
    let bytes = daemon.get("/v1/stats").await.json()["bytes"].as_u64().unwrap();
    assert!((90_000..=100_000).contains(&bytes), "{bytes}");
    assert!(daemon.send(Method::PUT, "/v1/values/big", &"y".repeat(80_000).into()).await.status < 300);
    assert_eq!(get(&daemon, "/0").await.body.len(), 30_000);
    assert_eq!(stats(&daemon).await["cached"], 0);
}

/// Says whom it was asked for, and confirms any date. `/account` gives what the test stores.
async fn personal_upstream() -> (Upstream, Arc<AtomicU16>) {
    let account = Arc::new(AtomicU16::new(1));
    let current = account.clone();
    let upstream = Upstream::answering(move |request| match request.path() {
        "/account" => {
            Json(json!({ "id": current.load(SeqCst).to_string(), "n": request.number })).into_response()
        }
        _ if request.header("if-modified-since").is_some() => StatusCode::NOT_MODIFIED.into_response(),
        _ => {
            let who = request.header("x-account").or(request.header("authorization")).unwrap();
            ([("last-modified", MODIFIED)], who[who.len() - 1..].to_owned()).into_response()
        }
    });
    (upstream.await, account)
}

const ACCOUNT: &str = "cache.ttl = '1h'\n[api.account]\nurl = 'URL/account'\nmin_gap = 0";

#[tokio::test]
async fn a_file_that_changes_what_is_sent_empties_the_cache() {
    let (upstream, _) = personal_upstream().await;
    let daemon = forwarding(&upstream, "bearer = '{{ file(\"who\") }}'\ncache.ttl = '1h'").await;
    daemon.project.write("who", "user-1");
    assert_eq!(get(&daemon, "/me").await.text(), "1");
    daemon.project.write("who", "user-2");
    until("it is the other's", async || get(&daemon, "/me").await.text() == "2").await;
}

#[tokio::test]
async fn an_entry_empties_the_cache_only_if_it_changes_what_is_sent() {
    let (upstream, account) = personal_upstream().await;
    let headers = "headers = { X-Account = '{{ api.account.id }}', X-Once = '{{ nonce }} {{ now }}' }";
    let daemon = forwarding(&upstream, &format!("{headers}\n{ACCOUNT}")).await;
    assert_eq!(get(&daemon, "/me").await.text(), "1");
    daemon.refresh("account").await.expect(200);
    get(&daemon, "/other").await.expect(200);
    assert_eq!(get(&daemon, "/me").await.header("freshd-cache"), Some("hit"));
    account.store(2, SeqCst);
    daemon.refresh("account").await.expect(200);
    assert_eq!(get_with(&daemon, "/me", "cache-control", "no-cache").await.text(), "2");
    assert_eq!(get(&daemon, "/other").await.text(), "2");
}

#[tokio::test]
async fn a_renewed_token_keeps_the_cache_but_not_its_validators() {
    let (upstream, account) = personal_upstream().await;
    let daemon = forwarding(&upstream, &format!("bearer = '{{{{ api.account.id }}}}'\n{ACCOUNT}")).await;
    assert_eq!(get(&daemon, "/me").await.text(), "1");
    account.store(2, SeqCst);
    daemon.refresh("account").await.expect(200);
    assert_eq!(get(&daemon, "/other").await.text(), "2");
    assert_eq!(get(&daemon, "/me").await.header("freshd-cache"), Some("hit"));
    assert_eq!(get_with(&daemon, "/me", "cache-control", "no-cache").await.text(), "2");
}

/// Gives `access-for-NAME` for the refresh token `NAME`, and echoes the token of any other request.
async fn issuer_of_two_accounts() -> Upstream {
    Upstream::answering(|request| match request.path() {
        "/token" => {
            let token = format!("access-for-{}", request.form()["refresh_token"]);
            Json(json!({ "access_token": token, "expires_in": 3600 })).into_response()
        }
        _ => request.header("authorization").unwrap().rsplit('-').next().unwrap().to_owned().into_response(),
    })
    .await
}

#[tokio::test]
async fn another_account_s_refresh_token_empties_the_cache_also_through_a_computed_credential() {
    for bearer in ["api.token", "api.copy"] {
        let upstream = issuer_of_two_accounts().await;
        let settings = format!(
            "bearer = '{{{{ {bearer} }}}}'\ncache.ttl = '1h'\n[api.copy]\nvalue = '{{{{ api.token }}}}'\n\
             [api.token]\nurl = 'URL/token'\nmin_gap = 0\n\
             oauth2 = {{ client_id = 'id', refresh_token = '{{{{ file(\"seed\") }}}}' }}"
        );
        let project = Project::new(&config(&format!("{}/base", upstream.url), &settings));
        project.write("seed", "first");
        let daemon = project.start().await;
        assert_eq!(get(&daemon, "/me").await.text(), "first");
        daemon.refresh("token").await.expect(200);
        assert_eq!(get(&daemon, "/me").await.header("freshd-cache"), Some("hit"));
        daemon.project.write("seed", "second");
        daemon.refresh("token").await.expect(200);
        assert_eq!(get(&daemon, "/me").await.text(), "second", "{bearer}");
    }
}

#[tokio::test]
async fn invalidating_all_keys_empties_the_cache_and_invalidating_some_does_not() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, CACHE).await;
    assert_eq!(number(&daemon, "/x").await, 1);
    daemon.project.run(&["invalidate", "--prefix", "a"]).await.success();
    assert_eq!(number(&daemon, "/x").await, 1);
    daemon.project.run(&["invalidate", "--all"]).await.success();
    assert_eq!(number(&daemon, "/x").await, 2);
}

#[tokio::test]
async fn replies_go_before_plain_values_whatever_needs_the_room() {
    let size = Arc::new(AtomicU16::new(10));
    let polled = size.clone();
    let upstream = Upstream::answering(move |request| match request.path() {
        "/polled" => "x".repeat(polled.load(SeqCst).into()),
        _ => "x".repeat(30_000),
    })
    .await;
    let settings =
        format!("{CACHE}[server]\nmax_memory = 100000\n[api.polled]\nurl = 'URL/polled'\nmin_gap = 0");
    let daemon = forwarding(&upstream, &settings).await;
    for key in ["a", "b", "c"] {
        daemon
            .send(Method::PUT, &format!("/v1/values/{key}?ttl=1h"), &"y".repeat(1000).into())
            .await
            .expect(201);
    }
    for rest in ["/1", "/2"] {
        get(&daemon, rest).await.expect(200);
    }
    assert_eq!(stats(&daemon).await["cached"], 2);
    size.store(40_000, SeqCst);
    daemon.refresh("polled").await.expect(200);
    assert_eq!(stats(&daemon).await["cached"], 1);
    let entry = json!({ "url": format!("{}/new", upstream.url) });
    daemon.send(Method::PUT, "/v1/entries/new", &entry).await.expect(201);
    daemon.read("new").await.expect(200);
    assert_eq!(stats(&daemon).await["cached"], 0);
    for key in ["a", "b", "c"] {
        daemon.read(key).await.expect(200);
    }
}

#[tokio::test]
async fn a_login_that_gives_no_refresh_token_empties_the_cache() {
    let upstream = Upstream::answering(|request| match request.path() {
        "/device" => Json(json!({
            "device_code": "code", "user_code": "CODE", "verification_uri": "http://localhost/", "interval": 1,
        })),
        "/token" => Json(json!({ "access_token": format!("access-{}", request.number), "expires_in": 3600 })),
        _ => Json(json!({ "n": request.number })),
    })
    .await;
    let settings = "bearer = '{{ api.token }}'\ncache.ttl = '1h'\n[api.token]\nurl = 'URL/token'\n\
        oauth2 = { grant = 'device_code', client_id = 'id', device_url = 'URL/device' }";
    let daemon = forwarding(&upstream, settings).await;
    for expected in [3, 6] {
        let lines = daemon.call(Method::POST, "/v1/login/token").await.expect(200).text();
        assert_eq!(number(&daemon, "/me").await, expected, "{lines}");
    }
}

#[tokio::test]
async fn an_id_whose_name_ends_in_sid_is_a_setting_and_not_a_credential() {
    let account = Arc::new(AtomicU16::new(1));
    let current = account.clone();
    let upstream = Upstream::answering(move |request| match request.path() {
        "/account" => {
            Json(json!({ "account_sid": format!("AC000000000{}", current.load(SeqCst)) })).into_response()
        }
        _ => request.query()["account_sid"].clone().into_response(),
    })
    .await;
    let settings = format!("query.account_sid = '{{{{ api.account.account_sid }}}}'\n{ACCOUNT}");
    let daemon = forwarding(&upstream, &settings).await;
    assert_eq!(get(&daemon, "/me").await.text(), "AC0000000001");
    account.store(2, SeqCst);
    daemon.refresh("account").await.expect(200);
    until("it is the other's", async || get(&daemon, "/me").await.text() == "AC0000000002").await;
}
