//! Splits CSV into rows of fields (RFC 4180).
//!
//! The csv crate reads on past a quote that is never closed, and drops quotes that stand inside a field. Both
//! would give a wrong value with no error.

use std::borrow::Cow;

use super::Unreadable;
use crate::common::text;

/// As many as a spreadsheet has.
const MAX_COLUMNS: usize = 16_384;

pub struct Row<'a> {
    /// Where it starts, from 1.
    pub line: usize,
    pub fields: Vec<Cow<'a, str>>,
    pub follows_empty_row: bool,
    /// Whether it has spaces beside a separator or at an end, outside quotes.
    pub is_padded: bool,
}

/// The rows that are not empty. It ends at the first error.
#[derive(Clone)]
pub struct Rows<'a> {
    rest: &'a str,
    line: usize,
    pub separator: char,
    /// Whether spaces around a field are padding rather than data.
    pub trims: bool,
}

impl Row<'_> {
    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| field.trim()).filter(|field| !field.is_empty())
    }

    /// Without the empty fields at its end.
    pub fn width(&self) -> usize {
        self.fields.iter().rposition(|field| !field.trim().is_empty()).map_or(0, |last| last + 1)
    }

    /// Whether it has a field for each column, and nothing beyond them.
    pub fn fits(&self, columns: usize) -> bool {
        (self.width()..=self.fields.len()).contains(&columns)
    }
}

impl<'a> Rows<'a> {
    pub fn new(text: &'a str, first_line: usize, separator: char) -> Self {
        Self { rest: text, line: first_line, separator, trims: false }
    }

    pub fn bytes_left(&self) -> usize {
        self.rest.len()
    }

    fn row(&mut self, follows_empty_row: bool) -> Result<Row<'a>, Unreadable> {
        let mut row = Row { line: self.line, fields: Vec::new(), follows_empty_row, is_padded: false };
        loop {
            if row.fields.len() == MAX_COLUMNS {
                let cause = format!("line {} is past the limit of {MAX_COLUMNS} columns", row.line);
                return Err(Unreadable::because(cause));
            }
            let (field, is_padded) = self.field()?;
            row.fields.push(field);
            row.is_padded |= is_padded;
            let Some(rest) = self.rest.strip_prefix(self.separator) else { break };
            self.rest = rest;
        }
        let line_end = text::lines(self.rest).next().unwrap_or("");
        self.rest = &self.rest[line_end.len()..];
        self.line += 1;
        Ok(row)
    }

    /// The next field and whether it is padded. Stops at the separator or line end after it.
    fn field(&mut self) -> Result<(Cow<'a, str>, bool), Unreadable> {
        let separator = self.separator;
        let (ends, is_padding) = ([separator, '\r', '\n'], |c| c == ' ' && separator != ' ');
        let unpadded = self.rest.trim_start_matches(is_padding);
        let is_indented = unpadded.len() < self.rest.len();
        if let Some(inside) = unpadded.strip_prefix('"').filter(|_| self.trims || !is_indented) {
            let Some(length) = quoted_length(inside) else {
                return Err(self.bad_quote("a quote that is never closed, so the table may be cut short"));
            };
            let (quoted, after) = (&inside[..length], &inside[length + 1..]);
            let rest = after.trim_start_matches(is_padding);
            if rest.is_empty() || rest.starts_with(ends) {
                self.rest = rest;
                self.line += text::lines(quoted).filter(|line| line.ends_with(['\r', '\n'])).count();
                let field =
                    if quoted.contains('"') { quoted.replace("\"\"", "\"").into() } else { quoted.into() };
                return Ok((field, is_indented || rest.len() < after.len()));
            }
            // Many writers of tab-separated text never quote, so there a quote may just be the first letter.
            if separator != '\t' {
                return Err(self.bad_quote("text after a closing quote"));
            }
        }
        let (field, rest) = self.rest.split_at(self.rest.find(ends).unwrap_or(self.rest.len()));
        self.rest = rest;
        let trimmed = field.trim_matches(is_padding);
        Ok((if self.trims { trimmed } else { field }.into(), trimmed.len() < field.len()))
    }

    fn bad_quote(&self, what: &str) -> Unreadable {
        Unreadable::new(
            format!("line {} of the CSV has {what}", self.line),
            "check the upstream, or set `csv.separator` or `csv.skip`",
        )
    }
}

impl<'a> Iterator for Rows<'a> {
    type Item = Result<Row<'a>, Unreadable>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut follows_empty_row = false;
        while !self.rest.is_empty() {
            match self.row(follows_empty_row) {
                Ok(row) if row.width() == 0 => follows_empty_row = true,
                row => return Some(row.inspect_err(|_| self.rest = "")),
            }
        }
        None
    }
}

/// Where the closing quote is. A doubled quote does not close.
fn quoted_length(inside: &str) -> Option<usize> {
    let mut length = 0;
    loop {
        length += inside[length..].find('"')?;
        if !inside[length..].starts_with("\"\"") {
            return Some(length);
        }
        length += 2;
    }
}
