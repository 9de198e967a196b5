//! Selectors and charsets as Chromium has them.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::{Sample, assert_agrees, serve};
use crate::operations::browser::Browser;

/// What `css` promises, in a browser's terms.
const SELECT: &str = r"selector => [...document.querySelectorAll(selector)].map(element => ({
    ...Object.fromEntries([...element.attributes].map(({ name, value }) => ['@' + name, value])),
    '#text': element.localName == 'script' ? element.textContent : element.textContent.replace(/\s+/g, ' ').trim(),
}))";

const SELECTORS: [&str; 20] = [
    "*",
    "p.price a",
    "body > *",
    ".PRICE, #Top",
    "tbody > tr > td:nth-child(2)",
    "li:last-child, li:first-of-type",
    "b i, i b",
    "p + *",
    "h1 ~ p",
    "A[HREF^='/']",
    "[title~=b], [lang|=en]",
    "input[type=text]",
    "[title*='É' i], [href$='2' i]",
    "div:not(.price, :empty)",
    ":is(ul, table) :where(b, a)",
    ":has(> a)",
    "p:has(+ p), :only-child",
    ":nth-last-child(odd of p, li)",
    "svg *, foreignObject",
    ":root > head *",
];

#[rustfmt::skip]
const PIECES: [&str; 48] = [
    "<p>", "<p class='price big'>", "<P CLASS=Price>", "</p>", "<div>", "<div id=top lang=en-GB>", "</div>", "<h1>",
    "</h1>", "<a href='/a?x=1&copy=2'>", "<a title='a b &Eacute;'>", "</a>", "<b>", "</b>", "<i>", "</i>", "<ul>",
    "<li>", "</ul>", "<table>", "<tr>", "<td>", "<td>", "</table>", "<br>", "<input TYPE=TEXT disabled>",
    "<template><p>hidden</template>", "<script>'<p>'</script>", "<style>p{}</style>", "<!-- <p> -->",
    "<noscript><p>off</noscript>", "<textarea>\n<b></textarea>", "<title>a &amp b</title>", "<form>", "<button>",
    "<svg viewbox='0 0 1 1'><a xlink:href=#x>s</a><foreignObject><p>f</p></foreignObject></svg>",
    "<select><option selected>1<option>2</select>", "</body>", "<body class=late>", "<span/>", "Fuel", "1.79",
    " \r\n\t", "&nbsp;", "&euro; &notit; &#150;", "Köln", "1 < 2", "\0",
];

/// Each page, read with each selector.
async fn assert_agrees_with_chromium(pages: Vec<(&str, Vec<u8>)>, selectors: &[&str]) {
    let page = |(label, body): (&str, _)| Sample { label: label.into(), body, settings: String::new() };
    let pages: Vec<_> = pages.into_iter().map(page).collect();
    let (site, browser) = (serve(&pages).await, Browser::at("about:blank").await);
    let (mut samples, mut expected) = (Vec::new(), Vec::new());
    for (number, page) in pages.iter().enumerate() {
        browser.visit(&format!("{}/{number}", site.url)).await;
        let found = browser.evaluate(&format!("{}.map({SELECT})", json!(selectors))).await;
        expected.extend(found.as_array().unwrap().iter().cloned());
        samples.extend(
            selectors.iter().map(|css| Sample { settings: format!("css = {css:?}"), ..page.clone() }),
        );
    }
    let matching = expected.iter().filter(|found| **found != json!([])).count();
    assert!(matching > expected.len() / 3, "only {matching} samples match anything");
    assert_agrees(&samples, &expected).await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn selectors_match_in_tag_soup_what_chromium_matches() {
    let mut random = StdRng::seed_from_u64(7370);
    let soup = |_| {
        let doctype = if random.random() { "<!DOCTYPE html>" } else { "" };
        let pieces: String = (0..80).map(|_| *PIECES.choose(&mut random).unwrap()).collect();
        ("text/html; charset=utf-8", format!("{doctype}{pieces}").into_bytes())
    };
    assert_agrees_with_chromium((0..20).map(soup).collect(), &SELECTORS).await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_pages_charset_is_the_one_that_chromium_takes() {
    let filler = "x".repeat(3000);
    let heads = [
        "<meta charset=iso-8859-1>",
        "<meta charset=' KOI8-R '/>",
        "<meta charset=shift_jis>",
        "<meta charset=utf-16>",
        "<meta charset=x-user-defined>",
        "<meta charset=nonsense><meta charset=iso-8859-2><meta charset=koi8-r>",
        "<meta content=\"text/html;charset='windows-1251'\" http-equiv=CONTENT-TYPE>",
        "<meta content='text/html; charset=koi8-r'><meta charset=iso-8859-7>",
        "<!-- <meta charset=koi8-r> --><meta charset=iso-8859-7>",
        "<script>'<meta charset=koi8-r>'</script><meta charset=iso-8859-7>",
        "<link charset=koi8-r><meta charset=iso-8859-7>",
        "<body><div><meta charset=koi8-r>",
        "<?xml version='1.0' encoding='koi8-r'?><html>",
        "\u{feff}<meta charset=koi8-r>",
        &format!("<head><style>{filler}</style><!-- {filler} --><meta charset=koi8-r>"),
    ];
    // These bytes are valid in each of the charsets, and mean something else in each.
    let pages = ["text/html", "text/html; charset=windows-1250"]
        .into_iter()
        .flat_map(|label| heads.map(|head| (label, format!("{head}<p>Café").into_bytes())));
    assert_agrees_with_chromium(pages.collect(), &["p"]).await;
}
