use chrono::TimeZone;
use croner::parser::{CronParser, FixedTimeRule, Seconds};

use super::{Moment, Zone};

pub(super) const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
const MONTHS: [&str; 12] =
    ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];

/// A cron expression in a time zone.
#[derive(Clone, Debug)]
pub struct Cron {
    /// Six fields, seconds first.
    fields: Vec<String>,
    pub zone: Zone,
    /// Wrong in a way that must not stop a daemon's start, such as a month's name among the weekdays.
    pub is_mistaken: bool,
    pattern: croner::Cron,
}

impl PartialEq for Cron {
    fn eq(&self, other: &Self) -> bool {
        (&self.fields, &self.zone) == (&other.fields, &other.zone)
    }
}

impl Cron {
    pub fn parse(text: &str, zone: Zone) -> Result<Self, String> {
        let text = match text.trim() {
            "@hourly" => "0 * * * *",
            "@daily" => "0 0 * * *",
            "@weekly" => "0 0 * * SUN",
            "@monthly" => "0 0 1 * *",
            text => text,
        };
        let mut fields: Vec<_> = text.split_whitespace().map(|field| items_of(field, |item| item)).collect();
        match fields.len() {
            5 => fields.insert(0, "0".into()),
            6 => {}
            count => return Err(format!("it needs 5 or 6 fields, not {count}")),
        }
        let (pattern, is_mistaken) = match pattern(&fields) {
            Ok(pattern) => (pattern, false),
            Err(cause) => (pattern(&corrected(&fields)).or(Err(cause))?, true),
        };
        let cron = Self { fields, zone, is_mistaken, pattern };
        match cron.next_after(Moment::default()) {
            Moment::NEVER => Err("no date ever matches it".into()),
            _ => Ok(cron),
        }
    }

    /// The first firing after `moment`.
    pub fn next_after(&self, moment: Moment) -> Moment {
        let from = self.zone.timestamp_opt(moment.utc().timestamp(), 0).single();
        let next = from.and_then(|from| self.pattern.find_next_occurrence(&from, false).ok());
        next.map_or(Moment::NEVER, Moment::from)
    }

    /// An expression for the same times on every day.
    pub fn daily(&self) -> String {
        self.fields[..3].join(" ") + " * * *"
    }
}

fn pattern(fields: &[String]) -> Result<croner::Cron, String> {
    // The rule says which patterns are fixed times, which fire once when the clocks change: all but the hourly.
    let rule = if fields[2] == "*" { FixedTimeRule::SingleValue } else { FixedTimeRule::All };
    let parser = CronParser::builder().seconds(Seconds::Required).sloppy_ranges(true).fixed_time_rule(rule);
    if fields.iter().any(String::is_empty) {
        return Err("a field has no value".into());
    }
    parser.build().parse(&fields.join(" ")).map_err(|error| error.to_string())
}

/// A list with `change` made to each item, and without the empty ones that a stray comma leaves.
fn items_of(field: &str, change: impl Fn(&str) -> &str) -> String {
    field.split(',').map(change).filter(|item| !item.is_empty()).collect::<Vec<_>>().join(",")
}

/// Without the mistakes that fail only an entry: a name out of place, a list of nothing, text after a `W`, and a
/// weekday that is only `L`.
fn corrected(fields: &[String]) -> Vec<String> {
    let with_numbers = |field: &String| {
        let names = WEEKDAYS.iter().zip(0..).chain(MONTHS.iter().zip(1..));
        let field = field.to_uppercase().replace("-SUN", "-7").replace("+,", "+");
        let field = if field.is_empty() { "*".into() } else { field };
        names.fold(field, |field, (name, number)| field.replace(name, &number.to_string()))
    };
    let mut fields: Vec<_> = fields.iter().map(with_numbers).collect();
    fields[3] = items_of(&fields[3], |item| item.split_inclusive('W').next().unwrap_or(item));
    fields[5] = items_of(&fields[5], |item| if matches!(item, "L" | "+L") { "*" } else { item });
    fields
}

