use super::{assert_check_refuses, assert_failed, assert_served};
use crate::polling::site::Canned;
use crate::polling::table::poll;

const PEOPLE: &str = r#"[{"name":"a","tags":["a","b"],"first name":"x"},{"name":"b","tags":[]}]"#;
const IDS: &str = r#"[{"id":9007199254740993},{"id":9007199254740992}]"#;
const PRIVATE: &str =
    r#"{"a":{"$serde_json::private::Number":"1"},"b":{"$serde_json::private::RawValue":"2"}}"#;

/// What the crate parses and misreads, so that a daemon has always started with it.
const MISREAD: [(&str, &str); 12] = [
    ("$[?(@.name in ['a', 'z'])].name", "@.name == 'a' || @.name == 'z'"),
    ("$[?(@.name nin ['a'])]", "@.name != 'a' &&"),
    ("$[?(@.name NOT IN [1, 2])]", "@.name != 'a' &&"),
    ("$[?(@.tags subsetof ['a', 'b'])]", "@.tags[?@ == 'a'"),
    ("$[?(@.tags anyof ['a'])]", "@.tags[?@ == 'a'"),
    ("$[?(@.tags size 2)]", "length(@.tags)"),
    ("$[?(@.tags empty true)]", "length(@.tags)"),
    ("$[?(@.name is null)]", "compare with `==`"),
    ("$[?@.id == 9.007199254740993e15]", "would be rounded"),
    ("$[?match(@.name, '*.csv')]", "`.*` for any text"),
    ("$[?@.tags[?!match(@, '(?=a)ab')]]", "look-around"),
    ("$[?search(@.name, '/ab/i')]", "leave out the slashes"),
];

#[tokio::test]
async fn check_refuses_other_dialects_with_the_standard_spelling() {
    assert_check_refuses("jsonpath", &MISREAD).await;
    assert_check_refuses(
        "jsonpath",
        &[
            ("$[?(@.name =~ /a.*/i)]", "match(@.name"),
            ("$[?(@.name === 'a')]", "compare with `==`"),
            ("$[?(@.name = 'a')]", "compare with `==`"),
            ("$[?(@.tags contains 'a')]", "@.tags[?@ == 'a']"),
            ("$[?(@.a == 1 and @.b == 2)]", "`&&`"),
            ("$[?in(@.name, $.names)]", "@.name == 'a' ||"),
            ("$.items[(@.length-1)]", "$.items[-1]"),
            ("$.items.length()", "length(@.tags)"),
            ("$..price.sum()", "use `jq`"),
            ("$.items.*~", "keys"),
            ("$..price^", "parent"),
            ("$[?(@property != 'a')]", "keys"),
            ("$..*@number()", "numbers"),
            ("$.items.[0]", "leave out the dot"),
        ],
    )
    .await;
}

#[tokio::test]
async fn a_misread_path_fails_its_entry_and_not_the_daemon() {
    assert_failed("jsonpath", &MISREAD.map(|(path, words)| (path, PEOPLE, words))).await;
}

