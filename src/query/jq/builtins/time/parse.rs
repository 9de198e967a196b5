//! `strptime`. As in jq, an offset or a zone is read and then ignored.

use std::ops::RangeInclusive;

use chrono::Datelike;

use super::{Fields, MONTHS, Time, WEEKDAYS, Zone, clock, expansion, fields_of};
use crate::query::jq::value::Value;

/// What jq gives for the day of the week and of the year when the text has no date.
const NO_DAYS: (i64, i64) = (8, 367);

#[derive(Default)]
struct Parser<'a> {
    rest: &'a str,
    year: Option<i64>,
    century: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    weekday: Option<i64>,
    day_of_year: Option<i64>,
    /// The week's number, and the weekday that it starts on.
    week: Option<(i64, i64)>,
    hour: i64,
    has_twelve_hours: bool,
    is_afternoon: bool,
    minute: i64,
    second: i64,
}

pub fn parse(text: &str, pattern: &str) -> Option<Value> {
    let mut parser = Parser { rest: text, ..Parser::default() };
    parser.read(pattern)?;
    let mut items = parser.broken_down()?.map(Value::from).to_vec();
    // jq passes on whatever follows the date after a space.
    match parser.rest.chars().next() {
        Some(next) if next.is_ascii_whitespace() => items.push(parser.rest.into()),
        Some(_) => return None,
        None => {}
    }
    Some(items.into())
}

