//! Finds a table's separator and its header row, from its first rows. What could be read two ways is refused.

use super::Unreadable;
use super::rows::{Row, Rows};
use crate::config::CsvOptions;

pub const SEPARATORS: [char; 3] = [',', ';', '\t'];
const MAX_TITLE_ROWS: usize = 50;
const SAMPLED_ROWS: usize = 2 * MAX_TITLE_ROWS;

pub struct Layout {
    pub separator: char,
    /// The rows above the header, empty ones aside.
    pub title_rows: usize,
    /// The line of the last row that has only words above rows with numbers, as a row of units has.
    pub row_of_units: Option<usize>,
    /// The line of a header that could as well be a comment or a row of data.
    pub doubtful_header: Option<usize>,
}

/// The first rows, as one separator splits them.
struct Sample<'a> {
    separator: char,
    rows: Vec<Row<'a>>,
    /// Whether the row after these cannot be split.
    is_broken: bool,
}

pub fn detect(
    text: &str,
    first_line: usize,
    separator: Option<char>,
    options: &CsvOptions,
) -> Result<Layout, Unreadable> {
    let sample = |separator| Sample::new(text, first_line, separator);
    let mut samples: Vec<_> =
        separator.map_or(SEPARATORS.into(), |only| vec![only]).into_iter().map(sample).collect();
    // Bars are common inside fields, so they count only where nothing else makes a table.
    if separator.is_none() && samples.iter().all(|sample| sample.header(options).is_none()) {
        samples.extend(Some(sample('|')).filter(|sample| sample.header(options) == Some(0)));
    }
    let mut tables: Vec<_> =
        samples.iter().filter_map(|sample| Some((sample.header(options)?, sample))).collect();
    tables.sort_by_key(|(header, sample)| (*header, sample.is_broken));
    let (title_rows, sample) = match tables[..] {
        [(header, one), (same, other), ..] if header == same && one.is_broken == other.is_broken => {
            return Err(Unreadable::new(
                format!("the CSV's separator could be {:?} or {:?}", one.separator, other.separator),
                format!("say which, like csv = {{ separator = {:?} }}", other.separator.to_string()),
            ));
        }
        [best, ..] => best,
        // One column, or a ragged table, whose fault is best explained by the separator that splits most rows.
        [] => {
            let splits_most =
                samples.iter().rev().max_by_key(|sample| (sample.split_rows(), sample.is_broken));
            let sample = splits_most.unwrap_or(&samples[0]);
            (if is_settled(options) { 0 } else { sample.likely_header() }, sample)
        }
    };
    if !is_settled(options) {
        sample.check_header(title_rows)?;
    }
    Ok(Layout {
        separator: sample.separator,
        title_rows,
        row_of_units: sample.row_of_units(title_rows + 1),
        doubtful_header: sample.doubtful_header(title_rows).filter(|_| !is_settled(options)),
    })
}

/// Whether the user has said where the table starts.
fn is_settled(options: &CsvOptions) -> bool {
    options.skip.is_some() || options.columns.is_some()
}

impl<'a> Sample<'a> {
    fn new(text: &'a str, first_line: usize, separator: char) -> Self {
        let mut rows = Rows::new(text, first_line, separator);
        rows.trims = true;
        let rows: Vec<_> = rows.take(SAMPLED_ROWS).collect();
        let is_broken = rows.last().is_some_and(Result::is_err);
        Self { separator, rows: rows.into_iter().flatten().collect(), is_broken }
    }

    fn split_rows(&self) -> usize {
        self.rows.iter().filter(|row| row.fields.len() > 1).count()
    }

