//! jq programs, against jq itself.

mod builtins;
mod generated;
mod runners;
mod suite;

use runners::Comparison;

/// Programs, a line each, under the input that they get: a line that starts with `input `.
fn compare_file(text: &str) -> Comparison {
    let (mut comparison, mut input) = (Comparison::start(), "null");
    for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match line.strip_prefix("input ") {
            Some(json) => input = json,
            None => comparison.run(line, &[input]),
        }
    }
    comparison
}

#[test]
#[ignore = "needs jq"]
fn everyday_programs_give_what_jq_gives() {
    let comparison = compare_file(include_str!("everyday.txt"));
    assert!(comparison.programs > 300);
    comparison.assert_all_agree();
}

#[test]
#[ignore = "needs jq"]
fn the_corners_of_the_language_are_jqs() {
    let comparison = compare_file(include_str!("corners.txt"));
    assert!(comparison.programs > 100);
    comparison.assert_all_agree();
}
