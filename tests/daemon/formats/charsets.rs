//! Where a reply's charset comes from when its label is missing or false.

use super::{assert_fails, assert_noted};
use crate::polling::site::{Canned, utf16};
use crate::polling::table::assert_served;

const WESTERN: &str = "charset = 'windows-1252'";
const FIRST_P: &str = "css = 'p'\njq = '.[0][\"#text\"]'";

/// A page whose last letter is `é` in windows-1252, and `й` in windows-1251.
fn page(head: &str) -> Canned {
    Canned::typed("text/html", [head.as_bytes(), b"<p>Caf\xe9"].concat())
}

#[tokio::test]
async fn charset_overrides_the_label_but_not_a_byte_order_mark() {
    assert_served(&[
        (WESTERN, Canned::typed("text/plain", b"K\xf6ln \x80"), "Köln €"),
        (WESTERN, Canned::untyped(b"K\xf6ln"), "Köln"),
        (WESTERN, Canned::typed("application/json; charset=utf-8", b"[\"K\xf6ln\"]"), r#"["Köln"]"#),
        (
            WESTERN,
            Canned::typed("text/xml", b"<?xml version='1.0' encoding='utf-8'?><a>\xf6</a>"),
            r#"{"a":"ö"}"#,
        ),
        (WESTERN, Canned::typed("application/x-www-form-urlencoded", "a=K%F6ln"), r#"{"a":"Köln"}"#),
        (WESTERN, Canned::typed("text/plain", "\u{feff}Köln"), "Köln"),
        ("charset = 'UTF_8'", Canned::typed("text/plain; charset=iso-8859-1", "Köln"), "Köln"),
        (
            "charset = 'latin-1'\nformat = 'csv'",
            Canned::untyped(b"a;b\r\n\xf6;1\r\n"),
            r#"[{"a":"ö","b":"1"}]"#,
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_meta_counts_as_browsers_count_it() {
    let (western, cyrillic) = (r#""Café""#, r#""Cafй""#);
    let long_script = format!("<head><script>{}</script><meta charset=cp1251>", "x;".repeat(2000));
    assert_served(&[
        (FIRST_P, page("<meta charset=ISO-8859-1>"), western),
        (FIRST_P, page("<META HTTP-EQUIV='Content-Type' CONTENT='text/html; Charset = cp1251'>"), cyrillic),
        (FIRST_P, page("<!-- <meta charset=cp1251> --><meta charset=latin1>"), western),
        (
            FIRST_P,
            page("<meta name=x content='charset=cp1251'><meta charset=no><meta charset=latin1>"),
            western,
        ),
        (FIRST_P, page("<meta charset=x-user-defined><meta charset=cp1251>"), western),
        (FIRST_P, page(&long_script), cyrillic),
        (FIRST_P, Canned::typed("text/html; charset=latin1", b"<meta charset=cp1251><p>Caf\xe9"), western),
        (FIRST_P, Canned::typed("text/html", "<meta charset=utf-16><p>Café"), western),
        (FIRST_P, Canned::typed("text/html", b"<p>Caf\xc3\xa9<p>Cr\xc3\xa8me br\xc3..."), western),
        (&format!("{FIRST_P}\n{WESTERN}"), page("<meta charset=cp1251>"), western),
        ("format = 'text'", page("<meta charset=latin1>"), "<meta charset=latin1><p>Café"),
        ("", page("<html><meta charset=latin1>"), "<html><meta charset=latin1><p>Café"),
        ("", Canned::typed("text/html", "<meta charset=latin1>Café"), "<meta charset=latin1>Café"),
    ])
    .await;
}

#[tokio::test]
async fn text_in_an_unknown_charset_fails_and_names_the_key() {
    let advice = "not valid UTF-8; name the charset";
    assert_fails(&[
        ("", page("<html>"), advice),
        ("format = 'text'", page("<html>"), advice),
        (FIRST_P, page("<html><meta charset=utf-8>"), advice),
        ("format = 'csv'", Canned::typed("text/csv", b"a;b\n\xf6;1"), advice),
        ("format = 'csv'", Canned::untyped(b"PK\x03\x04\x14\0\xff"), "workbook"),
        ("format = 'json'", page("<html>"), "HTML page"),
    ])
    .await;
}

#[tokio::test]
async fn a_label_that_looks_false_is_noted() {
    let labelled = |body: &[u8]| Canned::typed("text/plain; charset=iso-8859-1", body);
    assert_noted("", labelled("Köln".as_bytes()), "looks like UTF-8", labelled(b"K\xf6ln")).await;
}

#[tokio::test]
async fn plain_text_is_not_read_as_utf16() {
    let wide = |body: &[u8]| Canned::typed("text/plain; charset=utf-16", body);
    assert_served(&[
        ("", wide(b"21.5"), "21.5"),
        ("", Canned::typed("text/html; charset=Unicode", r#"{"ok":1}"#), r#"{"ok":1}"#),
        ("", wide(&utf16("Киев", u16::to_le_bytes)), "Киев"),
        ("", wide(&utf16("東京都", u16::to_le_bytes)), "東京都"),
        ("charset = 'utf-16le'", wide(&utf16("你好", u16::to_le_bytes)), "你好"),
    ])
    .await;
    assert_noted("", wide(b"21.5"), "read as UTF-8", wide(&utf16("21.5", u16::to_le_bytes))).await;
}
