//! Documents for property tests, rich in what two parsers might read differently.

use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::MAX_DEPTH;

/// Few, so that they repeat and paths hit them, and some in two spellings.
const NAMES: [&str; 12] = [
    "a",
    "a",
    r"\u0061",
    "b",
    "é",
    r"\u00E9",
    "",
    "length",
    r#"q\""#,
    "/",
    r"\/",
    "$serde_json::private::Number",
];

fn scalar() -> impl Strategy<Value = String> {
    let piece = r#"[a-c ,:{}\[\]é😀\x7f]{1,9}|\\["\\/bfnrt]|\\u00[0-7][0-9a-fA-F]|\\u2028|\\uD83D\\ude00"#;
    prop_oneof![
        "null|true|false|-?[01]",
        r"-?(0|[1-9][0-9]{0,30})(\.[0-9]{1,25})?([eE][-+]?[0-9]{1,12})?",
        prop::collection::vec(piece, 0..4).prop_map(|pieces| format!("\"{}\"", pieces.concat())),
    ]
}

fn container_of(inner: impl Strategy<Value = String> + Clone) -> impl Strategy<Value = String> {
    let field = (select(&NAMES[..]), inner.clone()).prop_map(|(name, value)| format!("\"{name}\":{value}"));
    prop_oneof![
        prop::collection::vec(inner, 0..5).prop_map(|items| format!("[{}]", items.join(","))),
        prop::collection::vec(field, 0..6).prop_map(|fields| format!("{{{}}}", fields.join(","))),
    ]
}

/// A valid and compact array or object.
pub fn container() -> impl Strategy<Value = String> {
    container_of(scalar().prop_recursive(3, 40, 4, container_of).boxed())
}

/// A document that may be nested past the limit, or be damaged anywhere.
pub fn doubtful() -> impl Strategy<Value = String> {
    let deep = (container(), MAX_DEPTH - 5..MAX_DEPTH, container()).prop_map(|(first, depth, inmost)| {
        format!(r#"{{"a":{first},"b":{}{inmost}{}}}"#, "[".repeat(depth), "]".repeat(depth))
    });
    let intruder = r#"[ \t\r\n]{1,3}|[,:"\\{}\[\]0eE.+\x00\x0c\x1f-]|\\ud83d|\\uDC00|\\u\+123|\\x|nul|"#;
    let damaged =
        (container(), any::<Index>(), 0..2_usize, intruder).prop_map(|(json, place, lost, intruder)| {
            let at = json.floor_char_boundary(place.index(json.len() + 1));
            let rest: String = json[at..].chars().skip(lost).collect();
            format!("{}{intruder}{rest}", &json[..at])
        });
    prop_oneof![3 => container(), 1 => scalar(), 1 => deep, 4 => damaged]
}
