//! Every builtin that jq lists, over values of every kind as its input and its arguments.

use super::runners::{Comparison, Freshd};

const SAMPLES: [&str; 26] = [
    "null",
    "true",
    "false",
    "0",
    "2",
    "-1",
    "1.50",
    "-2.5",
    r#""""#,
    r#""a""#,
    r#""g""#,
    r#"" Héllo, a 😀 ""#,
    r#""12""#,
    r#""2024-02-29T10:20:30Z""#,
    "[]",
    "[0]",
    r#"["a"]"#,
    "[3,1,2,1]",
    r#"["b",null,"a",true,1.0]"#,
    "[[1,[2]],[3]]",
    r#"[["a"],["b",0]]"#,
    r#"[{"key":"k","value":null},{"name":"n","Value":2}]"#,
    "{}",
    r#"{"b":[1,{"c":null}],"a":"x"}"#,
    r#"{"a":1}"#,
    "[2024,1,29,10,20,30,4,59]",
];
/// Few enough to try in every combination.
const FEW: [&str; 7] = ["null", "2", "-1.5", r#""a""#, r#""g""#, r#"["a"]"#, r#"{"a":1}"#];
const FILTERS: [&str; 6] = [".", ".[]?", ".a?", "empty", "length", "(1, 2)"];
const FORMATS: [&str; 10] = ["text", "json", "html", "uri", "urid", "csv", "tsv", "sh", "base64", "base64d"];

const REFUSED: [&str; 9] = [
    "env",
    "input",
    "inputs",
    "input_filename",
    "input_line_number",
    "modulemeta",
    "get_search_list",
    "get_jq_origin",
    "get_prog_origin",
];
/// With arbitrary arguments these do not end, end everything, or give what only one run can. Other tests have them.
const UNREPEATABLE: [&str; 9] =
    ["until", "while", "repeat", "recurse", "combinations", "halt", "halt_error", "now", "builtins"];
/// freshd fails at once if their first argument is no number, and jq only when it comes to counting.
const COUNTING: [&str; 4] = ["flatten", "limit", "skip", "nth"];
/// The C library and the `libm` crate may differ in the last digit of these.
const ROUNDED: [&str; 17] = [
    "acosh", "asinh", "atanh", "cbrt", "erf", "erfc", "exp10", "gamma", "lgamma", "lgamma_r", "tgamma", "j0",
    "j1", "jn", "y0", "y1", "yn",
];

fn calls(name: &str, arity: usize) -> Vec<String> {
    let choices = match arity {
        0 => return vec![name.into()],
        1 => [&SAMPLES[..], &FILTERS].concat(),
        2 => [&FEW[..], &[".[]?"]].concat(),
        _ => vec!["2", r#""a""#, ".[]?"],
    };
    let mut lists = vec![Vec::new()];
    for _ in 0..arity {
        lists = lists
            .iter()
            .flat_map(|list| choices.iter().map(|choice| [list, &[*choice][..]].concat()))
            .collect();
    }
    lists.iter().map(|arguments| format!("{name}({})", arguments.join("; "))).collect()
}

#[test]
#[ignore = "needs jq"]
fn every_builtin_gives_what_jqs_gives() {
    let (mut comparison, mut freshd) = (Comparison::start(), Freshd::start());
    let signatures: Vec<String> =
        serde_json::from_value(comparison.jq.run("builtins", "null").unwrap()).unwrap();
    let ours = freshd.run("builtins", "null").unwrap();
    assert!(signatures.len() > 200);
    for signature in &signatures {
        let (name, arity) = signature.split_once('/').unwrap();
        let is_ours = ours.as_array().unwrap().contains(&signature.as_str().into());
        assert_eq!(is_ours, !REFUSED.contains(&name), "{signature}");
        if !is_ours || UNREPEATABLE.contains(&name) {
            continue;
        }
        let rounding =
            if ROUNDED.contains(&name) { " | (.. | numbers) |= (. * 1e6 | round + 0)" } else { "" };
        for call in calls(name, arity.parse().unwrap()) {
            let has_odd_count =
                call.get(name.len() + 1..).is_some_and(|rest| rest.starts_with(['"', '[', '{', '.']));
            if !(COUNTING.contains(&name) && has_odd_count) {
                comparison.run(&format!("{call}{rounding}"), &SAMPLES);
            }
        }
    }
    for format in FORMATS {
        comparison.run(&format!("@{format}"), &SAMPLES);
        comparison.run(&format!(r#"@{format} "<\(.)>""#), &SAMPLES);
    }
    comparison.assert_all_agree();
}

#[test]
#[ignore = "needs jq"]
fn every_operator_gives_what_jqs_gives() {
    let mut comparison = Comparison::start();
    for operand in SAMPLES {
        for operator in ["+", "-", "*", "/", "%", "==", "<", ">=", "//", "and"] {
            comparison.run(&format!(". {operator} {operand}"), &SAMPLES);
        }
        for form in [
            ".[$x]",
            ".[$x:]",
            ".[:$x]",
            ".[$x] = 1",
            ".[$x] |= empty",
            ".[$x:] = [0]",
            "del(.[$x])",
            "{($x): .}",
        ] {
            comparison.run(&format!("{operand} as $x | {form}"), &SAMPLES);
        }
    }
    comparison.assert_all_agree();
}
