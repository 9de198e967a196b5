//! The expected values are jq 1.8's, except where a test says that freshd goes beyond it.

use super::{assert_check_refuses, assert_failed, assert_served};
use crate::polling::site::Canned;
use crate::polling::table::{assert_refused_after, poll};

#[tokio::test]
async fn everyday_programs_give_jqs_value() {
    assert_served(
        "jq",
        &[
            ("del(.[0,1])", "[3,1,2,4]", "[2,4]"),
            ("del(.x)", r#"{"x":1,"y":2,"z":3}"#, r#"{"y":2,"z":3}"#),
            ("del(.meta.x)", "{}", "{}"),
            (r#"join(",")"#, r#"["a",null]"#, r#""a,""#),
            (r#""\(.m/1000) km""#, r#"{"m":5000}"#, r#""5 km""#),
            (r#"[scan("\\w+")]"#, r#""Héllo""#, r#"["Héllo"]"#),
            ("flatten(1)", "[]", "[]"),
            ("from_entries", r#"[{"Key":"stage","Value":"live"}]"#, r#"{"stage":"live"}"#),
            ("from_entries", r#"[{"name":"stage","value":"live"}]"#, r#"{"stage":"live"}"#),
            (".a.b = 1", "{}", r#"{"a":{"b":1}}"#),
            ("$previous | .n += 1", "{}", r#"{"n":1}"#),
            ("sort | .[length/2]", "[3,1,2,4]", "3"),
        ],
    )
    .await;
}

#[tokio::test]
async fn syntax_means_what_it_means_to_jq() {
    assert_served(
        "jq",
        &[
            ("[2 * 5 % 3, 2 * (5 % 3), .5]", "null", "[1,4,0.5]"),
            ("[.a = .b // 1, .a = (.b // 1)]", "{}", r#"[{"a":null},{"a":1}]"#),
            (r#"[(1,2) + (10,20), "\(1,2)\(3,4)"]"#, "null", r#"[11,12,21,22,"13","23","14","24"]"#),
            ("reduce .[] as $x (0; select($x > 1) | . + $x)", "[2,1]", "null"),
            ("[foreach .[] as $x (0; . + 1, . + 10)]", "[0,0]", "[1,10,11,20]"),
            ("[.[] as [$a] ?// {$a} ?// $a | $a]", r#"[[1],{"a":2},3]"#, "[1,2,3]"),
            (". as {$a: [$b]} | [$a, $b]", r#"{"a":[1]}"#, "[[1],1]"),
            ("def f($x): x + $x; f(1)", "null", "2"),
            ("(.[] | select(. > 1)) |= empty", "[2,1,3]", "[1]"),
            ("[\"\\ud83d\\ude00\",\n$__loc__.line]", "null", r#"["😀",2]"#),
            (r#"sub("(?<=a)b$"; "-")"#, r#""ab\n""#, r#""a-\n""#),
            (
                r#"strptime("%d %b %Y") | mktime | strftime("%-d.%m. %a")"#,
                r#""5 mar 2015""#,
                r#""5.03. Thu""#,
            ),
            ("., halt", "1", "1"),
        ],
    )
    .await;
}

#[tokio::test]
async fn long_integers_stay_exact_and_decimals_keep_their_digits() {
    assert_served(
        "jq",
        &[
            (
                "[. + 1, . * 10, . % 10, -., floor]",
                "9007199254740993",
                "[9007199254740994,90071992547409930,3,-9007199254740993,9007199254740993]",
            ),
            (
                "[. * ., . / 10]",
                "12345678901234567890",
                "[152415787532388367501905199875019052100,1234567890123456789]",
            ),
            ("unique", "[9007199254740993,9007199254740992]", "[9007199254740992,9007199254740993]"),
            (".", "[1.10,0.00000001,1e3,-0.0]", "[1.10,0.00000001,1e3,-0.0]"),
            ("[tostring, . + 0, . * 1e-6]", "2.50", r#"["2.50",2.5,2.4999999999999998e-06]"#),
            ("[nan, infinite]", "null", "[null,1.7976931348623157e+308]"),
        ],
    )
    .await;
}

#[tokio::test]
async fn what_only_jaq_has_still_works() {
    assert_served(
        "jq",
        &[
            ("[isarray, isobject, isstring, isnumber, isboolean]", "[]", "[true,false,false,false,false]"),
            ("tobytes | [length, .[0], (.[1:] | @base64)]", r#""é""#, r#"[2,195,"qQ=="]"#),
            ("@base64d | tobytes | length", r#""/w==""#, "1"),
            ("[@htmld, escape_html, (encode_uri | decode_uri)]", r#""&lt;""#, r#"["<","&amp;lt;","&lt;"]"#),
            ("[[leaf_paths], key_values, path_value(.a)]", r#"{"a":1}"#, r#"[[["a"]],[["a",1]],[["a"],1]]"#),
            ("[pow10, ilogb]", "2", "[100,1]"),
            (r#"[matches("b"; "")[][].offset, split_("b"; "")]"#, r#""abc""#, r#"[1,["a","c"]]"#),
            ("fromdate", r#""2015-03-05T23:51:47.5+01:00""#, "1425595907.5"),
            (r#"[strftime("%S%.3f"), strftime("%s")]"#, "1.25", r#"["01.250","1"]"#),
            ("def @twice: . + .; @twice", "1", "2"),
        ],
    )
    .await;
}

#[tokio::test]
async fn what_fails_in_jq_fails_the_refresh() {
    assert_failed(
        "jq",
        &[
            (".a / .b", r#"{"a":1,"b":0}"#, "divisor is zero"),
            ("{(.id): 1}", r#"{"id":7}"#, "as object key"),
            (r#"{a: .n.x, b: .none[]?} // "hidden""#, r#"{"n":1}"#, "Cannot index number"),
        ],
    )
    .await;
}

#[tokio::test]
async fn try_cannot_hide_what_is_not_supported() {
    assert_failed(
        "jq",
        &[
            (r#"try test("a"; "l") catch false"#, r#""a""#, "flag `l`"),
            (r#"[scan("\\X")?]"#, r#""a""#, r"`\X` is not supported"),
            ("try [foreach 1 as $x (0; 1, error)] catch 0", "null", "third part"),
            ("env.HOME // 1", "null", "no environment"),
        ],
    )
    .await;
}

#[tokio::test]
async fn check_names_what_a_program_cannot_have() {
    assert_check_refuses(
        "jq",
        &[
            ("env.HOME", "no environment"),
            ("$ENV.HOME", "no environment"),
            ("[inputs]", "only input"),
            (r#"import "a" as a; ."#, "cannot import modules"),
        ],
    )
    .await;
}

#[tokio::test]
async fn accept_if_is_jq_too() {
    let rule = "accept_if = '.words | join(\",\") == \"a,\"'";
    let bad = Canned::json(r#"{"words":["a","null"]}"#);
    assert_refused_after(Canned::json(r#"{"words":["a",null]}"#), &[(rule, bad, ("rejected", "accept_if"))])
        .await;
}

#[tokio::test]
async fn an_error_does_not_quote_a_secret() {
    let programs = [
        "error(.t)",
        ".t + 1",
        ".t | tonumber",
        ".t as $t | 1 | .[$t]",
        ".t as $t | \"\" | test($t + \"(\")",
    ];
    let settings = programs.map(|program| format!("secret = true\njq = '{program}'"));
    let (_site, daemon) =
        poll(settings.iter().map(|line| (line.as_str(), Canned::json(r#"{"t":"hush"}"#)))).await;
    for row in 0..programs.len() {
        let failure = daemon.failure(&format!("row{row}")).await.to_string();
        assert!(failure.contains("withheld") && !failure.contains("hush"), "{failure}");
    }
}
