//! Replies that could give a wrong value with no error.

use super::assert_fails;
use crate::polling::site::Canned;
use crate::polling::table::assert_served;

fn xml(body: &str) -> Canned {
    Canned::typed("text/xml", body)
}

#[tokio::test]
async fn a_script_keeps_its_white_space() {
    let page = || Canned::typed("text/html", "<script>{\"name\": \"a  b\u{a0}c\"}</script><p>a  b</p>");
    assert_served(&[
        ("css = 'script'\njq = '.[0][\"#text\"] | fromjson | .name'", page(), "\"a  b\u{a0}c\""),
        ("css = 'p'", page(), r##"[{"#text":"a b"}]"##),
    ])
    .await;
}

#[tokio::test]
async fn the_length_of_a_single_element_is_not_taken_for_a_count() {
    let rows = || xml("<r><g id='1'><row a='1' b='2'/></g><g id='2'><row/><row/></g></r>");
    let texts = || xml("<r><g id='1'><row>ab</row></g><g id='2'><row>a</row><row>b</row></g></r>");
    let path = r#"jsonpath = "$.r.g[?length(@.row) == 2]['@id']""#;
    let remedy = r#"xml_lists = ["row"]"#;
    assert_fails(&[
        (path, rows(), remedy),
        (path, texts(), remedy),
        (path, xml("<r><g id='1'><row a='1' b='2'/></g><g/></r>"), remedy),
        (r#"jsonpath = "$.r.g[?length(@['row']) == 1]""#, rows(), remedy),
    ])
    .await;
    assert_served(&[
        (&format!("{path}\nxml_lists = ['row']"), rows(), r#"["2"]"#),
        (path, xml("<r><g id='1'><row>ab</row></g><g id='2'><row>abc</row></g></r>"), r#"["1"]"#),
        (r#"jsonpath = "$.r.g[?count(@.row.*) == 2]['@id']""#, rows(), r#"["1","2"]"#),
        ("jsonpath = '$.r.g[?length(@.row) > 0].row'", texts(), r#"["ab",["a","b"]]"#),
    ])
    .await;
}

#[tokio::test]
async fn an_xml_error_is_not_an_empty_list() {
    let path = "jsonpath = '$.stock.row[*].n'";
    let error = || xml("<error code='7'>Quota exceeded</error>");
    let fault = xml(
        "<s:Envelope xmlns:s='x'><s:Body><s:Fault><faultcode>a</faultcode></s:Fault></s:Body></s:Envelope>",
    );
    assert_fails(&[
        (path, error(), "only an <error>"),
        ("jsonpath = '$..row[*].n'", error(), "only an <error>"),
        ("pages = { next = 'link', items = '$.stock.row[*]' }", error(), "only an <error>"),
        (path, xml("<stock><Error>Bad key</Error></stock>"), "only an <Error>"),
        ("jsonpath = '$..row'", fault, "only an <s:Fault>"),
        (
            path,
            xml("<ServiceExceptionReport>No</ServiceExceptionReport>"),
            "the root <ServiceExceptionReport>",
        ),
    ])
    .await;
    assert_served(&[
        (path, xml("<stock/>"), "[]"),
        (path, xml("<stock><errors/></stock>"), "[]"),
        (&format!("{path}\naccept_status = [404]"), error().status(404), "[]"),
        ("jsonpath = { n = '$.stock.row[*].n', why = '$.error.*' }", xml("<stock/>"), r#"{"n":[],"why":[]}"#),
        ("jsonpath = '$.*.*'", error(), r#"["7","Quota exceeded"]"#),
    ])
    .await;
}
