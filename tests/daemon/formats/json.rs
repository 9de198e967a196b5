//! Lines of JSON, and numbers that JSON lacks.

use super::{assert_fails, assert_noted};
use crate::polling::site::{Canned, utf16};
use crate::polling::table::{assert_refused_after, assert_served};

const NDJSON: &str = "format = 'ndjson'";
const TWO: &str = "{\"n\":1}\n{\"n\":2.50}\n";

fn lines(body: impl AsRef<[u8]>) -> Canned {
    Canned::typed("application/x-ndjson", body)
}

#[tokio::test]
async fn lines_give_an_array_however_many_there_are() {
    let both = r#"[{"n":1},{"n":2.50}]"#;
    assert_served(&[
        (NDJSON, lines(TWO), both),
        (NDJSON, Canned::json(TWO.trim_end()), both),
        (NDJSON, lines(format!("\u{feff}{}", TWO.replace('\n', " \r\n\r\n"))), both),
        (NDJSON, lines(utf16(&format!("\u{feff}{TWO}"), u16::to_le_bytes)), both),
        (NDJSON, lines(TWO.replace('{', "\u{1e}{")), both),
        (NDJSON, lines("[1, 2]\n"), "[[1,2]]"),
        (NDJSON, lines("\"a\u{2028}b\"\nNaN\n9007199254740993"), "[\"a\u{2028}b\",null,9007199254740993]"),
        (NDJSON, lines(""), "[]"),
        (NDJSON, lines("\r\n"), "[]"),
    ])
    .await;
}

#[tokio::test]
async fn a_bad_line_fails_the_refresh_by_its_number() {
    let nested = |depth| lines("[".repeat(depth) + &"]".repeat(depth));
    assert_refused_after(
        nested(126),
        &[
            (NDJSON, lines("{}\n\n{\"n\":"), ("decode", "line 3")),
            (NDJSON, lines("1\n2,3\n"), ("decode", "line 2")),
            (NDJSON, lines("{\n \"n\": 1\n}"), ("decode", r#"format = "json""#)),
            (NDJSON, lines("<html>Sign in</html>"), ("decode", "HTML page")),
            ("format = 'ndjson'\njsonpath = '$'", nested(127), ("decode", "nested")),
        ],
    )
    .await;
}

#[tokio::test]
async fn under_auto_lines_stay_text_and_the_format_is_named() {
    let advice = r#"format = "ndjson""#;
    assert_fails(&[
        ("", Canned::json(TWO), advice),
        ("format = 'json'", lines(TWO), advice),
        ("jsonpath = '$[*].n'", lines(TWO), advice),
        ("jq = 'map(.n)'", lines(TWO), advice),
    ])
    .await;
    assert_served(&[
        ("", lines(TWO), TWO),
        (r#"jq = 'split("\n")[0] | fromjson'"#, lines(TWO), r#"{"n":1}"#),
    ])
    .await;
    assert_noted("", lines(TWO), "ndjson", lines("plain words")).await;
}

#[tokio::test]
async fn numbers_that_are_not_finite_become_null() {
    assert_served(&[
        ("", Canned::json(r#"{"t": nan}"#), r#"{"t":null}"#),
        ("", Canned::json("[NaN,Infinity,-Infinity,-nan,inf,1.10]"), "[null,null,null,null,null,1.10]"),
        (
            "",
            Canned::json(r#"{"NaN":"a \" nan, Infinity","t":NaN}"#),
            r#"{"NaN":"a \" nan, Infinity","t":null}"#,
        ),
        ("jq = '.t // 0'", Canned::typed("text/html", r#"{"t":nan}"#), "0"),
        ("", Canned::json("NaN"), "null"),
        ("", Canned::typed("text/plain", "nan"), "nan"),
        ("", Canned::typed("text/plain", "[inf] started"), "[inf] started"),
    ])
    .await;
    let broken = ["[nano]", "[1nan]", "{nan:1}", "[--inf]", "[NaN"];
    assert_fails(&broken.map(|body| ("", Canned::json(body), "not JSON"))).await;
    assert_noted("", Canned::json("[NaN]"), "NaN", Canned::json(r#"["NaN"]"#)).await;
}
