//! Finds the calls in a template that can only fail: Jinja resolves them when it renders, not when it parses.

use std::sync::LazyLock;

use regex::Regex;

use super::syntax::{STRING, code_in, pattern};
use super::{jinja, signing};
use crate::common::text::nearest;
use crate::config::fault::Fault;

const TIME_REMEDY: &str =
    "`now` is a value with filters: write now | date('%Y-%m-%d'), now | unix or now | shift('-1d')";

/// Python's and Home Assistant's ways to get a time.
const TIME_CALLS: [&str; 9] = [
    "now",
    "utcnow",
    "today_at",
    "as_timestamp",
    "timedelta",
    "datetime",
    "strftime",
    "isoformat",
    "timestamp",
];

/// Python's methods, each with the Jinja that does the same.
const EQUIVALENTS: [(&str, &str); 7] = [
    ("strip", "VALUE | trim"),
    ("get", "VALUE.NAME | default(...)"),
    ("keys", "VALUE | list"),
    ("values", "VALUE | items | map('last')"),
    ("startswith", "VALUE is startingwith(...)"),
    ("endswith", "VALUE is endingwith(...)"),
    ("encode", "VALUE alone, which is UTF-8 already"),
];

/// In each of these patterns, a string matches with no group, so that nothing inside one is taken for code.
static METHOD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(&format!(r"{STRING}|\b(?:loop\s*\.\s*(?:cycle|changed)|self\s*\.\s*\w+)\b|\.\s*(\w+)\s*\("))
});
static CALLED_VALUE: LazyLock<Regex> =
    LazyLock::new(|| pattern(&format!(r"{STRING}|\.\s*\w+|\b(now|nonce|env|api|args|jwt|request)\s*\(")));
static PART_OF_NOW: LazyLock<Regex> =
    LazyLock::new(|| pattern(&format!(r"{STRING}|\.\s*\w+|\bnow\s*\.\s*([a-z]\w*)")));
static TEST: LazyLock<Regex> = LazyLock::new(|| {
    let by_name = r#"\|\s*(?:(?:select|reject)\s*\(|(?:select|reject)attr\s*\([^,()]*,)\s*["'](\w+)["']"#;
    pattern(&format!(r"{STRING}|\.\s*\w+|\bis\s+(?:not\s+)?(\w+)|{by_name}"))
});
static INDIRECT_FILTER: LazyLock<Regex> =
    LazyLock::new(|| pattern(&format!(r#"{STRING}|^[-+]?\s*filter\s+(\w+)|\|\s*map\s*\(\s*["'](\w+)["']"#)));

/// The first function, method, test or filter in `source` that does not exist.
pub fn first_unknown(source: &str) -> Option<Fault> {
    let names = |pattern: &'static Regex| {
        let found = code_in(source).flat_map(move |code| pattern.captures_iter(code));
        found.filter_map(|groups| groups.iter().skip(1).flatten().next()).map(|name| name.as_str())
    };
    if let Some(name) = names(&CALLED_VALUE).find(|name| !defines(source, name)) {
        return Some(Fault::new(
            format!("the template calls `{name}()`, which is not a function"),
            usage(name),
        ));
    }
    if let Some(name) = names(&METHOD).next() {
        return Some(Fault::new(
            format!("the template calls the unknown method `.{name}()`"),
            instead_of(name),
        ));
    }
    if let Some(name) = names(&PART_OF_NOW).find(|_| !defines(source, "now")) {
        return Some(Fault::new(
            format!("the template uses `now.{name}`, which does not exist"),
            TIME_REMEDY,
        ));
    }
    if let Some(name) = names(&TEST).find(|name| !jinja::has_test(name)) {
        let remedy = "use one of Jinja's, such as defined, none, number, string or startingwith";
        return Some(Fault::new(format!("the template uses the unknown test `{name}`"), remedy));
    }
    names(&INDIRECT_FILTER).find(|name| !jinja::has_filter(name)).map(unknown_filter)
}

pub fn unknown_filter(name: &str) -> Fault {
    let remedy = if TIME_CALLS.iter().any(|call| name.starts_with(call)) {
        TIME_REMEDY.into()
    } else if is_about_hashing(name) {
        signing::USAGE.into()
    } else if name.contains("64") {
        "write b64encode or b64decode".into()
    } else {
        format!("use one of Jinja's, or {}", jinja::USUAL_FILTERS)
    };
    Fault::new(format!("the template uses the unknown filter `{name}`"), remedy)
}

/// For a name that is neither ours nor the template's own.
pub fn unknown_name(name: &str, source: &str, known: &[&str]) -> Fault {
    let remedy = match nearest(name, known.iter().copied()) {
        _ if TIME_CALLS.contains(&name) && source.contains('(') => TIME_REMEDY.into(),
        Some(meant) => format!("did you mean `{meant}`?"),
        None if source.contains(&format!("{name}(")) => instead_of(name),
        None => format!("write env.{name}, api.{name} or args.{name}"),
    };
    Fault::new(format!("the template uses the unknown name `{name}`"), remedy)
}

/// Whether the template gives `name` a meaning of its own.
pub fn defines(source: &str, name: &str) -> bool {
    static DEFINITION: LazyLock<Regex> = LazyLock::new(|| {
        pattern(r"\{%[-+]?\s*(?:(?:set|with)\b([^=%]*)|macro\b([^)]*)|for\b([^%]*?)\bin\b)")
    });
    let mut targets =
        DEFINITION.captures_iter(source).filter_map(|groups| groups.iter().skip(1).flatten().next());
    targets
        .any(|names| names.as_str().split(|c: char| !c.is_alphanumeric() && c != '_').any(|own| own == name))
}

fn usage(value: &str) -> String {
    match value {
        "now" => TIME_REMEDY.into(),
        "env" | "api" | "args" => format!("write {value}.NAME or {value}['NAME']"),
        _ => format!("write `{value}` with no parentheses"),
    }
}

fn instead_of(call: &str) -> String {
    match EQUIVALENTS.iter().find(|(method, _)| *method == call) {
        Some((_, equivalent)) => format!("write {equivalent}"),
        None if TIME_CALLS.contains(&call) => TIME_REMEDY.into(),
        None if is_about_hashing(call) => signing::USAGE.into(),
        None if jinja::has_filter(call) => format!("it is a filter here: write VALUE | {call}"),
        None => format!("use a filter: one of Jinja's, or {}", jinja::USUAL_FILTERS),
    }
}

fn is_about_hashing(name: &str) -> bool {
    ["hmac", "hash", "sha", "md5", "digest"].iter().any(|part| name.contains(part))
}