#[cfg(test)]
mod tests {
    use chrono::DateTime;

    use super::*;

    fn firings_in<const N: usize>(zone: &str, expression: &str, from: &str) -> [String; N] {
        let cron = Cron::parse(expression, Zone::named(zone).unwrap()).unwrap();
        assert!(!cron.is_mistaken);
        let mut moment = Moment::from(DateTime::parse_from_rfc3339(from).unwrap());
        [(); N].map(|()| {
            moment = cron.next_after(moment);
            moment.utc().with_timezone(&cron.zone).format("%d %H:%M %Z").to_string()
        })
    }

    fn firings<const N: usize>(expression: &str, from: &str) -> [String; N] {
        firings_in("Europe/Berlin", expression, from)
    }

    #[test]
    fn a_skipped_time_fires_at_the_first_moment_after_it() {
        let expected = ["27 02:30 CET", "28 03:00 CEST", "29 02:30 CEST"];
        assert_eq!(firings("30 2 * * *", "2027-03-27T00:00:00Z"), expected);
        assert_eq!(firings("30 2,14 * * *", "2027-03-27T22:00:00Z"), ["28 03:00 CEST", "28 14:30 CEST"]);
    }

    #[test]
    fn a_time_just_before_the_skipped_hour_fires_once() {
        let fired = firings_in("Europe/London", "@daily", "2027-03-27T22:00:00Z");
        assert_eq!(fired, ["28 00:00 GMT", "29 00:00 BST"]);
    }

    #[test]
    fn a_repeated_time_fires_once() {
        assert_eq!(firings("30 2 * * *", "2027-10-30T12:00:00Z"), ["31 02:30 CEST", "01 02:30 CET"]);
        assert_eq!(firings("30 2 * * *", "2027-10-31T02:10:00+01:00"), ["01 02:30 CET"]);
        assert_eq!(firings("30 2,14 * * *", "2027-10-30T22:00:00Z"), ["31 02:30 CEST", "31 14:30 CET"]);
    }

    #[test]
    fn an_interval_goes_on_in_the_repeated_hour() {
        let expected = ["31 02:40 CEST", "31 02:00 CET", "31 02:20 CET", "31 02:40 CET", "31 03:00 CET"];
        assert_eq!(firings("*/20 * * * *", "2027-10-31T02:30:00+02:00"), expected);
    }

    #[test]
    fn a_zone_has_the_rules_of_2026() {
        let fired = firings_in("America/Vancouver", "0 6 * * *", "2026-12-24T12:30:00Z");
        assert_eq!(fired, ["24 06:00 MST"]);
    }

    #[test]
    fn loose_spellings_mean_what_they_say() {
        let from = "2027-01-01T00:00:00+01:00";
        assert_eq!(firings("5/30 0, * * *", from), ["01 00:05 CET", "01 00:35 CET", "02 00:05 CET"]);
        assert_eq!(firings("0 0 * * sun-sun", from), ["03 00:00 CET", "10 00:00 CET"]);
    }

    #[test]
    fn some_mistakes_are_noted_and_not_refused() {
        for expression in [
            "0 0 * * jan",
            "0 0 * mon *",
            "0 0 * * 1,L",
            "0 0 1 * L",
            "0 0 15W5 * *",
            "0 0 , * 5",
            "0 0 * * +,5",
        ] {
            assert!(Cron::parse(expression, Zone::UTC).unwrap().is_mistaken, "{expression}");
        }
    }

    #[test]
    fn impossible_dates_and_wrong_shapes_are_refused() {
        for expression in ["0 0 30 2 *", "* * *", "61 * * * *", "", "0 0 * * someday"] {
            assert!(Cron::parse(expression, Zone::UTC).is_err(), "{expression}");
        }
    }
}
