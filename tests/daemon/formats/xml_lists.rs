//! XML elements that come once where a list was expected.

use super::assert_fails;
use crate::polling::site::Canned;
use crate::polling::table::assert_served;

const ONE: &str = "<r><row><n>1</n></row></r>";
const MIXED: &str = "<r><g><row><n>1</n></row><row><n>2</n></row></g><g><row><n>3</n></row></g></r>";

fn xml(body: &str) -> Canned {
    Canned::typed("text/xml", body)
}

#[tokio::test]
async fn a_path_that_takes_one_element_for_a_list_fails_until_it_is_named() {
    let rows = [
        ("'$.r.row[*].n'", ONE, r#"["1"]"#),
        ("'$.r.row.*.n'", ONE, r#"["1"]"#),
        ("'$.r.row[*]'", ONE, r#"[{"n":"1"}]"#),
        ("'$.r.row[*]'", "<r><row>x</row></r>", r#"["x"]"#),
        ("'$.r.row[0].n'", ONE, r#""1""#),
        ("'$.r.row[-1:].n'", ONE, r#"["1"]"#),
        ("'$..row[?@.n == \"1\"].n'", ONE, r#"["1"]"#),
        ("\"$['r']['row'][*]['n']\"", ONE, r#"["1"]"#),
        ("{ all = '$.r.row[*].n' }", ONE, r#"{"all":["1"]}"#),
        ("'$.r.g[*].row[*].n'", MIXED, r#"["1","2","3"]"#),
    ];
    let plain = rows.map(|(path, ..)| format!("jsonpath = {path}"));
    let refused =
        plain.iter().zip(rows).map(|(settings, row)| (&**settings, xml(row.1), r#"xml_lists = ["row"]"#));
    assert_fails(&refused.collect::<Vec<_>>()).await;
    let named = plain.map(|settings| settings + "\nxml_lists = ['row']");
    let served = named.iter().zip(rows).map(|(settings, (_, body, value))| (&**settings, xml(body), value));
    assert_served(&served.collect::<Vec<_>>()).await;
}

#[tokio::test]
async fn jq_and_pages_name_the_key_too() {
    assert_fails(&[
        ("jq = '[.r.row[].n]'", xml(ONE), "xml_lists"),
        ("pages = { next = 'link', items = '$.r.row[*]' }", xml(ONE), "xml_lists"),
        ("pages = { next = 'link', items = '$.r.row' }", xml(ONE), "xml_lists"),
    ])
    .await;
}

#[tokio::test]
async fn paths_that_mean_an_elements_children_still_work() {
    let hosts = "<r><hosts><a><ip>1</ip></a><b><ip>2</ip></b></hosts></r>";
    assert_served(&[
        ("jsonpath = '$.r.hosts[*].ip'", xml(hosts), r#"["1","2"]"#),
        ("jsonpath = '$.r.row.*'", xml(ONE), r#"["1"]"#),
        ("jsonpath = '$.r[*].n'", xml(ONE), r#"["1"]"#),
        ("jsonpath = '$.r.row[*].n'", xml("<r/>"), "[]"),
        ("jsonpath = '$.r.row[?@.n == \"2\"]'", xml(ONE), "[]"),
        ("jsonpath = '$.r.row[*].n'", Canned::json(r#"{"r":{"row":{"n":1}}}"#), "[]"),
        ("xml_lists = 'n'", Canned::untyped(ONE), r#"{"r":{"row":{"n":["1"]}}}"#),
    ])
    .await;
}