#[tokio::test]
async fn the_spellings_that_are_offered_work() {
    assert_served(
        "jsonpath",
        &[
            ("$[?@.name == 'a' || @.name == 'z'].name", PEOPLE, r#"["a"]"#),
            ("$[?@.tags[?@ == 'a' || @ == 'z']].name", PEOPLE, r#"["a"]"#),
            ("$[?!@.tags[?@ == 'a' || @ == 'z']].name", PEOPLE, r#"["b"]"#),
            ("$[?length(@.tags) == 0].name", PEOPLE, r#"["b"]"#),
            ("$[?@.name != ' in ['].name", PEOPLE, r#"["a","b"]"#),
            ("$[?search(@.name, '(?i)A') || search(@.name, '/api/')].name", PEOPLE, r#"["a"]"#),
            ("$[?@.first name == 'x'].first name", PEOPLE, r#"["x"]"#),
        ],
    )
    .await;
}

#[tokio::test]
async fn length_is_a_name_and_never_quietly_a_size() {
    let paths = ["$[?(@.tags.length > 0)]", "$[*].name.length", "$.length"];
    assert_failed("jsonpath", &paths.map(|path| (path, PEOPLE, "length(@.tags)"))).await;
    let songs = r#"[{"length":200},[1],{"length":100}]"#;
    let rows = [("$[?@.length > 150].length", songs, "[200]"), ("$[*].tags['length']", PEOPLE, "[]")];
    assert_served("jsonpath", &rows).await;
}

#[tokio::test]
async fn a_string_is_never_quietly_compared_with_a_number() {
    let rows = r#"[{"n":"10","on":"true","id":1},{"n":"007","on":"false","id":2}]"#;
    let paths =
        ["$[?@.n > 5]", "$[?7 != @.n]", "$[?@.on == true]", "$[?@.id == '2']", "$[?@.id > 0 && @.n > 5]"];
    assert_failed("jsonpath", &paths.map(|path| (path, rows, "tonumber"))).await;
    let served = [
        ("$[?@.n == '10'].id", rows, "[1]"),
        ("$[?@.n == 10 || @.n == '10'].id", rows, "[1]"),
        ("$[?@.n > 50].id", rows, "[]"),
        ("$[?@ == 1]", r#"[1,"1"]"#, "[1]"),
    ];
    assert_served("jsonpath", &served).await;
}

#[tokio::test]
async fn numbers_are_compared_exactly() {
    assert_served(
        "jsonpath",
        &[
            ("$[?@.id == $[0].id].id", IDS, "[9007199254740993]"),
            ("$[?@.id != $[0].id].id", IDS, "[9007199254740992]"),
            ("$[?@.id < $[0].id].id", IDS, "[9007199254740992]"),
            ("$[?@.id >= $[0].id].id", IDS, "[9007199254740993]"),
            ("$[?@ == $[1]].id", IDS, "[9007199254740992]"),
            ("$[?@ == 0]", "[0.0,0.00000000000000001]", "[0.0]"),
            ("$[?@ == 0.1]", "[0.10,0.10000000000000001,0.2]", "[0.10,0.10000000000000001]"),
            ("$[?@ == $[0]]", "[[1],[1.0],[2]]", "[[1],[1.0]]"),
        ],
    )
    .await;
}

#[tokio::test]
async fn no_key_turns_an_object_into_something_else() {
    let escaped = r#"{"\u0024serde_json::private::Number":"x"}"#;
    let rows = [("$", PRIVATE, PRIVATE), ("$.*", escaped, r#"["x"]"#), ("$.a.*", PRIVATE, r#"["1"]"#)];
    assert_served("jsonpath", &rows).await;
}

#[tokio::test]
async fn a_read_with_a_path_follows_the_same_rules() {
    let (_site, daemon) = poll([PEOPLE, IDS, PRIVATE].map(|reply| ("", Canned::json(reply)))).await;
    let read = async |row: usize, path: &str| {
        let path: String = form_urlencoded::byte_serialize(path.as_bytes()).collect();
        daemon.read(&format!("row{row}?path={path}")).await
    };
    for (path, words) in MISREAD {
        assert!(read(0, path).await.expect(400).text().contains(words), "{path}");
    }
    assert!(read(0, "$[?@.tags.length > 0]").await.expect(404).text().contains("length(@.tags)"));
    assert_eq!(read(1, "$[?@.id == $[0].id].id").await.text(), "[9007199254740993]");
    assert_eq!(read(2, "$.a").await.text(), r#"{"$serde_json::private::Number":"1"}"#);
}

#[tokio::test]
async fn every_key_that_takes_a_path_refuses_a_misread_one() {
    let path = "$[?(@.name in ['a'])]";
    let settings = [
        format!("jsonpath = {{ a = \"{path}\" }}"),
        format!("expires = {{ in = \"{path}\" }}"),
        format!("pages = {{ next = \"{path}\" }}"),
    ];
    let (_site, daemon) = poll(settings.iter().map(|line| (line.as_str(), Canned::json(PEOPLE)))).await;
    for row in 0..settings.len() {
        assert!(daemon.failure(&format!("row{row}")).await.to_string().contains("RFC 9535"));
    }
}
