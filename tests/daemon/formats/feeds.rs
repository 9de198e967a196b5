//! Feeds that are not well-formed XML, and that feed readers accept.

use super::assert_noted;
use crate::polling::site::Canned;
use crate::polling::table::{assert_refused_after, assert_served};
use crate::support::Upstream;

const POSTS: &str = "jsonpath = '$.rss.channel.item'";

fn feed(body: impl AsRef<[u8]>) -> Canned {
    Canned::typed("application/rss+xml", body)
}

fn rss(item: &str) -> String {
    format!("<rss><channel><item>{item}</item></channel></rss>")
}

#[tokio::test]
async fn a_title_is_read_however_it_is_escaped() {
    let rows = [
        ("Caf&eacute; &mdash; &nvlt;", "Café — <\u{20d2}"),
        ("AT&T & Q&A; &unknown; &", "AT&T & Q&A; &unknown; &"),
        ("it&#146;s &#55357;&#56832; &#xD800;", "it’s 😀 \u{fffd}"),
        ("&amp;eacute; <![CDATA[&eacute; <b>]]>", "&eacute; &eacute; <b>"),
        ("1 < 2 <3", "1 < 2 <3"),
        ("a<br>b &eacute;", "a<br>b é"),
        ("<p>a<img src=x></p></div>", "<p>a<img src=x></p></div>"),
    ];
    let expected = rows.map(|(_, title)| serde_json::json!([{ "title": title }]).to_string());
    let rows = rows
        .iter()
        .zip(&expected)
        .map(|((title, _), expected)| (POSTS, feed(rss(&format!("<title>{title}</title>"))), &**expected));
    assert_served(&rows.collect::<Vec<_>>()).await;
}

#[tokio::test]
async fn broken_structure_is_mended() {
    let (one, post) = (rss("<title>é</title>"), r#"[{"title":"é"}]"#);
    let latin = b"<rss><channel><item><title>\xe9</title></item></channel></rss>";
    let declared = [b"<?xml version='1.0' encoding='windows-1251'?>", &latin[..]].concat();
    let unclosed = "<rss><channel><item><guid>1</guid><item><guid>2</guid></rss>";
    assert_served(&[
        (
            POSTS,
            feed(format!("\n<br />\n<b>Warning</b>: in feed.php<br />\n<?xml version='1.0'?>{one}")),
            post,
        ),
        (POSTS, feed(format!("{one}\n<script>track()</script> 0.2 s\0")), post),
        (POSTS, feed(rss("<title>é</TITLE></p>")), post),
        (
            POSTS,
            feed(format!("<!DOCTYPE rss [<!ENTITY eacute '&#233;'>]>{}", rss("<title>&eacute;</title>"))),
            post,
        ),
        (POSTS, feed(latin), post),
        (POSTS, Canned::typed("text/plain", latin), post),
        (POSTS, Canned::typed("text/xml; charset=utf-8", declared), r#"[{"title":"й"}]"#),
        (POSTS, Canned::typed("text/html", rss("<title><h1>é</title>")), r#"[{"title":"<h1>é"}]"#),
        (POSTS, feed(unclosed), r#"[{"guid":"1"},{"guid":"2"}]"#),
        (POSTS, feed(rss("<link>/?a=1&copy=2<guid>1</guid>")), r#"[{"link":"/?a=1&copy=2","guid":"1"}]"#),
        (
            POSTS,
            feed(rss("<a url=/x t='&eacute;&b'><guid>1</guid>")),
            r#"[{"a":{"@url":"/x","@t":"é&b"},"guid":"1"}]"#,
        ),
        ("", feed("<a>&eacute;</a>"), r#"{"a":"é"}"#),
    ])
    .await;
    assert_noted(POSTS, feed(rss("<title>a & b</title>")), "not well-formed", feed(one)).await;
}

#[tokio::test]
async fn posts_are_never_lost_and_no_dtd_is_fetched_or_expanded() {
    let bystander = Upstream::counting().await;
    let using = |declaration: &str, name| {
        feed(format!("<!DOCTYPE rss [{declaration}]>{}", rss(&format!("<title>&{name};<br></title>"))))
    };
    let one = rss("<title>1</title>");
    assert_refused_after(
        feed(format!("<!DOCTYPE rss SYSTEM '{}/rss.dtd'>{}", bystander.url, rss("<title>&eacute;</title>"))),
        &[
            (POSTS, feed("<rss><channel><item><title>1</title></item><item><ti"), ("decode", "cut short")),
            (POSTS, feed(rss("<title>1</item><item><title>2</title>")), ("decode", "never closed")),
            (POSTS, feed(one.repeat(2)), ("decode", "after its end")),
            (POSTS, feed(rss(&"<a>".repeat(100_000))), ("decode", "nested")),
            (POSTS, feed(format!("<html><body>{one}</body></html>")), ("decode", "HTML page")),
            (
                POSTS,
                using(&format!("<!ENTITY e SYSTEM '{}/e'>", bystander.url), "e"),
                ("decode", "never expanded"),
            ),
            (POSTS, using("<!ENTITY copy 'Shop Ltd'>", "copy"), ("decode", "never expanded")),
            (POSTS, feed("<a>b & c</a>"), ("decode", "not XML")),
        ],
    )
    .await;
    assert_eq!(bystander.count(), 0);
}
