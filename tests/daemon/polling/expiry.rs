//! How long a value lives, and what a reader gets after that.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::site::{Canned, Site, polling, time};
use super::table::{Row, assert_refused_after, poll};
use crate::support::{Upstream, eventually, until};

/// The upstream's clock, far from ours: 2001-09-09T01:46:40Z.
pub const THEIR_NOW: i64 = 1_000_000_000;

pub fn dated(body: Value) -> Canned {
    Canned::json(body).header("date", "Sun, 09 Sep 2001 01:46:40 GMT")
}

/// Each row's value lives for this many seconds from the time it was fetched.
pub async fn assert_lifetimes(rows: &[Row<'_, i64>]) {
    let started = Utc::now().timestamp();
    let (_site, daemon) = poll(rows.iter().map(|(settings, reply, _)| (*settings, reply.clone()))).await;
    // A Date header has whole seconds, hence the second of slack.
    let fetched = started - 1..=Utc::now().timestamp() + 1;
    let mut wrong = Vec::new();
    for (row, (settings, _, seconds)) in rows.iter().enumerate() {
        let status = daemon.status(&format!("row{row}")).await;
        let expiry = &status["expires_at"];
        if expiry.is_null() || !fetched.contains(&(time(expiry).timestamp() - seconds)) {
            wrong.push(format!("row {row} ({settings}): expected {seconds} s, got {status}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn ttl_takes_every_spelling_of_a_duration() {
    let rows = [("'90s'", 90), ("'1h30m'", 5400), ("'2d'", 172_800), ("'5 minutes'", 300), ("600", 600)];
    let settings = rows.map(|(ttl, seconds)| (format!("ttl = {ttl}"), seconds));
    assert_lifetimes(&settings.each_ref().map(|(ttl, seconds)| (ttl.as_str(), Canned::json(1), *seconds)))
        .await;
}

#[tokio::test]
async fn expires_reads_the_body_by_the_upstreams_clock() {
    let claims = BASE64_URL_SAFE_NO_PAD.encode(json!({ "exp": THEIR_NOW + 900 }).to_string());
    let (seconds, at) = ("expires = { in = '$.t' }", "expires = { at = '$.t' }");
    assert_lifetimes(&[
        (seconds, dated(json!({ "t": 900 })), 900),
        (seconds, dated(json!({ "t": "900" })), 900),
        (seconds, dated(json!({ "t": 900.25 })), 900),
        ("expires = { in = '$.t' }\njsonpath = '$.v'\nttl = 60", dated(json!({ "t": 900, "v": 1 })), 900),
        ("expires = { in = '$.t' }\nttl = 600", dated(json!({})), 600),
        (at, dated(json!({ "t": THEIR_NOW + 900 })), 900),
        (at, dated(json!({ "t": (THEIR_NOW + 900).to_string() })), 900),
        (at, dated(json!({ "t": (THEIR_NOW + 900) * 1000 })), 900),
        (at, dated(json!({ "t": "2001-09-09T02:01:40Z" })), 900),
        (at, dated(json!({ "t": "2001-09-09T04:01:40.000+02:00" })), 900),
        (at, dated(json!({ "t": "Sun, 09 Sep 2001 02:01:40 GMT" })), 900),
        (
            "expires = { at = '$.t', now = '$.now' }",
            dated(json!({ "t": 1_500_000_900, "now": 1_500_000_000 })),
            900,
        ),
        ("expires = { jwt = '$.t' }", dated(json!({ "t": format!("e30.{claims}.c2ln") })), 900),
    ])
    .await;
}

#[tokio::test]
async fn expires_reads_cache_headers_and_falls_back_to_ttl() {
    let settings = "expires = 'headers'\nttl = 300";
    let cached = |directives| dated(json!(1)).header("cache-control", directives);
    let in_an_hour = "Sun, 09 Sep 2001 02:46:40 GMT";
    assert_lifetimes(&[
        (settings, cached("public, max-age=900"), 900),
        (settings, cached("Max-Age=\"900\""), 900),
        (settings, cached("public").header("cache-control", "max-age=900"), 900),
        (settings, cached("max-age=900").header("age", 200), 700),
        (settings, cached("max-age=900").header("expires", in_an_hour), 900),
        (settings, dated(json!(1)).header("expires", in_an_hour), 3600),
        (settings, dated(json!(1)).header("expires", "0"), 300),
        (settings, cached("max-age=0"), 300),
        (settings, cached("max-age=60").header("age", 90), 300),
        (settings, cached("no-store"), 300),
    ])
    .await;
}

#[tokio::test]
async fn a_reply_that_is_already_dead_is_a_failure() {
    assert_refused_after(
        dated(json!({ "in": 900, "at": THEIR_NOW + 900 })),
        &[
            ("expires = { in = '$.in' }", dated(json!({ "in": 0 })), ("expiry", "")),
            ("expires = { in = '$.in' }", dated(json!({ "in": -5 })), ("expiry", "")),
            ("expires = { at = '$.at' }", dated(json!({ "at": THEIR_NOW - 60 })), ("expiry", "")),
        ],
    )
    .await;
}

#[tokio::test]
async fn an_absurd_lifetime_does_not_overflow() {
    let (_site, daemon) = poll([
        ("expires = { in = '$' }", Canned::json("1e300")),
        ("expires = { in = '$' }", Canned::json(u64::MAX)),
        ("expires = { at = '$' }", Canned::json(r#""9999-12-31T23:59:59Z""#)),
        ("expires = 'headers'", Canned::json(1).header("cache-control", format!("max-age={}", u64::MAX))),
    ])
    .await;
    for row in 0..4 {
        let status = daemon.status(&format!("row{row}")).await;
        assert!(status["state"] == "fresh" || status["last_error"]["kind"] == "expiry", "{status}");
    }
}

#[tokio::test]
async fn no_value_is_served_as_fresh_after_its_expiry() {
    let upstream = Upstream::answering(|request| match request.number % 3 {
        0 => Canned::empty(500),
        _ => Canned::json(request.number),
    })
    .await;
    let config = "[api.a]\nurl = 'UPSTREAM'\nttl = '200ms'\nrefresh_window = ['90%', '99%']";
    let daemon = polling(&upstream, config).await;
    let mut served = 0;
    until("several lifetimes have been read through", async || {
        let asked_at = Utc::now();
        let reply = daemon.read("a").await;
        if reply.status != 503 {
            let expiry: DateTime<Utc> = reply.header("freshd-expires-at").unwrap().parse().unwrap();
            assert!(expiry.timestamp_millis() >= asked_at.timestamp_millis(), "{expiry} at {asked_at}");
            served += 1;
        }
        served >= 20 && upstream.count() >= 7
    })
    .await;
}

#[tokio::test]
async fn stale_for_serves_an_expired_value_marked_as_such() {
    let site = Site::with([("/", Canned::json(1))]).await;
    let config = "
        [defaults]
        ttl = '500ms'
        [api.patient]
        url = 'UPSTREAM'
        stale_for = '1h'
        [api.brief]
        url = 'UPSTREAM'
        stale_for = '200ms'
    ";
    let daemon = polling(&site.upstream, config).await;
    site.set("/", Canned::empty(500));
    until("`patient` is stale", async || daemon.status("patient").await["state"] == "stale").await;
    let stale = daemon.read("patient").await.expect(200);
    assert_eq!((stale.json(), stale.header("freshd-state")), (json!(1), Some("stale")));

    let refused = eventually("`brief` is refused", async || {
        Some(daemon.read("brief").await).filter(|reply| reply.status != 200)
    });
    refused.await.expect(503);
    assert_eq!(daemon.status("brief").await["state"], "expired");
}

#[tokio::test]
async fn a_value_with_no_expiry_is_stale_while_its_refresh_fails() {
    let (site, daemon) = poll([("", Canned::json(1))]).await;
    for (reply, state) in [(Canned::empty(404), "stale"), (Canned::json(1), "fresh")] {
        site.set("/0", reply);
        daemon.refresh("row0").await;
        let read = daemon.read("row0").await.expect(200);
        assert_eq!((read.header("freshd-state"), read.header("freshd-expires-at")), (Some(state), None));
    }
}