    /// The first row of a table that has several columns and no ragged row.
    fn header(&self, options: &CsvOptions) -> Option<usize> {
        let candidates = if is_settled(options) { 1 } else { MAX_TITLE_ROWS + 1 };
        let starts_table = |&at: &usize| {
            let first = &self.rows[at];
            let columns = options.columns.as_ref().map_or(first.width(), Vec::len);
            let is_named = is_settled(options) || !is_caption(first);
            columns > 1 && is_named && self.rows[at..].iter().all(|row| row.fits(columns))
        };
        let first = (0..self.rows.len().min(candidates)).find(starts_table)?;
        // A title with one comma is as wide as a table of two columns, so it counts as a title only if all three
        // signs of a header show on the row below it.
        if first == 0 && !is_settled(options) && self.signs_of_header(1) == [true; 3] {
            return Some(1);
        }
        self.is_title_above(first).then_some(first)
    }

    /// Whether row `at` stands below a sentence, starts a block of rows, and is words above numbers.
    fn signs_of_header(&self, at: usize) -> [bool; 3] {
        let Some([above, row, rest @ ..]) = self.rows.get(at - 1..) else { return [false; 3] };
        // A comma in a sentence has a space after it.
        let is_below_prose = at == 1 && above.is_padded && !row.is_padded;
        let starts_block =
            row.follows_empty_row && rest.first().is_some_and(|below| !below.follows_empty_row);
        [is_below_prose, starts_block, self.heads_numbers(at)]
    }

    fn row_of_units(&self, at: usize) -> Option<usize> {
        let rows = self.rows.get(at..)?;
        let (wordy, below) = rows.split_at(rows.iter().position(has_number)?);
        wordy.last().filter(|_| below.len() > 1 && below.iter().all(has_number)).map(|row| row.line)
    }

    fn doubtful_header(&self, at: usize) -> Option<usize> {
        let [header, below, ..] = self.rows.get(at..)? else { return None };
        let may_be_comment = header.fields[0].starts_with("# ") && !has_number(below);
        // Years that name columns come in series, and a lone one may be a reading such as 1950.
        let mut years = header.fields.iter().zip(&below.fields).filter(|(name, _)| is_year(name));
        let may_be_reading = years.next().is_some_and(|(year, field)| {
            character_classes(field) == character_classes(year) && field.len() == year.len()
        });
        (may_be_comment || (may_be_reading && years.next().is_none())).then_some(header.line)
    }

    /// Where the header of a table would be, if the table were not ragged or of one column.
    fn likely_header(&self) -> usize {
        let comments = self.rows.iter().take_while(|row| row.fields[0].starts_with("# ")).count();
        let is_wide = |row: &Row<'_>| row.width() > 1 && !is_caption(row);
        let first_wide = self.rows.iter().take(MAX_TITLE_ROWS + 1).position(is_wide);
        match first_wide {
            // Ragged rows that look like a title and a table must not pass for them.
            Some(at) if self.rows[at..].iter().any(|row| !row.fits(self.rows[at].width())) => at,
            None if comments < self.rows.len() => comments,
            _ => 0,
        }
    }

