//! The host's rate, concurrency and pauses, which forwarded requests share with polls.

use std::time::Duration;

use axum::Json;
use axum::response::IntoResponse;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use http::StatusCode;

use super::*;

const POLL: &str = "[api.poll]\nurl = 'URL/poll'\nmin_gap = 0\n";

#[tokio::test]
async fn polls_and_forwarded_requests_share_a_rate() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, &format!("{POLL}{}", host_table(&upstream, "rate = '10/s'"))).await;
    daemon.ready().await;
    let (forwarded, began) =
        (join_all((0..8).map(async |_| get(&daemon, "/x").await.expect(200))), std::time::Instant::now());
    tokio::join!(forwarded, daemon.refresh("poll"));
    assert_eq!(upstream.count(), 10);
    assert!(began.elapsed() >= Duration::from_millis(800));
}

#[tokio::test]
async fn a_request_that_the_rate_cannot_serve_in_time_is_refused_at_once() {
    let upstream = Upstream::counting().await;
    let daemon =
        forwarding(&upstream, &format!("timeout = '10m'\n{POLL}{}", host_table(&upstream, "rate = '1/h'")))
            .await;
    daemon.ready().await;
    let reply = get(&daemon, "/x").await.expect(429);
    assert_eq!(reply.header("freshd-error"), Some("rate_limited"));
    assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() > 3000);
}

#[tokio::test]
async fn the_queue_is_bounded_and_polls_pass_it() {
    let upstream = Upstream::start(async |request| {
        if request.path() != "/poll" {
            std::future::pending::<()>().await;
        }
        Json(1)
    })
    .await;
    let daemon =
        forwarding(&upstream, &format!("timeout = '1h'\n{POLL}{}", host_table(&upstream, "concurrency = 3")))
            .await;
    let mut callers: FuturesUnordered<_> = (0..2 + 256 + 5).map(|_| get(&daemon, "/x")).collect();
    for _ in 0..5 {
        assert!(callers.next().await.unwrap().expect(429).header("retry-after").is_some());
    }
    daemon.refresh("poll").await.expect(200);
    assert_eq!((upstream.requests_to("/base/x").len(), &stats(&daemon).await["refusals"]), (2, &5.into()));
}

#[tokio::test]
async fn long_streams_cannot_starve_polls() {
    for headers in [super::streams::EVENTS, &[]] {
        let (upstream, _feeds) = streaming_upstream(headers).await;
        let settings = format!("timeout = '1h'\n{POLL}{}", host_table(&upstream, "concurrency = 1"));
        let daemon = forwarding(&upstream, &settings).await;
        let streams = join_all((0..2).map(|_| request(&daemon, Method::GET, "/stream").send())).await;
        assert!(streams.iter().all(|stream| stream.as_ref().unwrap().status() == 200));
        daemon.refresh("poll").await.expect(200);
    }
}

#[tokio::test]
async fn a_pause_is_shared_both_ways_and_cached_replies_are_still_served() {
    for limited in ["/poll", "/base/limited"] {
        let upstream = Upstream::answering(move |request| match request.number {
            3 => (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "3600")]).into_response(),
            _ => Json(1).into_response(),
        })
        .await;
        let settings = format!("bearer = 'same'\ncache.ttl = '1h'\n{POLL}bearer = 'same'");
        let daemon = forwarding(&upstream, &settings).await;
        daemon.ready().await;
        get(&daemon, "/cached").await.expect(200);
        match limited {
            "/poll" => drop(daemon.refresh("poll").await),
            _ => assert_eq!(get(&daemon, "/limited").await.expect(429).header("freshd-error"), None),
        }
        let daemon_s_own = get(&daemon, "/other").await.expect(429);
        assert_eq!(daemon_s_own.header("freshd-error"), Some("rate_limited"));
        assert!(daemon_s_own.header("retry-after").unwrap().parse::<u32>().unwrap() > 3000);
        daemon.refresh("poll").await.expect(503);
        get(&daemon, "/cached").await.expect(200);
        let daemon = daemon.restart().await;
        get(&daemon, "/other").await.expect(429);
        assert_eq!(upstream.count(), 3);
        daemon.call(Method::POST, "/v1/refresh/poll?force=true").await.expect(200);
        get(&daemon, "/other").await.expect(200);
    }
}

#[tokio::test]
async fn a_pause_covers_only_its_quota_or_its_path() {
    let upstream = Upstream::answering(|request| match request.path() {
        "/base/search" => [
            ("x-ratelimit-resource", "search"),
            ("x-ratelimit-remaining", "0"),
            ("x-ratelimit-reset", "3600"),
        ]
        .into_response(),
        "/base/down" => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "3600")]).into_response(),
        _ => ().into_response(),
    })
    .await;
    let daemon = forwarding(&upstream, "").await;
    for (rest, status) in
        [("/search", 200), ("/search?q", 429), ("/down", 503), ("/down", 429), ("/other", 200)]
    {
        get(&daemon, rest).await.expect(status);
    }
}
