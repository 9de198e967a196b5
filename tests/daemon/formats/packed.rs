//! A compressed file as the body, with no `Content-Encoding`.

use super::assert_fails;
use crate::polling::site::{Canned, Site, polling};
use crate::polling::table::{assert_refused_after, assert_served, poll};
use crate::upstreams::formats::{compress, encoded};

fn gzip(text: &str) -> Vec<u8> {
    compress("gzip", text.as_bytes())
}

fn file(text: &str) -> Canned {
    Canned::typed("application/gzip", gzip(text))
}

#[tokio::test]
async fn a_file_is_unpacked_when_a_text_format_is_named() {
    assert_served(&[
        ("format = 'json'", file("[ 1 ]"), "[1]"),
        ("format = 'ndjson'", file("1\n2"), "[1,2]"),
        ("format = 'csv'", file("\u{feff}a;b\r\n1;2"), r#"[{"a":"1","b":"2"}]"#),
        ("format = 'xml'", file("<a>1</a>"), r#"{"a":"1"}"#),
        ("format = 'text'", file("words"), "words"),
        ("css = 'b'", file("<b>1"), r##"[{"#text":"1"}]"##),
        ("format = 'json'", Canned::untyped(compress("zstd", b"[1]")), "[1]"),
        ("format = 'json'", encoded("gzip", &compress("gzip", &gzip("[1]"))), "[1]"),
    ])
    .await;
}

#[tokio::test]
async fn otherwise_it_stays_as_it_is() {
    let (_site, daemon) = poll([("", file("[1]")), ("format = 'bytes'", file("[1]"))]).await;
    for key in ["row0", "row1"] {
        assert_eq!(daemon.read(key).await.body, gzip("[1]"));
    }
    assert_fails(&[
        ("", Canned::typed("application/json", gzip("[1]")), "gzip"),
        ("jsonpath = '$[*]'", file("[1]"), "set `format`"),
    ])
    .await;
}

#[tokio::test]
async fn it_must_be_whole_and_within_max_body() {
    let (settings, whole) = ("format = 'text'\nmax_body = '64KiB'", gzip("some words"));
    assert_refused_after(
        file(&"x".repeat(65_536)),
        &[
            (settings, file(&"x".repeat(65_537)), ("too_large", "max_body")),
            (settings, Canned::untyped(&whole[..whole.len() - 4]), ("decode", "cut short")),
        ],
    )
    .await;
}

#[tokio::test]
async fn max_body_covers_all_pages_together() {
    let page = file(&"1\n".repeat(20_000));
    let site = Site::with([("/", page.clone().header("link", "</2>; rel=next")), ("/2", page)]).await;
    let config =
        "[api.a]\nurl = 'UPSTREAM'\nformat = 'ndjson'\nmax_body = '64KiB'\npages = { next = 'link' }";
    assert_eq!(polling(&site.upstream, config).await.failure("a").await["kind"], "too_large");
}
