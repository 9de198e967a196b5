//! Tells the `#` comments above a table from a header or a row that starts with `#`.

use super::layout::SEPARATORS;
use super::rows::Rows;
use crate::common::text;

/// How many lines at the start of `text` are comments, empty ones included.
pub fn count(text: &str, separator: Option<char>) -> usize {
    let separators: Vec<_> =
        separator.map_or_else(|| SEPARATORS.into_iter().chain(['|']).collect(), |only| vec![only]);
    // `#,name` has a column called `#`, and `#,,` is a comment that a spreadsheet has padded.
    let is_marked = |line: &str| {
        let rest = line.trim_end().trim_end_matches(&*separators).strip_prefix('#');
        rest.is_some_and(|rest| !rest.starts_with(&*separators))
    };
    let marked = text::lines(text).take_while(|line| line.trim().is_empty() || is_marked(line));
    let Some(below) = text::lines(text).nth(marked.clone().count()) else { return 0 };
    let wanted = line_shape(below, &separators);
    let is_comment = |line: &str| {
        let is_sentence = wanted.is_none() && line.trim().contains(' ');
        line.starts_with('#') && (is_sentence || line_shape(line, &separators) != wanted)
    };
    (1..).zip(marked).filter(|(_, line)| is_comment(line)).last().map_or(0, |(number, _)| number)
}

/// The number of fields, the separator that gives the most, and whether it has spaces after it as in a sentence.
/// `None` for a single field.
fn line_shape(line: &str, separators: &[char]) -> Option<(usize, char, bool)> {
    let split = |&separator: &char| {
        let row = Rows::new(line, 1, separator).next()?.ok()?;
        let is_spaced = row.fields[1..].iter().all(|field| field.starts_with(' '));
        (row.width() > 1).then_some((row.fields.len(), separator, is_spaced))
    };
    separators.iter().filter_map(split).max()
}
