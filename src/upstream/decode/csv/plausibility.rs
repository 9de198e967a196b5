//! Nearly any text can be read as a table, an error message too. These checks look for signs that it is none.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::layout::SEPARATORS;
use super::rows::Rows;
use crate::common::content::Content;
use crate::common::text;
use crate::upstream::decode::{Unreadable, json, looks_like_html};

const MAX_MESSAGE_LENGTH: usize = 1024;
const COMPLAINTS: [&str; 10] = [
    "please ",
    "try again",
    "try later",
    "error:",
    "limit exceeded",
    "quota exceeded",
    "too many ",
    "not found",
    "access denied",
    " unavailable",
];

/// A hash of a column's name, small enough to keep for each entry. It ignores digits, since dates in a header change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnHash([u8; 2]);

impl ColumnHash {
    pub fn of(name: &str) -> Self {
        let letters = name.to_lowercase().replace(|c: char| c.is_ascii_digit(), "");
        let [first, second, ..] = xxh3_64(letters.as_bytes()).to_le_bytes();
        Self([first, second])
    }
}

pub fn check_is_no_other_format(text: &str) -> Result<(), Unreadable> {
    let start = text.trim_start();
    let is_markup = start.starts_with('<') && text.trim_end().ends_with('>') && text.contains("</");
    if is_markup || looks_like_html(text) {
        Err(Unreadable::because("it is XML or HTML, not CSV"))
    } else if start.starts_with(['{', '[']) && (Content::parse_json(text).is_ok() || json::is_lines(text)) {
        Err(Unreadable::because("it is JSON, not CSV"))
    } else if is_message(start.trim_end()) {
        Err(Unreadable::because("it is a message in words, perhaps an error, and not CSV"))
    } else {
        Ok(())
    }
}

/// A short text that starts with a sentence or a complaint, and has no line that is built like a row.
fn is_message(text: &str) -> bool {
    let is_prose = |line: &str| {
        let mut fields = line.split(SEPARATORS).skip(1);
        line.contains(' ') && !line.contains('|') && fields.all(|field| field.starts_with(' '))
    };
    let mut lines = text::lines(text).map(str::trim).filter(|line| !line.is_empty());
    if text.len() > MAX_MESSAGE_LENGTH
        || !text.starts_with(char::is_alphabetic)
        || !lines.clone().all(is_prose)
    {
        return false;
    }
    let first = lines.next().unwrap_or_default();
    // A short last word, as in `Serial no.`, is an abbreviation.
    let last_word = first.strip_suffix(['.', '!']).and_then(|sentence| sentence.rsplit(' ').next());
    last_word.is_some_and(|word| word.len() > 3 && word.chars().all(char::is_lowercase))
        || COMPLAINTS.iter().any(|words| first.to_lowercase().contains(words))
}

/// For a table with no rows and no header of its own: the lines that `csv.skip` passed over must hold one.
pub fn check_skipped_header(
    skipped: &str,
    columns: usize,
    separator: Option<char>,
) -> Result<(), Unreadable> {
    let separators = || SEPARATORS.into_iter().chain(['|']).chain(separator);
    let is_header = |line| {
        separators().any(|separator| Rows::new(line, 1, separator).flatten().any(|row| row.fits(columns)))
    };
    if skipped.trim().is_empty() || text::lines(skipped).any(is_header) {
        return Ok(());
    }
    Err(Unreadable::new(
        format!("it has neither rows nor a header of {columns} columns, so it may be an error message"),
        "check the upstream and `csv.skip`",
    ))
}
