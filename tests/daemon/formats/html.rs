//! `css`: values out of web pages.

use super::assert_fails;
use crate::polling::site::Canned;
use crate::polling::table::{assert_refused_after, assert_served};

fn page(body: impl AsRef<[u8]>) -> Canned {
    Canned::typed("text/html", body)
}

fn texts(selector: &str) -> String {
    format!("css = '{selector}'\njsonpath = \"$[*]['#text']\"")
}

#[tokio::test]
async fn each_match_gives_its_attributes_and_text() {
    let fuel = page("<p class=price><A HREF='/a'>\r\n Fuel <b>1.</b>79&nbsp;</a><p><a>other</a>");
    assert_served(&[
        ("css = 'p.price a'", fuel.clone(), r##"[{"@href":"/a","#text":"Fuel 1.79"}]"##),
        ("jq = '.[1]'\njsonpath = '$[*].*'\ncss = 'p.price a'", fuel.clone(), r#""Fuel 1.79""#),
        ("css = 'b'\naccept_if = 'contains(\"<b>\")'", fuel, r##"[{"#text":"1."}]"##),
        ("css = 'input'", page("<input z=1 checked z=2>"), r##"[{"@z":"1","@checked":"","#text":""}]"##),
        ("css = 'use'", page("<svg><use xlink:href=#i /></svg>"), r##"[{"@xlink:href":"#i","#text":""}]"##),
        ("css = 'b'", Canned::typed("application/xml", "<b>1"), r##"[{"#text":"1"}]"##),
    ])
    .await;
}

#[tokio::test]
async fn the_page_is_the_tree_that_a_browser_builds() {
    assert_served(&[
        (&texts("table > tbody > tr > td"), page("<table><tr><td>1<td>2</table>"), r#"["1","2"]"#),
        (
            &texts("b"),
            page("<table><tr><td><b>in</b></td></tr><b>moved up</b></table>"),
            r#"["moved up","in"]"#,
        ),
        (&texts("p"), page("<p>a<template><p>b</template><!-- <p>c -->"), r#"["a"]"#),
        (&texts(".price"), page("<p class=Price>quirks"), r#"["quirks"]"#),
        (&texts(".price"), page("<!doctype html><p class=Price>1<p class=price>2"), r#"["2"]"#),
        (
            &texts("li:has(> b), li:nth-child(2 of .x)"),
            page("<li class=x>1<li><b>2</b><li class=x>3"),
            r#"["2","3"]"#,
        ),
    ])
    .await;
}

#[tokio::test]
async fn no_match_fails_the_refresh() {
    let nothing = ("processor", "`.price` matches nothing");
    let rows = [page("<html>Sign in</html>"), page(""), Canned::json("{}"), Canned::empty(204)];
    assert_refused_after(page("<p class=price>1"), &rows.map(|reply| ("css = '.price'", reply, nothing)))
        .await;
}

#[tokio::test]
async fn limits_are_named() {
    let attributes = |count| (0..count).map(|name| format!(" a{name}")).collect::<String>();
    let count = "css = 'div'\njq = 'length'";
    assert_served(&[
        (count, page("<div>".repeat(510)), "510"),
        (count, page(format!("<div{}>", attributes(1024))), "1"),
        (count, page(format!("<div d = '{0}'><script>a<b{0}</script><!-- <i{0} -->", attributes(2000))), "1"),
    ])
    .await;
    // Each `<p>` opens again all the formatting that was left open before it.
    let left_open: String = (0..400).map(|id| format!("<b id={id}>")).collect();
    assert_fails(&[
        (count, page("<div>".repeat(511)), "nested past the limit of 512"),
        (count, page("<div>".repeat(500_000)), "nested past the limit of 512"),
        (count, page(format!("<div{}>", attributes(500_000))), "one tag past the limit of 1024"),
        (
            "css = 'div'\ntimeout = '1m'",
            page(format!("<p>{left_open}{}", "<p>x".repeat(100_000))),
            "past the limit of 1000000",
        ),
        ("css = 'div'\nmax_body = '64KiB'", page("<div>".repeat(100) + &"x".repeat(1000)), "`max_body`"),
    ])
    .await;
}