impl Parser<'_> {
    fn read(&mut self, pattern: &str) -> Option<()> {
        let mut pattern = pattern.chars();
        while let Some(expected) = pattern.next() {
            match expected {
                '%' => self.directive(pattern.find(|c| !c.is_ascii_digit() && !"-_^#EO".contains(*c))?)?,
                _ if expected.is_ascii_whitespace() => self.skip_spaces(),
                _ => self.rest = self.rest.strip_prefix(expected)?,
            }
        }
        Some(())
    }

    fn directive(&mut self, letter: char) -> Option<()> {
        match letter {
            'Y' => self.year = Some(self.number(0..=9999)?),
            'y' => {
                self.year =
                    self.number(0..=99).map(|year| Some(year + if year < 69 { 2000 } else { 1900 }))?
            }
            'C' => self.century = Some(self.number(0..=99)?),
            'm' => self.month = Some(self.number(1..=12)? - 1),
            'b' | 'B' | 'h' => self.month = Some(self.name(&MONTHS)?),
            'd' | 'e' => self.day = Some(self.number(1..=31)?),
            'j' => self.day_of_year = Some(self.number(1..=366)? - 1),
            'a' | 'A' => self.weekday = Some(self.name(&WEEKDAYS)?),
            'u' => self.weekday = Some(self.number(1..=7)? % 7),
            'w' => self.weekday = Some(self.number(0..=6)?),
            'U' => self.week = Some((self.number(0..=53)?, 0)),
            'W' => self.week = Some((self.number(0..=53)?, 1)),
            'V' | 'g' => {
                self.number(0..=99)?;
            }
            'G' => {
                self.number(0..=9999)?;
            }
            'H' | 'k' => (self.hour, self.has_twelve_hours) = (self.number(0..=23)?, false),
            'I' | 'l' => (self.hour, self.has_twelve_hours) = (self.number(1..=12)? % 12, true),
            'p' => self.is_afternoon = self.name(&["AM", "PM"])? == 1,
            'M' => self.minute = self.number(0..=59)?,
            'S' => self.second = self.number(0..=61)?,
            's' => self.epoch()?,
            'z' => self.skip_offset()?,
            'Z' => {
                self.skip_spaces();
                self.rest = self.rest.trim_start_matches(|c: char| !c.is_ascii_whitespace());
            }
            'n' | 't' => self.skip_spaces(),
            '%' => self.rest = self.rest.strip_prefix('%')?,
            _ => self.read(expansion(letter)?)?,
        }
        Some(())
    }

    fn skip_spaces(&mut self) {
        self.rest = self.rest.trim_ascii_start();
    }

    /// Stops before a digit that could only take the number out of its range, so `%m%d` reads `35`.
    fn number(&mut self, range: RangeInclusive<i64>) -> Option<i64> {
        self.skip_spaces();
        let mut number = None;
        for digit in self.rest.chars().map_while(|c| c.to_digit(10)).take(range.end().ilog10() as usize + 1) {
            let tens = number.unwrap_or(0) * 10;
            if tens > *range.end() {
                break;
            }
            number = Some(tens + i64::from(digit));
            self.rest = &self.rest[1..];
        }
        number.filter(|number| range.contains(number))
    }

    /// The position in `names` of the one that comes next, whole or in three letters.
    fn name(&mut self, names: &[&str]) -> Option<i64> {
        let spellings =
            (0..).zip(names).flat_map(|(at, name)| [(at, *name), (at, name.get(..3).unwrap_or(name))]);
        let comes_next =
            |name: &str| self.rest.get(..name.len()).is_some_and(|next| next.eq_ignore_ascii_case(name));
        let (at, name) = spellings.into_iter().find(|(_, name)| comes_next(name))?;
        self.rest = &self.rest[name.len()..];
        Some(at)
    }

    fn epoch(&mut self) -> Option<()> {
        let time = Time::at(self.number(0..=999_999_999_999_999)? as f64, Zone::Local).ok()?;
        let [year, month, day, hour, minute, second] = fields_of(time.clock);
        (self.year, self.month, self.day) = (Some(year), Some(month), Some(day));
        (self.hour, self.minute, self.second) = (hour, minute, second);
        Some(())
    }

    /// `Z`, `+01`, `+0100` or `+01:00`.
    fn skip_offset(&mut self) -> Option<()> {
        fn after_two_digits(text: &str) -> Option<&str> {
            text.strip_prefix(|c: char| c.is_ascii_digit())?.strip_prefix(|c: char| c.is_ascii_digit())
        }
        self.skip_spaces();
        self.rest = match self.rest.strip_prefix('Z') {
            Some(rest) => rest,
            None => {
                let minutes = after_two_digits(self.rest.strip_prefix(['+', '-'])?)?;
                after_two_digits(minutes.strip_prefix(':').unwrap_or(minutes)).unwrap_or(minutes)
            }
        };
        Some(())
    }

    fn broken_down(&self) -> Option<[i64; 8]> {
        let year = match self.century {
            Some(century) => century * 100 + self.year.unwrap_or(0) % 100,
            None => self.year.unwrap_or(1900),
        };
        let date = |month, day| clock([year, month, day, 0, 0, 0]);
        let new_year = date(0, 1)?;
        let in_week = self.week.zip(self.weekday).map(|((week, first_day), weekday)| {
            let first_week = (first_day - i64::from(new_year.weekday().num_days_from_sunday())).rem_euclid(7);
            first_week + (week - 1) * 7 + (weekday - first_day).rem_euclid(7)
        });
        let has_date = [self.year, self.century, self.month, self.day, in_week].iter().any(Option::is_some);
        let day_of_year = self.day_of_year.or(in_week);
        let [_, implied_month, implied_day, ..]: Fields = match day_of_year {
            Some(days) if in_week.is_some() || (has_date && self.weekday.is_none()) => {
                fields_of(date(0, days + 1)?)
            }
            _ => [0; 6],
        };
        let (month, day) = (self.month.unwrap_or(implied_month), self.day.unwrap_or(implied_day));
        let date = date(month, day)?;
        let days = (date.weekday().num_days_from_sunday().into(), (date - new_year).num_days());
        let days = if has_date { days } else { NO_DAYS };
        let hour = self.hour + if self.has_twelve_hours && self.is_afternoon { 12 } else { 0 };
        let (weekday, day_of_year) = (self.weekday.unwrap_or(days.0), day_of_year.unwrap_or(days.1));
        Some([year, month, day, hour, self.minute, self.second, weekday, day_of_year])
    }
}
