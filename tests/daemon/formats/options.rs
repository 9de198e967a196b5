//! The keys for formats in `check` and on reload.

use reqwest::Method;

use crate::polling::site::{Canned, assert_mentions};
use crate::polling::table::poll;
use crate::support::Project;

#[tokio::test]
async fn check_refuses_a_wrong_option_with_its_remedy() {
    let rows = [
        ("charset = 'klingon'", "\"windows-1252\""),
        ("charset = 'utf-8'\nformat = 'bytes'", "remove `charset`"),
        ("csv = { separator = ';;' }", "one character"),
        ("csv = { skip = -1 }", "0 or more"),
        ("csv = { columns = ['a', 'a'] }", "different name"),
        ("csv = { seperator = ';' }", "did you mean `separator`"),
        ("csv = { skip = 1 }\nformat = 'json'", "set format = \"csv\""),
        ("xml_lists = ['$.r.row']", "not paths"),
        ("css = 'p >'", "`p.price a`"),
        ("css = '//p/a'", "XPath"),
        ("css = 'a::attr(href)'", "@href"),
        ("css = 'p:contains(x)'", "jq"),
        ("css = 'input:is(:checked)'", "[checked]"),
        (&format!("css = '{}'", "a ".repeat(600)), "1024 bytes"),
        (&format!("css = '{}'", ":is(".repeat(256)), "CSS selector"),
        ("css = 'p'\nformat = 'json'", "remove `css`"),
        ("css = 'p'\npages = { next = 'link' }", "needs a reply with fields"),
    ];
    for (settings, remedy) in rows {
        let output =
            Project::new(&format!("[api.a]\nurl = 'http://127.0.0.1:1'\n{settings}")).run(&["check"]).await;
        assert_eq!(output.code, Some(2), "{settings}");
        assert_mentions(&output.stderr, &[remedy]);
    }
}

#[tokio::test]
async fn a_changed_option_replaces_the_saved_value() {
    let table = Canned::typed("text/csv", "a,b\n1,2");
    let (site, daemon) = poll([("format = 'csv'\nttl = '1h'", table)]).await;
    let config =
        format!("[api.row0]\nurl = '{}/0'\nformat = 'csv'\nttl = '1h'\nmin_gap = 0\n", site.upstream.url);
    daemon.project.write("apis.toml", config + "csv = { separator = ';' }");
    daemon.call(Method::POST, "/v1/reload").await.expect(200);
    daemon.value_becomes("row0", &serde_json::json!([{ "a,b": "1,2" }])).await;
}
