//! Tokens that expire, are revoked and are renewed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::response::IntoResponse;
use futures_util::future::join_all;
use http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use super::*;

const SETTINGS: &str = "allow = '* /**'\nbearer = '{{ api.token }}'\n\
    [api.token]\nurl = 'URL/token'\noauth2 = { client_id = 'id', client_secret = 'secret' }\n";

/// The tokens that are good, each with its end.
type Valid = Arc<Mutex<Vec<(String, Instant)>>>;

/// An issuer and an API on one host. `/base/denied` takes no token at all.
async fn provider(seconds: u64) -> (Upstream, Valid) {
    let valid = Valid::default();
    let tokens = valid.clone();
    let upstream = Upstream::answering(move |request| {
        if request.path() == "/token" {
            let token = format!("access-token-{}", request.number);
            tokens.lock().push((format!("Bearer {token}"), Instant::now() + Duration::from_secs(seconds)));
            return Json(json!({ "access_token": token, "expires_in": seconds })).into_response();
        }
        let is_good =
            |(token, end): &(String, _)| request.header("authorization") == Some(token) && request.at < *end;
        let is_accepted = tokens.lock().iter().any(is_good) && request.path() != "/base/denied";
        if is_accepted { StatusCode::OK } else { StatusCode::UNAUTHORIZED }.into_response()
    });
    (upstream.await, valid)
}

