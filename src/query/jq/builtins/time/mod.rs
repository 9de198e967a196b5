//! Dates. jq hands these to the C library, so they follow its rules, in the C locale.

mod format;
mod parse;

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, TimeDelta, Timelike};
use jiff::tz::TimeZone;

use super::Native;
use crate::query::jq::value::{Error, Outcome, Value, fail, refuse};

const WEEKDAYS: [&str; 7] = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

/// Year, month from 0, day, hour, minute and second. Each may be out of its range, and then carries over.
type Fields = [i64; 6];

/// What the clocks of a zone show.
struct Time {
    clock: NaiveDateTime,
    /// Seconds east of UTC.
    offset: i64,
    zone: String,
}

#[derive(Clone, Copy)]
enum Zone {
    Utc,
    Local,
}

pub fn natives() -> Vec<Native> {
    vec![
        native!("gmtime", |input| broken_down(&input, Zone::Utc)),
        native!("localtime", |input| broken_down(&input, Zone::Local)),
        native!("mktime", |input| {
            let items = input.as_array().ok_or_else(|| fail("mktime requires array inputs"))?;
            let fields = fields(items).ok_or_else(|| fail("mktime requires parsed datetime inputs"))?;
            Ok(clock(fields).ok_or_else(out_of_range)?.and_utc().timestamp().into())
        }),
        native!("_strftime", |input, format| formatted("strftime", &input, &format, Zone::Utc)),
        native!("_strflocaltime", |input, format| formatted("strflocaltime", &input, &format, Zone::Local)),
        native!("_strptime", |input, format| {
            let texts = input.as_str().zip(format.as_str());
            let (text, pattern) =
                texts.ok_or_else(|| fail("strptime/1 requires string inputs and arguments"))?;
            parse::parse(text, pattern)
                .ok_or_else(|| fail(format!("date {input} does not match format {format}")))
        }),
        native!("_only_jaq_has", |_, format| Ok(format.as_str().is_some_and(has_jaq_directive).into())),
    ]
}

/// `%f`, `%.f`, `%N`, `%Q` and `%:z`, which the C library would print as they are.
fn has_jaq_directive(format: &str) -> bool {
    format.split("%%").flat_map(|part| part.split('%').skip(1)).any(|directive| {
        let name = directive.trim_start_matches(|c: char| c.is_ascii_digit() || "-_.".contains(c));
        name.starts_with(['f', 'N', 'Q', ':'])
    })
}

/// The directives that stand for several others.
fn expansion(directive: char) -> Option<&'static str> {
    Some(match directive {
        'c' => "%a %b %e %H:%M:%S %Y",
        'D' | 'x' => "%m/%d/%y",
        'F' => "%Y-%m-%d",
        'r' => "%I:%M:%S %p",
        'R' => "%H:%M",
        'T' | 'X' => "%H:%M:%S",
        _ => return None,
    })
}

impl Time {
    fn at(epoch: f64, zone: Zone) -> Outcome<Self> {
        if epoch.is_nan() {
            return Err(fail("error converting number of seconds since epoch to datetime"));
        }
        let (offset, zone) = match zone {
            Zone::Utc => (0, "GMT".to_owned()),
            Zone::Local => {
                let zone = TimeZone::system();
                let info = zone
                    .to_offset_info(jiff::Timestamp::from_second(epoch as i64).map_err(|_| out_of_range())?);
                (info.offset().seconds().into(), info.abbreviation().to_owned())
            }
        };
        let clock = DateTime::from_timestamp(epoch as i64 + offset, 0).ok_or_else(out_of_range)?;
        Ok(Self { clock: clock.naive_utc(), offset, zone })
    }

    fn showing(clock: NaiveDateTime, zone: Zone) -> Outcome<Self> {
        let as_utc = clock.and_utc().timestamp();
        let epoch = match zone {
            Zone::Utc => as_utc,
            Zone::Local => {
                let civil = jiff::Timestamp::from_second(as_utc).map(|time| TimeZone::UTC.to_datetime(time));
                let local = civil.and_then(|civil| TimeZone::system().to_timestamp(civil));
                local.map_err(|_| out_of_range())?.as_second()
            }
        };
        Self::at(epoch as f64, zone)
    }
}

fn out_of_range() -> Error {
    refuse("the date is too far from today; an epoch must be in seconds")
}

fn fields(items: &[Value]) -> Option<Fields> {
    let mut fields = [1900, 0, 0, 0, 0, 0];
    for (field, item) in fields.iter_mut().zip(items) {
        *field = (item.as_float().filter(|number| !number.is_nan())? as i32).into();
    }
    items.iter().take(8).all(|item| item.as_float().is_some()).then_some(fields)
}

fn clock([year, month, day, hour, minute, second]: Fields) -> Option<NaiveDateTime> {
    let year = (year + month.div_euclid(12)).try_into().ok()?;
    let start_of_month = NaiveDate::from_ymd_opt(year, month.rem_euclid(12) as u32 + 1, 1)?;
    let seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second;
    NaiveDateTime::from(start_of_month).checked_add_signed(TimeDelta::try_seconds(seconds)?)
}

fn fields_of(clock: NaiveDateTime) -> Fields {
    let [month, day, hour, minute, second] =
        [clock.month0(), clock.day(), clock.hour(), clock.minute(), clock.second()].map(i64::from);
    [clock.year().into(), month, day, hour, minute, second]
}

fn broken_down(input: &Value, zone: Zone) -> Outcome {
    let epoch = input.as_float().ok_or_else(|| fail("gmtime() requires numeric inputs"))?;
    let clock = Time::at(epoch, zone)?.clock;
    let mut items = fields_of(clock).map(Value::from).to_vec();
    items[5] = (f64::from(clock.second()) + (epoch - epoch.floor())).into();
    items.extend([clock.weekday().num_days_from_sunday(), clock.ordinal0()].map(|day| i64::from(day).into()));
    Ok(items.into())
}

fn formatted(name: &str, input: &Value, format: &Value, zone: Zone) -> Outcome {
    let time = match input.as_float() {
        Some(epoch) => Time::at(epoch, zone)?,
        None => {
            let fields = input.as_array().and_then(fields);
            let fields = fields.ok_or_else(|| fail(format!("{name}/1 requires parsed datetime inputs")))?;
            Time::showing(clock(fields).ok_or_else(out_of_range)?, zone)?
        }
    };
    let format = format.as_str().ok_or_else(|| fail(format!("{name}/1 requires a string format")))?;
    Ok(format::format(&time, format).into())
}
