//! The hours of the week in which an entry may send requests.

use std::ops::Range;
use std::time::Duration;

use super::cron::WEEKDAYS;
use super::{Moment, Zone};

const DAY: i64 = 86_400;
const WEEK: i64 = 7 * DAY;
/// 1 January 1970 was a Thursday, and weeks here begin on Sunday.
const EPOCH_IN_WEEK: i64 = 4 * DAY;

/// The hours are those on the zone's clocks, so summer time can skip or repeat a part of them.
#[derive(Clone, Debug, PartialEq)]
pub struct ActiveHours {
    /// In seconds from Sunday's midnight. A span may run past the end of the week.
    spans: Vec<Range<i64>>,
    pub zone: Zone,
}

impl ActiveHours {
    /// Reads spans such as `06:00-22:00`, `MON-FRI 09:00-17:30` and `SAT,SUN`. The error says what is wrong.
    pub fn parse<'a>(texts: impl IntoIterator<Item = &'a str>, zone: Zone) -> Result<Self, String> {
        let mut spans = Vec::new();
        for text in texts {
            let (days, times) = text.split_at(text.find(|c: char| c.is_ascii_digit()).unwrap_or(text.len()));
            let hours = match (days.trim(), times.trim()) {
                ("", "") => return Err("it is empty".into()),
                (_, "") => 0..DAY,
                (_, times) => hours(times)?,
            };
            let days = if days.trim().is_empty() { (0..7).collect() } else { weekdays(days)? };
            spans.extend(days.into_iter().map(|day| day * DAY + hours.start..day * DAY + hours.end));
        }
        if spans.is_empty() {
            return Err("it lists no hours".into());
        }
        spans.sort_by_key(|span| (span.start, span.end));
        spans.dedup();
        Ok(Self { spans, zone })
    }

    pub fn contains(&self, moment: Moment) -> bool {
        self.covers(self.second_of_week(moment), WEEK)
    }

    /// Whether the hours go on without a break from `from` to `to`.
    pub fn contains_all(&self, from: Moment, to: Moment) -> bool {
        let second = self.second_of_week(from);
        let next_end = |span: &Range<i64>| from.shifted((span.end - second).rem_euclid(WEEK) * 1_000_000);
        let mut ends = self.spans.iter().map(next_end).filter(|&end| end <= to);
        self.contains(from) && ends.all(|end| self.contains(end))
    }

    /// Whether any day of the week is active at the time of day of `moment`.
    pub fn contains_time_of_day(&self, moment: Moment) -> bool {
        self.covers(self.second_of_week(moment), DAY)
    }

    /// `moment` if it is active, or else the start of the next active hours.
    pub fn first_from(&self, mut moment: Moment) -> Moment {
        // Each turn reaches the next span or the next change of the clocks. No zone has many changes in a week.
        for _ in 0..8 {
            if moment == Moment::NEVER || self.contains(moment) {
                break;
            }
            let second = self.second_of_week(moment);
            let wait =
                self.spans.iter().map(|span| (span.start - second).rem_euclid(WEEK)).min().unwrap_or(0);
            let start = Moment::from_micros(epoch(moment).saturating_add(wait).saturating_mul(1_000_000));
            moment = start.min(self.zone.next_transition(moment));
        }
        moment
    }

    /// Roughly how much of the time from `from` on is active, as a share of `length`. It is never 0.
    pub fn share_of(&self, from: Moment, length: Duration) -> f64 {
        const SAMPLES: u32 = 192;
        let is_active = |sample: &u32| self.contains(from + length / SAMPLES * *sample);
        (0..SAMPLES).filter(is_active).count().max(1) as f64 / f64::from(SAMPLES)
    }

    fn covers(&self, second: i64, period: i64) -> bool {
        self.spans.iter().any(|span| (second - span.start).rem_euclid(period) < span.end - span.start)
    }

    fn second_of_week(&self, moment: Moment) -> i64 {
        (epoch(moment) + self.zone.seconds_ahead_of_utc(moment) + EPOCH_IN_WEEK).rem_euclid(WEEK)
    }
}

fn epoch(moment: Moment) -> i64 {
    moment.micros().div_euclid(1_000_000)
}

/// In seconds from midnight. Hours that end before they start run into the next day.
fn hours(text: &str) -> Result<Range<i64>, String> {
    let (start, end) = text.split_once('-').ok_or("it needs a start and an end, with `-` between them")?;
    match (time_of_day(start)?, time_of_day(end)?) {
        (DAY, _) => Err("a day starts at 00:00, and 24:00 can only end it".into()),
        (start, end) if start == end => Err("it ends when it starts; a whole day is 00:00-24:00".into()),
        (start, end) => Ok(start..if end < start { end + DAY } else { end }),
    }
}

fn time_of_day(text: &str) -> Result<i64, String> {
    let number = |digits: &str| {
        let is_plain = digits.len() <= 2 && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse::<i64>().ok().filter(|_| is_plain)
    };
    let parts: Option<Vec<_>> = text.trim().split(':').map(number).collect();
    match parts.as_deref() {
        Some(&[24, 0] | &[24, 0, 0]) => Ok(DAY),
        Some(&[hour @ ..24, minute @ ..60]) => Ok(hour * 3600 + minute * 60),
        Some(&[hour @ ..24, minute @ ..60, second @ ..60]) => Ok(hour * 3600 + minute * 60 + second),
        _ => Err(format!("\"{:.20}\" is not a time of day", text.trim().escape_debug().to_string())),
    }
}

