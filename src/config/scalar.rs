//! Single values: strings, numbers, durations, sizes and rates.

use std::time::Duration;

use super::fault::{Fault, Parsed};
use super::node::{Data, Node};
use crate::common::text::nearest;

/// Keeps every sum of durations far from overflow.
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// At most `count` requests in each `period`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub count: u32,
    pub period: Duration,
}

impl Rate {
    pub fn interval(self) -> Duration {
        self.period / self.count
    }
}

pub fn text(node: &Node) -> Parsed<&str> {
    match &node.data {
        Data::Text(text) => Ok(text),
        _ => Err(Fault::expected("a string", node, "\"this\", in quotes")),
    }
}

pub fn filled_text(node: &Node) -> Parsed<&str> {
    Some(text(node)?)
        .filter(|text| !text.is_empty())
        .ok_or_else(|| Fault::new("it is empty", "give it a value"))
}

/// A string, or the spelling of a number or a flag.
pub fn spelling(node: &Node) -> Parsed<String> {
    match &node.data {
        Data::Number(number) => Ok(number.to_string()),
        Data::Flag(flag) => Ok(flag.to_string()),
        _ => text(node).map(String::from),
    }
}

pub fn flag(node: &Node) -> Parsed<bool> {
    match node.data {
        Data::Flag(flag) => Ok(flag),
        _ => Err(Fault::expected("true or false", node, "true, without quotes")),
    }
}

pub fn count(node: &Node) -> Parsed<u32> {
    let Data::Number(number) = &node.data else {
        return Err(Fault::expected("a number", node, "100, without quotes"));
    };
    let count = number.as_u64().and_then(|count| u32::try_from(count).ok()).filter(|&count| count > 0);
    count
        .ok_or_else(|| Fault::new("it is out of range", format!("use a whole number from 1 to {}", u32::MAX)))
}

/// A list, or one item standing for a list of one.
pub fn each<'a, T>(node: &'a Node, parse: impl FnMut(&'a Node) -> Parsed<T>) -> Parsed<Vec<T>> {
    match &node.data {
        Data::List(items) => items.iter().map(parse).collect(),
        _ => [node].into_iter().map(parse).collect(),
    }
}

pub fn texts(node: &Node) -> Parsed<Vec<String>> {
    each(node, |item| filled_text(item).map(String::from))
}

pub fn choice<T: Copy>(node: &Node, choices: &[(&str, T)]) -> Parsed<T> {
    let word = text(node)?;
    let names = || choices.iter().map(|(name, _)| *name);
    choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, value)| *value).ok_or_else(
        || {
            let all = names().collect::<Vec<_>>().join(", ");
            match nearest(word, names()) {
                Some(name) => {
                    Fault::new(format!("it must be one of {all}"), format!("did you mean \"{name}\"?"))
                }
                None => Fault::new("it is not a known choice", format!("use one of {all}")),
            }
        },
    )
}

/// `"500ms"`, `"1h30m"`, `"5 minutes"`, or a bare number of seconds.
pub fn parse_duration(text: &str) -> Parsed<Duration> {
    let text = text.trim();
    let parsed = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // To humantime `M` is a month, and to nearly everyone who types it, a minute.
        Err(_) if text.ends_with('M') || text.len() > 64 => None,
        Err(_) => humantime::parse_duration(&text.to_lowercase()).ok(),
    };
    let remedy = "write it like \"500ms\", \"90s\", \"10m\", \"1h30m\" or \"2d\"";
    match parsed {
        Some(duration) if duration <= MAX_DURATION => Ok(duration),
        Some(_) => Err(Fault::new("a duration is limited to 100 years", remedy)),
        None => {
            Err(Fault::new(format!("\"{:.40}\" is not a duration", text.escape_debug().to_string()), remedy))
        }
    }
}

pub fn duration(node: &Node) -> Parsed<Duration> {
    parse_duration(&spelling(node).map_err(|_| Fault::expected("a duration", node, "\"10m\""))?)
}

pub fn nonzero(duration: Duration) -> Parsed<Duration> {
    if duration < Duration::from_millis(1) {
        return Err(Fault::new("it must be 1ms or more", "use a longer duration, or leave it out"));
    }
    Ok(duration)
}

pub fn positive_duration(node: &Node) -> Parsed<Duration> {
    duration(node).and_then(nonzero)
}

/// `"10%"` as 0.1.
pub fn share(node: &Node) -> Parsed<f64> {
    let percent = text(node).ok().and_then(|text| text.trim().strip_suffix('%')?.trim().parse::<f64>().ok());
    let share = percent.filter(|percent| (0.0..=100.0).contains(percent)).map(|percent| percent / 100.0);
    share.ok_or_else(|| Fault::new("expected a percentage from 0% to 100%", "write it like \"50%\""))
}

pub fn size(node: &Node) -> Parsed<u64> {
    let size = spelling(node).ok().and_then(|text| text.trim().parse::<bytesize::ByteSize>().ok());
    let bytes = size.map(|size| size.0).filter(|&bytes| bytes > 0);
    bytes.ok_or_else(|| Fault::new("it is not a size", "write it like \"16MiB\" or \"500KB\""))
}

/// `"10/s"`, `"5000/h"`, `"300/15m"`.
pub fn rate(node: &Node) -> Parsed<Rate> {
    let rate = text(node).ok().and_then(|text| {
        let (count, period) = text.split_once('/')?;
        let count = count.trim().parse().ok().filter(|&count| count > 0)?;
        let period = parse_duration(period).or_else(|_| parse_duration(&format!("1{}", period.trim())));
        Some(Rate { count, period: period.and_then(nonzero).ok()? })
    });
    rate.ok_or_else(|| Fault::new("it is not a rate", "write it like \"10/s\", \"5000/h\" or \"300/15m\""))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_units_of_a_duration_add_up(d in 0..400u64, h in 0..99u64, m in 0..99u64, ms in 0..9999u64) {
            let expected = Duration::from_millis(((d * 24 + h) * 60 + m) * 60_000 + ms);
            prop_assert_eq!(parse_duration(&format!("{d}d{h}h{m}m{ms}ms")).unwrap(), expected);
            prop_assert_eq!(parse_duration(&format!("{d} days {h} Hours {m} minutes {ms}ms")).unwrap(), expected);
        }

        #[test]
        fn any_text_is_a_bounded_duration_or_a_fault(text in "[-0-9.e smhdyé]{0,30}") {
            prop_assert!(parse_duration(&text).ok().is_none_or(|duration| duration <= MAX_DURATION));
        }
    }

    #[test]
    fn a_bare_number_is_seconds_and_doubtful_forms_are_refused() {
        assert_eq!(parse_duration("1.5").unwrap(), Duration::from_millis(1500));
        for text in ["-1", "5M", "NaN", "inf", "", "1e30"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
