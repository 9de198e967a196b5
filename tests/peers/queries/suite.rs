//! jq's own tests, from the folder that `JQ_TESTS` names.

use std::path::Path;

use serde_json::{Value, json};

use super::runners::{Freshd, Jq};

const FILES: [&str; 4] = ["jq.test", "man.test", "onig.test", "manonig.test"];

/// jq rounds these integers to floats once it computes with them, and freshd keeps them exact.
const EXACT_INTEGERS: [&str; 5] = [
    ". - 10",
    ".[0] - 10",
    ".x - 10",
    ".[] as $n | $n+0 | [., tostring, . == $n]",
    ". as $big | [$big, $big + 1] | map(. > 1",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    Right,
    /// Right but for the words of an error that the program caught.
    Wording,
    ExactInteger,
    /// It uses modules, further inputs or the environment, and is refused.
    OutOfScope,
    Failed,
    Wrong,
}

fn judge(freshd: &mut Freshd, jq: &mut Jq, program: &str, input: &str, outputs: &[&str]) -> Verdict {
    let input = input.trim_start_matches('\u{feff}');
    // A few cases end in an error, after the outputs that they list.
    let collected = |program: &str| format!("[try ({program}\n)] | tojson");
    let starts_with_module = program.starts_with("import ") || program.starts_with("include ");
    let found = match freshd.run(&if starts_with_module { program.into() } else { collected(program) }, input)
    {
        Ok(found) => found,
        Err(cause) if ["modules", "only input", "environment"].iter().any(|word| cause.contains(word)) => {
            return Verdict::OutOfScope;
        }
        Err(_) => return Verdict::Failed,
    };
    let both = format!("[{},[{}]]", found.as_str().unwrap(), outputs.join(","));
    let without_words = collected(&program.replace("catch .", "catch 0"));
    if jq.run(".[0] == .[1]", &both) == Some(json!(true)) {
        Verdict::Right
    } else if EXACT_INTEGERS.iter().any(|known| program.starts_with(known)) {
        Verdict::ExactInteger
    } else if program.contains("catch .")
        && freshd.run(&without_words, input).ok() == jq.run(&without_words, input)
    {
        Verdict::Wording
    } else {
        Verdict::Wrong
    }
}

fn cases(text: &str) -> Vec<Vec<&str>> {
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
    lines.split(|line| line.trim().is_empty()).filter(|case| !case.is_empty()).map(Vec::from).collect()
}

#[test]
#[ignore = "needs jq, and its tests in JQ_TESTS"]
fn no_case_of_jqs_suite_gives_a_wrong_value() {
    let folder = std::env::var("JQ_TESTS").expect("JQ_TESTS must name the folder with jq.test");
    let (mut freshd, mut jq, mut verdicts) = (Freshd::start(), Jq::start(), Vec::new());
    for file in FILES {
        for case in cases(&std::fs::read_to_string(Path::new(&folder).join(file)).unwrap()) {
            let verdict = match case[..] {
                [marker, program, ..] if marker.starts_with("%%FAIL") => {
                    let outcome: Result<Value, _> = freshd.run(program, "null");
                    if outcome.is_err() { Verdict::Right } else { Verdict::Wrong }
                }
                [program, input, ref outputs @ ..] => judge(&mut freshd, &mut jq, program, input, outputs),
                _ => panic!("{case:?} is no case"),
            };
            if !matches!(verdict, Verdict::Right | Verdict::OutOfScope) {
                println!("{verdict:?}: {}", case[..2].join("  <-  "));
            }
            verdicts.push(verdict);
        }
    }
    use Verdict::*;
    let count = |wanted| verdicts.iter().filter(|verdict| **verdict == wanted).count();
    let figures =
        [Right, Wording, ExactInteger, OutOfScope, Failed, Wrong].map(|verdict| (verdict, count(verdict)));
    println!("{} cases: {figures:?}", verdicts.len());
    assert!(verdicts.len() > 700 && count(Wrong) + count(Failed) == 0);
    assert!(count(Right) * 100 >= verdicts.len() * 95);
}
