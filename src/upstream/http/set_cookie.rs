//! One `Set-Cookie` line, read as RFC 6265 (section 5.2) has browsers read it.

use chrono::{Month, NaiveDate, NaiveTime};

use crate::policy::Moment;

#[derive(Default)]
pub struct SetCookie<'a> {
    pub name: &'a str,
    pub value: &'a str,
    pub domain: Option<&'a str>,
    pub path: Option<&'a str>,
    pub is_secure: bool,
    max_age: Option<i128>,
    expires: Option<Moment>,
}

impl<'a> SetCookie<'a> {
    pub fn parse(line: &'a str) -> Option<Self> {
        let pair = |text: &'a str| text.split_once('=').map(|(name, value)| (name.trim(), value.trim()));
        let mut parts = line.split(';');
        let (name, value) = pair(parts.next()?).filter(|(name, _)| !name.is_empty())?;
        let mut cookie = Self { name, value, ..Self::default() };
        for (attribute, text) in parts.map(|part| pair(part).unwrap_or((part.trim(), ""))) {
            match attribute.to_ascii_lowercase().as_str() {
                "domain" if !text.is_empty() => cookie.domain = text.strip_prefix('.').or(Some(text)),
                "path" => cookie.path = Some(text),
                "secure" => cookie.is_secure = true,
                "max-age" => cookie.max_age = text.parse().ok().or(cookie.max_age),
                "expires" => cookie.expires = date(text).or(cookie.expires),
                _ => {}
            }
        }
        Some(cookie)
    }

    pub fn deletes(&self, now: Moment) -> bool {
        self.max_age.map_or(self.expires.is_some_and(|end| end <= now), |age| age <= 0)
    }
}

/// The parts are known by their form, since servers write them in many orders (section 5.1.1).
fn date(text: &str) -> Option<Moment> {
    let words = || text.split(|c: char| !c.is_ascii_alphanumeric() && c != ':');
    let time = words().find_map(|word| NaiveTime::parse_and_remainder(word, "%H:%M:%S").ok())?.0;
    let month = words().find_map(|word| word.get(..3)?.parse::<Month>().ok())?.number_from_month();
    let mut numbers = words().filter_map(|word| word.parse::<u16>().ok());
    let (day, year) = match (numbers.next()?, numbers.next()?) {
        (year @ 100.., day) | (day, year @ 100..) => (day, year),
        (day, year @ 70..) => (day, 1900 + year),
        (day, year) => (day, 2000 + year),
    };
    Some(NaiveDate::from_ymd_opt(year.into(), month, day.into())?.and_time(time).and_utc().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_in_each_form_that_servers_write() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "Mon, 6-NOVEMBER-1994 8:49:37 +0000",
            "1994 Nov 6 08:49:37",
        ] {
            assert_eq!(date(text), Some(Moment::from_seconds(784_111_777.0)), "{text}");
        }
        assert_eq!(date("01-Jan-38 00:00:00"), Some(Moment::from_seconds(2_145_916_800.0)));
        for text in ["", "0", "Session", "31 Feb 2020 00:00:00", "06 Nov 1994", "é 06 Növ 1994 08:49:37"] {
            assert_eq!(date(text), None, "{text}");
        }
    }

    #[test]
    fn a_line_needs_a_name_and_an_attribute_that_cannot_be_read_is_passed_over() {
        assert!(["", "flag", "=v", "; k=v"].iter().all(|line| SetCookie::parse(line).is_none()));
        let cookie = SetCookie::parse(" k = \"a=b\" ;SECURE; Max-Age=-1; Max-Age=soon; Domain=;").unwrap();
        assert_eq!((cookie.name, cookie.value, cookie.domain), ("k", "\"a=b\"", None));
        assert!(cookie.is_secure && cookie.deletes(Moment::from_seconds(0.0)));
    }
}