#[tokio::test]
async fn with_tokens_of_one_second_and_a_revocation_no_caller_sees_a_401() {
    let (upstream, valid) = provider(1).await;
    let daemon = forwarding(&upstream, SETTINGS).await;
    let issued = || upstream.requests_to("/token").len();
    let callers = join_all((0..20).map(async |number| {
        while issued() < 6 {
            let method = if number % 2 == 0 { Method::GET } else { Method::POST };
            Reply::to(request(&daemon, method, "/x").body("text")).await.expect(200);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }));
    let revocation = async {
        crate::support::until("three tokens are issued", async || issued() >= 3).await;
        valid.lock().clear();
    };
    tokio::join!(callers, revocation);
}

#[tokio::test]
async fn a_successor_that_was_revoked_too_is_renewed_as_well() {
    let (release, released) = tokio::sync::watch::channel(false);
    let upstream = Upstream::start(move |request| {
        let mut released = released.clone();
        async move {
            if request.path() == "/token" {
                return Json(json!({ "access_token": request.number.to_string() })).into_response();
            }
            released.wait_for(|released| *released).await.ok();
            let is_revoked = matches!(request.header("authorization"), Some("Bearer 1" | "Bearer 3"));
            if is_revoked { StatusCode::UNAUTHORIZED } else { StatusCode::OK }.into_response()
        }
    })
    .await;
    let daemon = forwarding(&upstream, &format!("{SETTINGS}min_gap = 0")).await;
    let caller = open(&daemon, "GET", "/x", "").await;
    upstream.count_reaches(2).await;
    daemon.refresh("token").await.expect(200);
    release.send(true).unwrap();
    assert_eq!(status_on(caller).await, 200);
}

#[tokio::test]
async fn a_401_renews_once_for_all_callers_even_with_one_place_at_the_host() {
    let (upstream, valid) = provider(3600).await;
    let daemon =
        forwarding(&upstream, &format!("{SETTINGS}{}", host_table(&upstream, "concurrency = 1"))).await;
    get(&daemon, "/x").await.expect(200);
    valid.lock().clear();
    join_all(
        (0..30).map(async |_| Reply::to(request(&daemon, Method::POST, "/y").body("text")).await.expect(200)),
    )
    .await;
    assert_eq!(upstream.requests_to("/token").len(), 2);
    assert!(upstream.requests_to("/base/y").iter().all(|sent| sent.body == "text"));
}

#[tokio::test]
async fn a_credential_that_is_computed_from_a_token_follows_its_renewal() {
    let (upstream, valid) = provider(3600).await;
    let settings = SETTINGS.replace("api.token }}", "api.made }}") + "[api.made]\nvalue = '{{ api.token }}'";
    let daemon = forwarding(&upstream, &settings).await;
    for _ in 0..3 {
        get(&daemon, "/x").await.expect(200);
        valid.lock().clear();
    }
    assert_eq!(upstream.requests_to("/token").len(), 3);
}

#[tokio::test]
async fn a_body_is_sent_again_only_up_to_one_mib() {
    let (upstream, valid) = provider(3600).await;
    let daemon = forwarding(&upstream, SETTINGS).await;
    for (size, status, sendings) in [(1 << 20, 200, 2), ((1 << 20) + 1, 401, 1)] {
        get(&daemon, "/x").await.expect(200);
        valid.lock().clear();
        let rest = format!("/{size}");
        let reply =
            Reply::to(request(&daemon, Method::POST, &rest).body(vec![b'x'; size])).await.expect(status);
        assert_eq!(reply.header("freshd-error"), None);
        let sizes: Vec<_> =
            upstream.requests_to(&format!("/base{rest}")).iter().map(|sent| sent.body.len()).collect();
        assert_eq!(sizes, vec![size; sendings]);
    }
    assert_eq!(upstream.requests_to("/token").len(), 3);

    valid.lock().clear();
    let mut slow = open(&daemon, "POST", "/slow", "Transfer-Encoding: chunked\r\n").await;
    for piece in ["3\r\none\r\n", "3\r\ntwo\r\n", "0\r\n\r\n"] {
        slow.write_all(piece.as_bytes()).await.unwrap();
        tokio::time::sleep(Duration::from_millis(150)).await;
    }
    assert_eq!(status_on(slow).await, 200);
    assert_eq!(
        upstream.requests_to("/base/slow").iter().map(|sent| &sent.body).collect::<Vec<_>>(),
        ["onetwo"; 2]
    );
}

#[tokio::test]
async fn a_path_that_is_always_refused_costs_one_renewal_and_blocks_no_other() {
    let (upstream, valid) = provider(3600).await;
    let daemon = forwarding(&upstream, SETTINGS).await;
    for _ in 0..5 {
        get(&daemon, "/denied").await.expect(401);
    }
    assert_eq!((upstream.requests_to("/token").len(), upstream.requests_to("/base/denied").len()), (2, 6));
    valid.lock().clear();
    get(&daemon, "/x").await.expect(200);
}

#[tokio::test]
async fn a_credential_in_a_file_is_read_again_after_a_401() {
    let upstream = Upstream::answering(|request| match request.header("authorization") {
        Some("Bearer new") => StatusCode::OK,
        _ => StatusCode::UNAUTHORIZED,
    })
    .await;
    let daemon = forwarding(&upstream, "bearer = '{{ file(\"token\") }}'").await;
    assert_eq!(get(&daemon, "/x").await.expect(503).header("freshd-error"), Some("unavailable"));
    daemon.project.write("token", "old");
    get(&daemon, "/x").await.expect(401);
    assert_eq!(upstream.count(), 1);
    daemon.project.write("token", "new");
    get(&daemon, "/x").await.expect(200);
}

#[tokio::test]
async fn what_a_forward_uses_as_a_credential_is_secret_even_to_its_clients() {
    let upstream = Upstream::answering(|_| Json("some-value")).await;
    let settings = "bearer = '{{ api.header }}'\nquery = { key = '{{ api.b }}', region = '{{ api.c }}' }\n\
        [api]\nheader.value = '{{ api.a }}'\na.url = 'URL'\nb.url = 'URL'\nc.url = 'URL'";
    let daemon = forwarding(&upstream, settings).await;
    get(&daemon, "/x").await.expect(200);
    for (name, status) in [("header", 403), ("a", 403), ("b", 403), ("c", 200)] {
        Reply::to(daemon.anonymous(Method::GET, &format!("/v1/values/{name}")).bearer_auth(KEY))
            .await
            .expect(status);
    }
}

#[tokio::test]
async fn a_digest_challenge_is_answered_and_its_nonce_is_kept() {
    let upstream = Upstream::answering(|request| match request.header("authorization") {
        Some(answer) if answer.contains(&format!("uri=\"{}\"", request.uri)) => {
            StatusCode::OK.into_response()
        }
        _ => (StatusCode::UNAUTHORIZED, [("www-authenticate", "Digest realm=\"r\", nonce=\"n\", qop=auth")])
            .into_response(),
    })
    .await;
    let daemon = forwarding(&upstream, "allow = '* /**'\ndigest = { user = 'u', password = 'p' }").await;
    for _ in 0..2 {
        assert_eq!(raw(&daemon, "POST", "/x?q='", "").await, 200);
    }
    assert_eq!(upstream.count(), 3);
}

#[tokio::test]
async fn a_token_is_still_masked_after_its_renewal() {
    let upstream = Upstream::answering(|request| match request.path() {
        "/token" => Json(json!({ "access_token": format!("access-token-{}", request.number) })),
        _ => Json(json!("access-token-1")),
    })
    .await;
    let daemon = forwarding(&upstream, &format!("{SETTINGS}min_gap = 0")).await;
    for _ in 0..5 {
        assert_eq!(get(&daemon, "/x").await.json(), "**************");
        daemon.refresh("token").await.expect(200);
    }
    assert_eq!(get(&daemon, "/x").await.json(), "access-token-1");
}

#[tokio::test]
async fn the_timeout_covers_the_wait_for_the_credential() {
    let (upstream, _release) = crate::support::holding_upstream(1).await;
    let daemon = forwarding(&upstream, &format!("timeout = '200ms'\n{SETTINGS}timeout = '1h'")).await;
    assert!(get(&daemon, "/x").await.expect(504).text().contains("freshd status token"));
}

#[tokio::test]
async fn a_successor_that_was_revoked_on_its_way_is_renewed_as_well() {
    let (release, released) = tokio::sync::watch::channel(false);
    let upstream = Upstream::start(move |request| {
        let mut released = released.clone();
        async move {
            if request.path() == "/token" {
                released.wait_for(|released| *released || request.number == 1).await.ok();
                return Json(json!({ "access_token": request.number.to_string() })).into_response();
            }
            let is_revoked = matches!(request.header("authorization"), Some("Bearer 1" | "Bearer 2"));
            if is_revoked { StatusCode::UNAUTHORIZED } else { StatusCode::OK }.into_response()
        }
    })
    .await;
    let daemon = forwarding(&upstream, &format!("{SETTINGS}min_gap = 0")).await;
    daemon.ready().await;
    let (_, status) = tokio::join!(daemon.refresh("token"), async {
        upstream.count_reaches(2).await;
        let caller = open(&daemon, "GET", "/x", "").await;
        upstream.count_reaches(3).await;
        // So that the 401 arrives first.
        tokio::time::sleep(Duration::from_millis(200)).await;
        release.send(true).unwrap();
        status_on(caller).await
    });
    assert_eq!(status, 200);
}

#[tokio::test]
async fn uploads_too_large_to_repeat_cost_one_renewal_until_their_path_is_accepted() {
    let (upstream, valid) = provider(3600).await;
    let daemon = forwarding(&upstream, SETTINGS).await;
    let upload = async |rest| Reply::to(request(&daemon, Method::POST, rest).body(vec![0; 2 << 20])).await;
    upload("/x").await.expect(200);
    for _ in 0..20 {
        upload("/denied").await.expect(401);
    }
    assert_eq!(upstream.requests_to("/token").len(), 2);
    for _ in 0..2 {
        valid.lock().clear();
        upload("/x").await.expect(401);
        upload("/x").await.expect(200);
    }
}