    /// Whether the rows above `at` are a title, rather than the start of a ragged table.
    fn is_title_above(&self, at: usize) -> bool {
        let (above, header, below) = (&self.rows[..at], &self.rows[at], self.rows.get(at + 1));
        if above.is_empty() {
            return true;
        }
        let is_set_apart = header.follows_empty_row || (at == 1 && self.signs_of_header(at).contains(&true));
        let is_title = |row: &Row<'_>| {
            let is_narrower = row.width() < header.width();
            is_caption(row) || row.fields[0].starts_with('#') || (is_narrower && is_set_apart)
        };
        // If the title and the header both hold another separator, it may be the real one, and the title the real header.
        let both_have = |c| [&above[0], header].iter().all(|row| row.filled().any(|field| field.contains(c)));
        let has_rival = SEPARATORS.into_iter().any(|c| c != self.separator && both_have(c));
        let is_last_of_a_list = below.is_none() && at > 1 && !header.follows_empty_row;
        above.iter().all(is_title) && !has_number(header) && !has_rival && !is_last_of_a_list
    }

    /// Whether row `at` is all words, right above a row with numbers.
    fn heads_numbers(&self, at: usize) -> bool {
        let [row, below, ..] = &self.rows[at..] else { return false };
        let is_words = row.filled().count() == below.fields.len().min(row.fields.len())
            && row.filled().all(|field| field.starts_with(char::is_alphabetic));
        is_words && has_number(below) && !below.follows_empty_row
    }

    fn check_header(&self, at: usize) -> Result<(), Unreadable> {
        let Some(header) = self.rows.get(at) else { return Ok(()) };
        if has_number(header) || has_time_of_row(header, self.rows.get(at + 1)) {
            return Err(Unreadable::new(
                format!("line {} of the CSV has numbers or a time, so it may not be a header", header.line),
                format!(
                    "name the columns in `csv.columns`, or set csv = {{ skip = {} }} if it is one",
                    header.line - 1
                ),
            ));
        }
        match self.rival_header(at) {
            None => Ok(()),
            Some(rival) => Err(Unreadable::new(
                format!(
                    "the CSV's header could be line {}, or line {} below a title",
                    header.line, rival.line
                ),
                format!(
                    "say which with csv = {{ skip = {} }} or {{ skip = {} }}",
                    header.line - 1,
                    rival.line - 1
                ),
            )),
        }
    }

    /// A later row that would be the header if the title were as wide as the table.
    fn rival_header(&self, at: usize) -> Option<&Row<'a>> {
        let header = &self.rows[at];
        let mut before_numbers =
            (at + 1..self.rows.len()).take_while(|&later| !has_number(&self.rows[later]));
        let rival = before_numbers.find(|&later| {
            let signs @ [_, starts_block, _] = self.signs_of_header(later);
            let heads_list = later == 1 && header.width() == 1 && starts_block;
            let is_below_comment =
                self.rows[later - 1].fields[0].strip_prefix('#').is_some_and(|rest| !rest.is_empty());
            self.rows[later].fits(header.width())
                && (heads_list
                    || (is_below_comment && signs.contains(&true))
                    || signs.into_iter().filter(|&sign| sign).count() > 1)
        });
        rival.map(|later| &self.rows[later])
    }
}

/// One cell of text. An unnamed index column beside one named column, as pandas writes it, is a header.
fn is_caption(row: &Row<'_>) -> bool {
    row.filled().count() == 1 && !(row.width() == 2 && row.fields.len() == 2)
}

/// Years are usual names for columns, and other numbers are not.
fn has_number(row: &Row<'_>) -> bool {
    row.filled().any(|field| {
        let is_numeric = field.bytes().all(|byte| byte.is_ascii_digit() || b"+-.,".contains(&byte));
        is_numeric && !is_year(field) && field.replace(',', ".").parse::<f64>().is_ok()
    })
}

fn is_year(field: &str) -> bool {
    field.parse().is_ok_and(|year: u16| (1800..2200).contains(&year))
}

/// Whether `row` has a date or time that is data. Dates that name columns come several in a row, and the fields
/// below them are not dates.
fn has_time_of_row(row: &Row<'_>, below: Option<&Row<'_>>) -> bool {
    let times = row.filled().filter(|field| is_time(field)).count();
    let Some(below) = below else {
        return times == 1 || (is_time(&row.fields[0]) && times < row.filled().count());
    };
    row.fields
        .iter()
        .zip(&below.fields)
        .any(|(name, field)| is_time(name) && character_classes(name) == character_classes(field))
}

fn is_time(field: &str) -> bool {
    let character_classes = character_classes(field);
    let has_full_form = ["9-9-9", "9/9/9", "9.9.9", "9:9", "9 a 9", "9-a-9", "a 9, 9"];
    has_full_form.iter().any(|form| character_classes.contains(form))
        || (character_classes == "9-9" && field.split('-').next().is_some_and(is_year))
}

/// `Dec 24, 10:00` as `a 9, 9:9`.
fn character_classes(field: &str) -> String {
    let class = |c: char| match c {
        '0'..='9' => '9',
        _ if c.is_alphabetic() => 'a',
        _ => c,
    };
    let mut classes: Vec<_> = field.chars().map(class).collect();
    classes.dedup();
    classes.into_iter().collect()
}
