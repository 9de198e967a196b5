//! Replies with a good status that lack what was asked for.

use super::{assert_fails, assert_noted};
use crate::polling::site::Canned;
use crate::polling::table::{assert_refused_after, assert_served};

fn part(range: &str) -> Canned {
    Canned::json("[1]").status(206).header("content-range", range)
}

fn token_by(program: &str) -> String {
    format!("oauth2 = {{ client_id = 'id', client_secret = 'secret' }}\njq = '{program}'")
}

#[tokio::test]
async fn an_empty_202_or_an_unasked_part_never_replaces_a_value() {
    assert_refused_after(
        Canned::json("[1,2]"),
        &[
            ("", Canned::empty(202), ("decode", "list 202 in `accept_status`")),
            ("accept_status = ['2xx']", Canned::empty(201), ("decode", "no body")),
            ("", part("bytes 0-2/5000"), ("status", "list 206 in `accept_status`")),
            ("", part("bytes 0-2/*"), ("status", "only a part")),
        ],
    )
    .await;
    assert_fails(&[("format = 'json'", Canned::empty(202), "no body")]).await;
    assert_noted("", part("items 0-0/500"), "only a part", part("0-0/1")).await;
}

#[tokio::test]
async fn they_are_kept_where_they_are_expected() {
    assert_served(&[
        ("format = 'json'\naccept_status = [200, 202]", Canned::empty(202), "null"),
        ("format = 'json'\njq = '$status'", Canned::empty(202), "202"),
        ("method = 'POST'", Canned::empty(202), "null"),
        ("accept_status = [206]", part("bytes 0-2/5000"), "[1]"),
        ("headers.Range = 'bytes=0-2'", part("bytes 0-2/5000"), "[1]"),
        ("", part("bytes 0-2/3"), "[1]"),
    ])
    .await;
}

#[tokio::test]
async fn a_reply_with_no_token_never_replaces_one() {
    let programs = [
        ".",
        ".access_token",
        "{token: .access_token, base: .instance_url}",
        "{token: .access_token, code}",
        "{t: .access_token, at: now, message}",
        r#""Bearer \(.access_token)""#,
        r#""Bearer " + .access_token"#,
    ];
    let settings = programs.map(token_by);
    let refusal = Canned::json(r#"{"status":601,"code":"slow_down","message":"Too many requests"}"#);
    let rows =
        settings.each_ref().map(|settings| (&**settings, refusal.clone(), ("oauth", "Too many requests")));
    assert_refused_after(Canned::json(r#"{"access_token":"abcdefghij","instance_url":"x"}"#), &rows).await;
    assert_fails(&[(&token_by(".acess_token"), Canned::json(r#"{"access_token":"abcdefghij"}"#), "`null`")])
        .await;
}

#[tokio::test]
async fn a_token_may_stand_elsewhere() {
    let reply = || Canned::json(r#"{"data":{"key":"abc"}}"#).header("x-token", "abcdefghij");
    assert_served(&[
        (&token_by(".access_token // .data.key"), reply(), r#""abc""#),
        (&token_by(".data | {key, scope}"), reply(), r#"{"key":"abc","scope":null}"#),
        (&token_by(".data.key | @base64"), reply(), r#""YWJj""#),
        (&token_by(r#"[$headers["x-token"], .scope]"#), reply(), r#"["abcdefghij",null]"#),
    ])
    .await;
}

#[tokio::test]
async fn a_list_that_ends_at_once_is_doubted() {
    let until = "pages = { next = 'link', until = '$status == 404' }";
    assert_fails(&[(until, Canned::empty(404), "404")]).await;
    assert_served(&[(&format!("{until}\naccept_status = [200, 404]"), Canned::json("{}").status(404), "[]")])
        .await;
    assert_noted(
        "pages = { items = '$.items', next = '$.meta.nextCursor', param = 'after' }",
        Canned::json(r#"{"items":[1],"meta":{"next_cursor":"b"}}"#),
        "a field `next_cursor`",
        Canned::json(r#"{"items":[1],"meta":{"count":1}}"#),
    )
    .await;
}
