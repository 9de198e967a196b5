//! The course of a Digest exchange. The second tier checks its arithmetic against lighttpd and curl.

use crate::polling::site::{Canned, assert_mentions, polling};
use crate::support::{Recorded, Upstream};

const ENTRY: &str = "[api.a]\nurl = 'UPSTREAM'\nmin_gap = 0\ndigest = { user = 'me', password = 'hunter2' }";

fn challenge(nonce: &str, more: &str) -> Canned {
    Canned::empty(401)
        .header("www-authenticate", format!(r#"Digest realm="box", qop="auth", nonce="{nonce}"{more}"#))
}

/// Such as `first:2`, or `-` for a request with no answer.
fn nonce_and_count(request: &Recorded) -> String {
    let Some(answer) = request.header("authorization") else { return "-".into() };
    let field =
        |name| answer.split(", ").find_map(|field| field.strip_prefix(name)).unwrap().trim_matches('"');
    format!("{}:{}", field("nonce="), field("nc=").trim_start_matches('0'))
}

#[tokio::test]
async fn a_nonce_is_used_until_the_server_replaces_or_refuses_it() {
    let upstream = Upstream::answering(|request| match request.number {
        1 => challenge("first", ""),
        4 => challenge("second", ", stale=true"),
        5 => Canned::json(1).header("authentication-info", r#"rspauth="0", nextnonce="third""#),
        7 => Canned::empty(400),
        8 => challenge("fourth", ""),
        _ => Canned::json(1),
    })
    .await;
    let daemon = polling(&upstream, ENTRY).await;
    for _ in 0..4 {
        daemon.refresh("a").await.expect(200);
    }
    let sent: Vec<_> = upstream.requests().iter().map(nonce_and_count).collect();
    assert_eq!(sent.join(" "), "- first:1 first:2 first:3 second:1 third:1 third:2 - fourth:1");
}

#[tokio::test]
async fn a_server_that_never_accepts_gets_a_bounded_number_of_tries() {
    for (more, tries) in [("", 2), (", stale=true", 4)] {
        let upstream = Upstream::answering(move |request| challenge(&request.number.to_string(), more)).await;
        let output = crate::polling::site::project(&upstream, ENTRY).run(&["try", "a"]).await;
        assert_eq!((output.code, upstream.count()), (Some(1), tries));
        assert!(
            !output.stderr.contains("hunter2") && !output.stderr.contains("response="),
            "{}",
            output.stderr
        );
    }
}

#[tokio::test]
async fn a_challenge_from_another_origin_is_not_answered() {
    let other = Upstream::answering(|_| challenge("n", "")).await;
    let away = Canned::redirect(302, &other.url);
    let home = Upstream::answering(move |_| away.clone()).await;
    let failure = polling(&home, ENTRY).await.failure("a").await;
    assert_mentions(&failure["message"].to_string(), &["other origin", "`url`"]);
    assert!(other.requests().iter().all(|request| request.header("authorization").is_none()));
}

#[tokio::test]
async fn the_wrong_scheme_is_named_with_the_right_key() {
    for (key, offer, remedy) in [
        ("basic", r#"Digest realm="a", nonce="n""#, "`digest` in place of `basic`"),
        ("digest", r#"Basic realm="Digest nonce=1""#, "`basic` in place of `digest`"),
        ("digest", r#"Digest realm="a", nonce="n", algorithm=SHA3"#, "unknown algorithm"),
        ("basic", r#"Digest realm="a", nonce="n", Basic realm="a""#, "check the entry's credential"),
    ] {
        let upstream =
            Upstream::answering(move |_| Canned::empty(401).header("www-authenticate", offer)).await;
        let failure = polling(&upstream, &ENTRY.replace("digest", key)).await.failure("a").await;
        assert_mentions(&failure["message"].to_string(), &[remedy]);
    }
}