/// Sunday is 0. A range may run over the weekend, as `FRI-MON` does.
fn weekdays(text: &str) -> Result<Vec<i64>, String> {
    let weekday = |name: &str| {
        let found = WEEKDAYS.iter().zip(0..).find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        found.map(|(_, day)| day).ok_or_else(|| {
            format!(
                "\"{:.20}\" is not one of {}",
                name.trim().escape_debug().to_string(),
                WEEKDAYS.join(", ")
            )
        })
    };
    let mut days = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last): (i64, i64) = (weekday(first)?, weekday(last)?);
        days.extend((first..=first + (last - first).rem_euclid(7)).map(|day| day % 7));
    }
    days.sort_unstable();
    days.dedup();
    Ok(days)
}

#[cfg(test)]
mod tests {
    use chrono::DateTime;
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;

    fn in_berlin(spans: &[&str]) -> ActiveHours {
        ActiveHours::parse(spans.iter().copied(), Zone::named("Europe/Berlin").unwrap()).unwrap()
    }

    fn resumes(spans: &[&str], from: &str) -> String {
        let (hours, from) = (in_berlin(spans), DateTime::parse_from_rfc3339(from).unwrap());
        hours.first_from(from.into()).utc().with_timezone(&hours.zone).format("%a %H:%M %Z").to_string()
    }

    #[test]
    fn hours_include_their_start_and_not_their_end() {
        assert_eq!(resumes(&["06:00-22:00"], "2027-01-15T05:59:59.9+01:00"), "Fri 06:00 CET");
        assert_eq!(resumes(&["06:00-22:00"], "2027-01-15T21:59:59+01:00"), "Fri 21:59 CET");
        assert_eq!(resumes(&["06:00-22:00"], "2027-01-15T22:00:00+01:00"), "Sat 06:00 CET");
    }

    #[test]
    fn hours_past_midnight_belong_to_the_day_that_they_start_on() {
        let spans = ["MON-FRI 09:00-17:30", "sat 22:00-02:00"];
        assert_eq!(resumes(&spans, "2027-01-15T17:30:00+01:00"), "Sat 22:00 CET");
        assert_eq!(resumes(&spans, "2027-01-16T01:00:00+01:00"), "Sat 22:00 CET");
        assert_eq!(resumes(&spans, "2027-01-17T01:59:00+01:00"), "Sun 01:59 CET");
        assert_eq!(resumes(&spans, "2027-01-17T02:00:00+01:00"), "Mon 09:00 CET");
    }

    #[test]
    fn days_may_be_listed_and_may_run_over_the_weekend() {
        assert_eq!(in_berlin(&["FRI-MON"]), in_berlin(&["mon, fri,SAT-SUN 0:00 - 24:00"]));
        assert_eq!(resumes(&["FRI-MON"], "2027-01-19T00:00:00+01:00"), "Fri 00:00 CET");
    }

    #[test]
    fn hours_follow_the_clocks_through_summer_time() {
        assert_eq!(resumes(&["06:00-22:00"], "2027-03-27T22:00:00+01:00"), "Sun 06:00 CEST");
        assert_eq!(resumes(&["02:30-04:00"], "2027-03-27T22:00:00+01:00"), "Sun 03:00 CEST");
        assert_eq!(resumes(&["SUN 02:10-02:50"], "2027-03-27T22:00:00+01:00"), "Sun 02:10 CEST");
        assert_eq!(resumes(&["01:00-02:30"], "2027-10-31T02:30:00+02:00"), "Sun 02:00 CET");
        assert_eq!(resumes(&["06:00-22:00"], "2027-10-30T22:00:00+02:00"), "Sun 06:00 CET");
    }

    #[test]
    fn mistakes_are_named() {
        for (text, words) in [
            ("", "empty"),
            ("06:00", "a start and an end"),
            ("6-22", "\"6\" is not a time"),
            ("06:00-25:00", "\"25:00\" is not a time"),
            ("06:00-10:00pm", "is not a time"),
            ("06:00-06:00", "00:00-24:00"),
            ("24:00-06:00", "can only end"),
            ("MONDAY 06:00-07:00", "\"MONDAY\" is not one of SUN"),
        ] {
            let error = ActiveHours::parse([text], Zone::UTC).unwrap_err();
            assert!(error.contains(words), "{text}: {error}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn no_active_minute_is_passed_over(start in 0..48i64, length in 1..48i64, from in 0..96i64, autumn: bool) {
            let time = |half_hours: i64| format!("{}:{:02}", half_hours % 48 / 2, half_hours % 2 * 30);
            let hours = in_berlin(&[&format!("{}-{}", time(start), time(start + length))]);
            let day = if autumn { "2027-10-30T00:00:00Z" } else { "2027-03-27T00:00:00Z" };
            let from = Moment::from(DateTime::parse_from_rfc3339(day).unwrap()).shifted(from * 1_800_000_000);
            let mut steps = (0..).map(|step| from + Duration::from_mins(10) * step);
            prop_assert_eq!(Some(hours.first_from(from)), steps.find(|&moment| hours.contains(moment)));
        }

        #[test]
        fn no_text_or_moment_causes_a_panic(text in "[-0-9:, MONé]{0,16}", micros: i64) {
            ActiveHours::parse([&*text], Zone::UTC).ok();
            in_berlin(&["MON 06:00-07:00"]).first_from(Moment::from_micros(micros));
        }
    }
}
