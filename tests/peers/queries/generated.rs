//! Seeded random programs, over inputs with nulls, missing keys, empty lists and non-ASCII text.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::runners::Comparison;

const INPUTS: [&str; 10] = [
    "null",
    "{}",
    "[]",
    r#""Zoë, 12 köln""#,
    "2.50",
    "[3,1,null,2]",
    r#"["b","é","","a b"]"#,
    r#"{"b":2,"a":1,"c":null}"#,
    r#"{"c":"naïve 😀","a":[1,[2,3],{"b":false}],"b":{"b":[],"a":{"c":7.5}}}"#,
    r#"[{"a":2,"b":"x"},{"b":"Ü","c":[4,5]},{"a":null,"b":"x"},{"a":-1,"c":[]}]"#,
];

/// In a form, `T` stands for any term, `P` for a path and `K` for a constant.
#[rustfmt::skip]
const TERMS: &[&str] = &[
    "T | T", "T | T", "T | T", "(T | T)", "(T, T)", "[T]", "[T, T]", "P", "P?", "(T)?", "T // T", "(T) + (T)", "T + K",
    "T - T", "T * 2 % 3", "T / 4", "(T == T)", "(T < T)", "T and T", "T or T", "-(T)", "{a: (T), b: (T)}",
    "{(T | tostring): (T), c}", r#""<\(T)|\(T)>""#, r#"@json "\(T)""#, "if T then T else T end", "if T then T end",
    "if T then T elif T then T else K end", "(try (T) catch K)", "(T as $x | T)", "(T as [$x, $y] | [$y, T])",
    "(T as {a: $x, $b} | [$b, T])", "reduce (T) as $x (K; T)",
    "foreach (T) as $x (K; T)", "foreach (T) as $x (K; T; [$x, T])", "(label $out | T | ., break $out)",
    "(def f(g): g | T; f(T))", "(def f($x): [x, T]; f(T))", "(P = (T))", "(P |= (T))", "(P += (T))", "(P -= K)",
    "(P //= (T))", "(P = K // K)", "del(P)", "del(P, P)", "[path(P)]", "pick(P)", "map(T)", "map(T)", "map_values(T)",
    "select(T)", "sort_by(T)", "group_by(T)", "unique_by(T)", "min_by(T)", "max_by(T)", "with_entries(.value |= (T))",
    "with_entries(select(.value | T))", "any(T)", "all(T; T)", "first(T)", "[limit(2; T)]", "isempty(T)", "add(T)",
    "walk(T)", "[paths(T)]", "has(T)", "contains(T)", "index(T)", "IN(T)", "(T)[T]?", ".[T:T]?", "join(T)",
    "getpath([T])", "setpath([T]; T)", "ltrimstr(T)",
];
/// Only outermost: inside `first` or `limit`, jq takes their stopping for an error, and tries the next pattern.
const ALTERNATIVES: &str = "T as [$x] ?// {a: $x} ?// $x | T";
#[rustfmt::skip]
const LEAVES: &[&str] = &[
    ".", ".", "P", "P", "P", "P?", ".[]?", "K", "K", "$x", "length", "type", "keys", "keys_unsorted", "add", "sort", "unique",
    "reverse", "flatten", "min", "max", "first", "last", "not", "empty", "error", "tostring", "tojson", "tonumber?",
    "to_entries", "values", "scalars", "strings", "numbers", "arrays", "objects", "[..]", "[paths]", "[tostream]",
    "floor", "abs", "transpose", "ascii_upcase", "explode", "trim", "@base64", "@uri", "@csv", "@html",
    r#"join("-")"#, r#"split(" ")"#, r#"[scan("\\w+")]"#, r#"gsub("[aeé]"; "_")"#, r#"test("^[[:alpha:]]")"#,
];
#[rustfmt::skip]
const PATHS: &[&str] = &[
    ".a", ".b", ".c", ".a.b", ".b.a.c", ".[0]", ".[-1]", ".[1.5]", ".[5]", ".[]", ".[]?", ".[1:]", ".[:-1]", ".a[0]", ".a[]",
    ".[].a", ".[]?.c?", ".[0, 1]", r#".["a", "c"]"#, "(P, P)", "(P | P)", "(P // P)", "(P | select(T))", "first(P)",
    "(.. | numbers)", "(if T then P else P end)", r#"getpath(["a", "b"])"#,
];
const CONSTANTS: &[&str] = &[
    "null", "true", "false", "0", "1", "2", "-1", "0.5", r#""a""#, r#""é""#, r#""""#, "[]", "[1]", "{}",
    "{b: 1}",
];

fn expand(form: &str, depth: usize, random: &mut StdRng) -> String {
    let mut program = String::new();
    for (at, character) in form.char_indices() {
        let choices = match character {
            'T' if depth == 0 || random.random_ratio(1, 4) => LEAVES,
            'T' => TERMS,
            'P' => PATHS,
            'K' => CONSTANTS,
            _ => {
                program.push_str(&form[at..at + character.len_utf8()]);
                continue;
            }
        };
        program += &expand(choices.choose(random).unwrap(), depth.saturating_sub(1), random);
    }
    program
}

#[test]
#[ignore = "needs jq"]
fn generated_programs_give_what_jq_gives() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |number| number.parse().unwrap());
    let (mut comparison, mut random) = (Comparison::start(), StdRng::seed_from_u64(setting("JQ_SEED", 1)));
    for _ in 0..setting("JQ_PROGRAMS", 3000) {
        let form = if random.random_ratio(1, 50) { ALTERNATIVES } else { TERMS.choose(&mut random).unwrap() };
        let program = expand(form, random.random_range(0..3), &mut random);
        comparison.run(&format!("1 as $x | {program}"), &INPUTS);
    }
    comparison.assert_none_wrong();
    let (refused, unanswered) = (&comparison.refused, &comparison.unanswered);
    assert!((refused.len() + unanswered.len()) * 50 < comparison.programs, "{refused:#?} {unanswered:#?}");
    assert!(comparison.values > comparison.programs * 2, "too many of the programs only fail");
}
