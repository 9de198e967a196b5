//! CSV as JSON: an array with an object of strings for each row, named by the header.

mod comments;
mod layout;
mod plausibility;
mod rows;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

pub use plausibility::ColumnHash;
use rows::{Row, Rows};
use serde_json::Value;

use super::{Notes, Unreadable};
use crate::common::content::Content;
use crate::common::failure::{Failure, FailureKind};
use crate::common::text;
use crate::config::CsvOptions;

/// Each row repeats the header's names, so the JSON can be far larger than the reply.
const MAX_GROWTH: u64 = 4;
const ALWAYS_ALLOWED: u64 = 64 << 20;
const USUAL_GROWTH: usize = 4;

pub struct Table {
    pub json: Content,
    /// A hash for each column that has a name.
    pub columns: Vec<ColumnHash>,
}

pub fn read(text: &str, options: &CsvOptions, max_body: u64, notes: &mut Notes) -> Result<Table, Failure> {
    plausibility::check_is_no_other_format(text)?;
    let mut rows = table_rows(text, options, notes)?;
    let names = match &options.columns {
        Some(names) => names_as_given(names, &mut rows),
        None => names_from_header(&mut rows, options)?,
    };
    if options.columns.is_some() && options.skip.is_some() && rows.clone().next().is_none() {
        plausibility::check_skipped_header(text, names.len(), options.separator)?;
    }
    Ok(Table {
        json: write(&names, rows, max_body.saturating_mul(MAX_GROWTH).max(ALWAYS_ALLOWED), notes)?,
        columns: names.iter().filter(|name| !name.is_empty()).map(|name| ColumnHash::of(name)).collect(),
    })
}

/// The rows from the header on.
fn table_rows<'a>(text: &'a str, options: &CsvOptions, notes: &mut Notes) -> Result<Rows<'a>, Unreadable> {
    // DOS ends a file with Ctrl-Z.
    let text = text.trim_end_matches('\u{1a}');
    let announced = text::lines(text).next().and_then(announced_separator);
    let separator = options.separator.or(announced);
    let skip = options.skip.unwrap_or(0).max(announced.is_some().into());
    let text = after_lines(text, skip);
    let comments = if options.skip.is_none() { comments::count(text, separator) } else { 0 };
    let text = after_lines(text, comments);
    let first_line = skip.saturating_add(comments + 1).min(u32::MAX as usize);

    let layout = layout::detect(text, first_line, separator, options)?;
    let mut rows = Rows::new(text, first_line, layout.separator);
    rows.trims = true;
    rows.by_ref().take(layout.title_rows).for_each(drop);
    let first = rows.clone().next().transpose()?;
    if let Some(header) = first.as_ref().filter(|_| layout.title_rows + comments > 0) {
        notes.push(format!(
            "the CSV's header is line {}, and what is above it was taken for a title",
            header.line
        ));
    }
    if let Some(line) = layout.row_of_units.filter(|_| options.skip.is_none()) {
        notes.push(format!(
            "line {line} of the CSV may hold names or units, and was read as data; `csv.skip` settles it"
        ));
    }
    if let Some(line) = layout.doubtful_header {
        notes.push(format!(
            "line {line} of the CSV may be data or a comment, and was read as the header; `csv.skip` or `csv.columns` settles it"
        ));
    }
    rows.trims = first.is_some_and(|row| row.is_padded);
    Ok(rows)
}

fn after_lines(text: &str, count: usize) -> &str {
    &text[text::lines(text).take(count).map(str::len).sum()..]
}

/// Excel's `sep=;` line.
fn announced_separator(line: &str) -> Option<char> {
    line.trim_matches(['"', '\r', '\n']).strip_prefix("sep=")?.parse().ok()
}

/// A header that merely repeats `names` is not a row of data.
fn names_as_given(names: &[String], rows: &mut Rows<'_>) -> Vec<String> {
    if rows.clone().next().is_some_and(|row| row.is_ok_and(|row| row.filled().eq(names))) {
        rows.next();
    }
    names.into()
}

