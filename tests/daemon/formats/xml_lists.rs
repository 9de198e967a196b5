//! XML elements in another form than was expected.

use super::{assert_fails, assert_noted};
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

const POSTS: &str = "<feed><entry><id>1</id><link href='a'/><tag>x</tag></entry>\
    <entry><id>2</id><link href='b'/><link href='c'/><tag>w</tag><tag>x</tag><tag>y</tag></entry></feed>";

#[tokio::test]
async fn a_path_that_takes_a_list_for_one_element_fails() {
    let with_attribute = "<feed><entry><tag>x</tag></entry><entry><tag by='me'>x</tag></entry></feed>";
    assert_fails(&[
        (r#"jsonpath = "$.feed.entry[*].link['@href']""#, xml(POSTS), r#"xml_lists = ["link"]"#),
        (r#"jsonpath = "$..['link']['@href']""#, xml(POSTS), r#"xml_lists = ["link"]"#),
        (r#"jsonpath = "$.feed.entry[?@.tag=='x'].id""#, xml(POSTS), r#"xml_lists = ["tag"]"#),
        (r#"jsonpath = "$.feed.entry[?@.tag != 'y'].id""#, xml(POSTS), r#"xml_lists = ["tag"]"#),
        (r#"jsonpath = "$.feed.entry[?match(@.tag, 'y')].id""#, xml(POSTS), r#"xml_lists = ["tag"]"#),
        (r#"jsonpath = "$.feed.entry[?@.tag=='x']""#, xml(with_attribute), "#text"),
        (r#"jq = '[.feed.entry[].link["@href"]]'"#, xml(POSTS), "where it is repeated"),
        ("jsonpath = '$.r.row[?@.n > 0]'", xml(ONE), "xml_lists"),
    ])
    .await;
    assert_served(&[
        ("xml_lists = ['link']\njsonpath = \"$.feed.entry[*].link[0]['@href']\"", xml(POSTS), r#"["a","b"]"#),
        (
            "xml_lists = ['tag']\njsonpath = \"$.feed.entry[?@.tag[?@ == 'x']].id\"",
            xml(POSTS),
            r#"["1","2"]"#,
        ),
        (r#"jsonpath = "$.feed.entry[?@.tag=='z'].id""#, xml(POSTS), "[]"),
        (r#"jsonpath = "$..link..['@href']""#, xml(POSTS), r#"["a","b","c"]"#),
        ("jsonpath = '$.feed.entry[*].tag'", xml(POSTS), r#"["x",["w","x","y"]]"#),
    ])
    .await;
}

#[tokio::test]
async fn text_with_elements_inside_it_is_noted() {
    assert_noted("", xml("<title>Sale is <b>not</b> over</title>"), "<title> has elements", xml(POSTS)).await;
}
