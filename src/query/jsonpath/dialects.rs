//! Recognises what Jayway, JSONPath-Plus and others add to JSONPath, and gives the RFC 9535 spelling.

use std::sync::LazyLock;

use regex::Regex;

use super::QueryFault;
use crate::query::decimal::{Decimal, EXACT_IN_FLOAT};

/// A pattern over a query without its strings, and the remedy. The first that matches counts, and its group
/// `wrong` or else all of it is quoted.
const EXTENSIONS: [(&str, &str); 17] = [
    (r"\s(?i:nin|not\s+in)\b|\bnin\(", "write `$[?@.name != 'a' && @.name != 'z']`"),
    (r"\s(?i:in)\b|\bin\(", "write `$[?@.name == 'a' || @.name == 'z']`"),
    (
        r"\s(?i:subsetof|anyof|noneof)\b|(subset|any|none)_of\(",
        "write `$[?@.tags[?@ == 'a' || @ == 'z']]`, with `!` in front for none of them",
    ),
    (r"\s(?i:size|empty)\b", "write `$[?length(@.tags) == 0]`, with your own number"),
    (
        r"\s(?i:contains)\b|\.(includes|indexOf)\(",
        "write `$[?@.tags[?@ == 'a']]` for an array, or `$[?search(@.name, 'a')]` for a string",
    ),
    (
        r"=~|\s(?i:like|matches)\b|\.(match|test|startsWith|endsWith)\(",
        "write `$[?match(@.name, 'a.*')]`, or `search` to match a part",
    ),
    (r"\s(?i:and|or|not)\b", "write `&&`, `||` and `!`"),
    (
        r"===|!==|<>|[^=!<>](?<wrong>=)[^=]|\s(?i:eq|ne|lt|le|gt|ge|is)\b",
        "compare with `==`, `!=`, `<`, `<=`, `>` or `>=`",
    ),
    (r"\[\s*\(", "count from the end with a negative index: `$.items[-1]`"),
    (r"\.(length|size)\(\)", "write `$[?length(@.tags) > 1]` in a filter, or use jq = \".tags | length\""),
    (r"\.(first|last|index)\(", "write an index: `$.items[0]` or `$.items[-1]`"),
    (r"\.\w+\(", "use `jq` to compute, such as jq = \"map(.price) | add\""),
    (r"@root\b", "write `$`"),
    (r"@\w+\(\)", "select by type with `jq`, such as jq = \"[.. | numbers]\""),
    (r"@(property|parent|parentProperty|path)\b|~", "select by name with `jq`, such as jq = \"keys\""),
    (r"\^", "filter the parent itself: `$.items[?@.price]`"),
    (r"[^.](?<wrong>\.\[)", "leave out the dot before the bracket: `$.items[0]`"),
];

/// The fault of a query that uses one of [`EXTENSIONS`].
pub fn extension(source: &str) -> Option<QueryFault> {
    static PATTERNS: LazyLock<Vec<(Regex, &str)>> = LazyLock::new(|| {
        EXTENSIONS.iter().filter_map(|(pattern, remedy)| Some((Regex::new(pattern).ok()?, *remedy))).collect()
    });
    let bare = without_strings(source);
    PATTERNS.iter().find_map(|(pattern, remedy)| {
        let groups = pattern.captures(&bare)?;
        let found = groups.name("wrong").or(groups.get(0))?.as_str().trim();
        Some(QueryFault::new(format!("the JSONPath has `{found}`, which is not in RFC 9535"), *remedy))
    })
}

/// What the crate parses, but not as it was meant.
pub fn misreading(source: &str) -> Option<QueryFault> {
    let bare = without_strings(source);
    let filters = in_brackets(&bare);
    operator_in_name(&filters).or_else(|| rounded_number(&filters))
}

/// Whether it has `.length`, which in JavaScript's dialects is the size of an array or a string.
pub fn has_length_property(source: &str) -> bool {
    let bare = without_strings(source);
    bare.match_indices(".length")
        .any(|(at, found)| !bare[..at].ends_with('.') && !bare[at + found.len()..].starts_with(is_in_name))
}

/// The query with each string emptied.
pub fn without_strings(source: &str) -> String {
    let (mut bare, mut quote, mut characters) = (String::new(), None, source.chars());
    while let Some(c) = characters.next() {
        match (quote, c) {
            (None, '"' | '\'') => quote = Some(c),
            (None, c) => bare.push(c),
            (Some(_), '\\') => {
                characters.next();
            }
            (Some(open), _) if open == c => quote = None,
            _ => {}
        }
    }
    bare
}

fn in_brackets(bare: &str) -> String {
    let mut depth = 0;
    let is_inside = |c: &char| {
        depth += i32::from(*c == '[') - i32::from(*c == ']');
        depth > 0 || *c == ']'
    };
    bare.chars().filter(is_inside).collect()
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii()
}

/// The crate lets a name run on over spaces, so `@.name in ['a']` is to it the member `a` of `name in`.
fn operator_in_name(filters: &str) -> Option<QueryFault> {
    filters.split('.').skip(1).find_map(|piece| {
        let end = piece.find(|c: char| !is_in_name(c) && !c.is_whitespace()).unwrap_or(piece.len());
        let (name, rest) = (piece[..end].trim(), &piece[end..]);
        if !name.contains(char::is_whitespace) {
            return None;
        }
        // `@.first name == 'a'` and `@.file size > 9` can only mean a name with a space in it.
        let is_compared = rest.is_empty() || rest.starts_with(['=', '!', '<', '>']);
        let joins_tests = name.split_whitespace().any(|word| ["and", "or"].contains(&&*word.to_lowercase()));
        (!is_compared || joins_tests).then(|| {
            extension(name).unwrap_or_else(|| {
                let remedy = format!("use RFC 9535's operators, or if it is one name, write `['{name}']`");
                QueryFault::new(format!("the JSONPath has a space in the name `{name}`"), remedy)
            })
        })
    })
}

/// The crate refuses a long integer, but rounds `9.007199254740993e15`.
fn rounded_number(filters: &str) -> Option<QueryFault> {
    let is_rounded = |word: &str| {
        let float = word.parse::<f64>().ok().filter(|float| float.abs() >= EXACT_IN_FLOAT)?;
        let (written, kept) = (Decimal::parse(word)?, format!("{float:e}"));
        Some(Decimal::parse(&kept).is_none_or(|kept| kept.compare(&written).is_ne()))
    };
    let mut words = filters.split(|c: char| !is_in_name(c) && !".+-".contains(c));
    let number = words.find(|word| is_rounded(word) == Some(true))?;
    Some(QueryFault::new(format!("the JSONPath's number {number} would be rounded"), LONG_NUMBERS))
}

pub const LONG_NUMBERS: &str =
    "JSONPath's numbers end at 2^53; for longer ids use jq = \"map(select(.id == 12345678901234567890))\"";