fn names_from_header(rows: &mut Rows<'_>, options: &CsvOptions) -> Result<Vec<String>, Unreadable> {
    let header = rows.next().ok_or_else(|| {
        Unreadable::new("the CSV is empty, without even a header", "check the upstream and `csv.skip`")
    })??;
    let names: Vec<_> = header.fields[..header.width()].iter().map(|name| name.trim().to_owned()).collect();
    if names.len() == 1 && *options == CsvOptions::default() && rows.clone().next().is_none() {
        return Err(Unreadable::new(
            "it is one line of text, perhaps an error",
            "if it is a table of one column and no rows, set `csv.separator`",
        ));
    }
    let refuse = |cause: String| {
        let remedy = format!(
            "name the columns yourself, like csv = {{ skip = {}, columns = [\"a\", \"b\"] }}",
            header.line
        );
        Err(Unreadable::new(format!("in the CSV's header on line {}, {cause}", header.line), remedy))
    };
    let mut seen = HashMap::new();
    for (column, name) in (1..).zip(&names) {
        if let Some(first) = seen.insert(name, column).filter(|_| !name.is_empty()) {
            return refuse(format!("the name `{name:.40}` is repeated, in columns {first} and {column}"));
        }
        // An unnamed first column is the index that pandas and R write. A later one suggests a header of two rows.
        if name.is_empty() && column > 1 {
            return refuse(format!("column {column} has no name"));
        }
    }
    Ok(names)
}

fn write(names: &[String], rows: Rows<'_>, limit: u64, notes: &mut Notes) -> Result<Content, Failure> {
    let keys: Vec<_> = names.iter().map(|name| format!("{}:", Value::from(name.as_str()))).collect();
    // Capacity that stays unused costs only addresses, while each doubling would leave a copy behind.
    let mut json = Vec::with_capacity(rows.bytes_left().saturating_mul(USUAL_GROWTH));
    json.push(b'[');
    let (mut last_row, mut first_stray) = (None, None);
    for row in rows {
        let row = last_row.insert(row?);
        if !row.fits(names.len()) {
            return Err(ragged(row, names.len()).into());
        }
        if row.fields[0].starts_with("# ") || row.filled().eq(names) {
            first_stray.get_or_insert(row.line);
        }
        if json.len() > 1 {
            json.push(b',');
        }
        for (column, (key, field)) in keys.iter().zip(&row.fields).enumerate() {
            json.push(if column == 0 { b'{' } else { b',' });
            json.extend_from_slice(key.as_bytes());
            serde_json::to_writer(&mut json, field).map_err(Unreadable::because)?;
        }
        json.push(b'}');
        if json.len() as u64 > limit {
            return Err(FailureKind::TooLarge.because(format!(
                "as JSON, the CSV is past the limit of {}; raise `max_body`, or give short names in `csv.columns`",
                text::size(limit)
            )));
        }
    }
    if let Some(line) = first_stray {
        notes.push(format!("line {line} of the CSV looks like a comment or a header, and was read as data"));
    }
    let is_total = |row: &Row<'_>| {
        ["total", "totals", "sum"].iter().any(|word| row.fields[0].eq_ignore_ascii_case(word))
    };
    if let Some(row) = last_row.filter(is_total) {
        notes.push(format!(
            "line {} of the CSV looks like a total, and was read as data; jq = '.[:-1]' drops it",
            row.line
        ));
    }
    json.push(b']');
    Ok(Content::compact_json(json.into()))
}

fn ragged(row: &Row<'_>, columns: usize) -> Unreadable {
    let fields = match row.fields.len() {
        1 => "1 field".into(),
        count => format!("{count} fields"),
    };
    Unreadable::new(
        format!("line {} of the CSV is ragged: it has {fields} where the header has {columns}", row.line),
        "check the upstream, or set `csv.separator`, `csv.skip` or `csv.columns`",
    )
}
