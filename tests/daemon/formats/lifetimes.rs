//! Lifetimes that replies state in odd ways.

use std::time::SystemTime;

use chrono::Utc;
use serde_json::json;

use super::{assert_fails, assert_noted};
use crate::polling::expiry::{THEIR_NOW, assert_lifetimes, dated};
use crate::polling::site::Canned;

const COUNTED: &str = "expires = { in = '$.expires_in' }";
const GRANT: &str = "oauth2 = { grant = 'client_credentials', client_id = 'id', client_secret = 'secret' }";

fn token(expires_in: impl serde::Serialize) -> serde_json::Value {
    json!({ "access_token": "token", "expires_in": expires_in })
}

#[tokio::test]
async fn an_epoch_in_expires_in_is_the_time_of_expiry() {
    let end = THEIR_NOW + 900;
    for settings in [COUNTED, GRANT] {
        assert_lifetimes(&[
            (settings, dated(token(end)), 900),
            (settings, dated(token(end * 1000)), 900),
            (settings, dated(token(end.to_string())), 900),
            (settings, dated(token(315_360_000)), 315_360_000),
            (settings, Canned::json(token(50 * 365 * 86_400)), 50 * 365 * 86_400),
        ])
        .await;
    }
    assert_fails(&[(GRANT, Canned::json(token(Utc::now().timestamp() - 60)), "already expired")]).await;
    assert_noted(GRANT, dated(token(end)), "epoch", dated(token(900))).await;
}

#[tokio::test]
async fn age_is_added_only_to_a_date_that_is_not_current() {
    let now = SystemTime::now();
    let end = chrono::DateTime::<Utc>::from(now).timestamp() + 600;
    let cached = |seconds_ago| {
        let date = httpdate::fmt_http_date(now - std::time::Duration::from_secs(seconds_ago));
        ("expires = { at = '$' }", Canned::json(end).header("date", date).header("age", 900), 600)
    };
    let far_clock = dated(json!(THEIR_NOW + 1500)).header("age", 900);
    assert_lifetimes(&[cached(0), cached(900), ("expires = { at = '$' }", far_clock, 600)]).await;
}

#[tokio::test]
async fn a_time_in_digits_that_is_no_epoch_is_refused() {
    let at = "expires = { at = '$' }";
    let times = [r#""20200101000000""#, "202612251030", "20261225103000123", "638700000000000000"];
    assert_fails(&times.map(|time| (at, Canned::json(time), "a date or an epoch"))).await;
    assert_lifetimes(&[(at, Canned::json(253_402_300_799_u64), 36_500 * 86_400)]).await;
}

#[tokio::test]
async fn a_lifetime_is_found_in_an_issuers_own_words() {
    let wrapped = format!("{GRANT}\njsonpath = '$.body.access_token'");
    let (capped, camel) = (format!("{wrapped}\nttl = 60"), format!("{GRANT}\njsonpath = '$.accessToken'"));
    let mail_date = dated(json!(1)).header("expires", "Sun, 09 Sep 2001 02:01:40 +0000");
    assert_lifetimes(&[
        (&wrapped, dated(json!({ "status": 0, "body": token(120) })), 120),
        (&capped, dated(json!({ "status": 0, "body": token(120) })), 60),
        (&camel, dated(json!({ "accessToken": "token", "expiresIn": 120 })), 120),
        (
            &format!("{GRANT}\njq = '.data.key'"),
            dated(json!({ "data": { "key": "k", "expires_in": 120 } })),
            120,
        ),
        (GRANT, dated(token("300s")), 300),
        (GRANT, dated(json!({ "access_token": "token", "expires_at": THEIR_NOW + 300 })), 300),
        (GRANT, dated(json!({ "access_token": "token", "user": token(120) })), 3600),
        ("expires = 'headers'", mail_date, 900),
    ])
    .await;
}
