//! Finds the tags and the strings in a template's text.

use std::sync::LazyLock;

use regex::Regex;

pub const STRING: &str = r#""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"#;

/// `{{ ... }}` and `{% ... %}`; a raw block matches with no group.
pub static TAG: LazyLock<Regex> = LazyLock::new(|| {
    let raw = r"\{%[-+]?\s*raw\s*[-+]?%\}.*?endraw\s*[-+]?%\}";
    pattern(&format!(r#"(?s){raw}|\{{\{{((?:{STRING}|[^"'])*?)\}}\}}|\{{%((?:{STRING}|[^"'])*?)%\}}"#))
});

#[expect(clippy::expect_used, reason = "the patterns are constants, and tests use each")]
pub fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("a valid pattern")
}

/// What is inside each `{{ ... }}` and `{% ... %}`.
pub fn code_in(source: &str) -> impl Iterator<Item = &str> {
    TAG.captures_iter(source).filter_map(|tag| tag.get(1).or(tag.get(2))).map(|code| code.as_str())
}

/// The stretches of plain text, less raw blocks.
pub fn outside_placeholders(source: &str) -> impl Iterator<Item = &str> {
    TAG.split(source)
}

/// The expression of a placeholder at the very start, and the text after it.
pub fn leading_placeholder(source: &str) -> Option<(&str, &str)> {
    let tag = source.starts_with("{{").then(|| TAG.captures(source))??;
    let expression = tag.get(1)?.as_str();
    Some((expression.trim_matches(['-', '+']).trim(), &source[tag.get(0)?.end()..]))
}

/// Where the first tag that mentions `name` starts.
pub fn first_use_of(name: &str, source: &str) -> Option<usize> {
    static WORD: LazyLock<Regex> = LazyLock::new(|| pattern(&format!(r"{STRING}|\.\s*\w+|\w+")));
    let has_it = |code: &str| WORD.find_iter(code).any(|word| word.as_str() == name);
    TAG.find_iter(source).find(|tag| code_in(tag.as_str()).any(has_it)).map(|tag| tag.start())
}
