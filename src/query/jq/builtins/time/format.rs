//! `strftime`, with the GNU flags and widths.

use chrono::{Datelike, Timelike};

use super::{MONTHS, Time, WEEKDAYS, expansion};

enum Field {
    Text(String),
    /// With its usual width and padding.
    Number(i64, usize, char),
}

pub fn format(time: &Time, pattern: &str) -> String {
    let (mut out, mut rest) = (String::new(), pattern);
    while let Some((plain, directive)) = rest.split_once('%') {
        out.push_str(plain);
        rest = match write_directive(&mut out, time, directive) {
            Some(after) => after,
            None => {
                out.push('%');
                directive
            }
        };
    }
    out + rest
}

/// Gives what follows the directive, or `None` if there is no such directive.
fn write_directive<'a>(out: &mut String, time: &Time, directive: &'a str) -> Option<&'a str> {
    let (flags, rest) = directive.split_at(directive.find(|c| !"-_0^#".contains(c))?);
    let (width, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
    let mut rest = rest.strip_prefix(['E', 'O']).unwrap_or(rest).chars();
    let letter = rest.next()?;
    let (text, usual_width, usual_padding) = match field(time, letter)? {
        Field::Number(number, width, padding) => (number.to_string(), width, padding),
        Field::Text(text) if flags.contains('#') && "pZ".contains(letter) => (text.to_lowercase(), 0, ' '),
        Field::Text(text) if flags.contains(['^', '#']) && letter != 'P' => (text.to_uppercase(), 0, ' '),
        Field::Text(text) => (text, 0, ' '),
    };
    let (usual_width, padding) = match flags.chars().rfind(|flag| "-_0".contains(*flag)) {
        Some('-') => (0, ' '),
        Some('_') => (usual_width, ' '),
        Some(_) => (usual_width, '0'),
        None => (usual_width, usual_padding),
    };
    let width = usual_width.max(width.parse::<u8>().unwrap_or(0).into());
    out.extend(std::iter::repeat_n(padding, width.saturating_sub(text.len())));
    out.push_str(&text);
    Some(rest.as_str())
}

fn field(time: &Time, letter: char) -> Option<Field> {
    let clock = time.clock;
    let text = |text: &str| Field::Text(text.into());
    let two_digits = |number: u32| Field::Number(number.into(), 2, '0');
    let (year, week_year) = (i64::from(clock.year()), i64::from(clock.iso_week().year()));
    let (weekday, month) = (clock.weekday(), MONTHS[clock.month0() as usize]);
    let weekday_name = WEEKDAYS[weekday.num_days_from_sunday() as usize];
    let (is_afternoon, hour12) = clock.hour12();
    Some(match letter {
        'Y' => Field::Number(year, 1, '0'),
        'C' => Field::Number(year.div_euclid(100), 2, '0'),
        'y' => Field::Number(year.rem_euclid(100), 2, '0'),
        'G' => Field::Number(week_year, 1, '0'),
        'g' => Field::Number(week_year.rem_euclid(100), 2, '0'),
        'B' => text(month),
        'b' | 'h' => text(&month[..3]),
        'm' => two_digits(clock.month()),
        'U' => two_digits((clock.ordinal0() + 7 - weekday.num_days_from_sunday()) / 7),
        'W' => two_digits((clock.ordinal0() + 7 - weekday.num_days_from_monday()) / 7),
        'V' => two_digits(clock.iso_week().week()),
        'j' => Field::Number(clock.ordinal().into(), 3, '0'),
        'd' => two_digits(clock.day()),
        'e' => Field::Number(clock.day().into(), 2, ' '),
        'A' => text(weekday_name),
        'a' => text(&weekday_name[..3]),
        'u' => Field::Number(weekday.number_from_monday().into(), 1, '0'),
        'w' => Field::Number(weekday.num_days_from_sunday().into(), 1, '0'),
        'H' => two_digits(clock.hour()),
        'k' => Field::Number(clock.hour().into(), 2, ' '),
        'I' => two_digits(hour12),
        'l' => Field::Number(hour12.into(), 2, ' '),
        'p' => text(if is_afternoon { "PM" } else { "AM" }),
        'P' => text(if is_afternoon { "pm" } else { "am" }),
        'M' => two_digits(clock.minute()),
        'S' => two_digits(clock.second()),
        's' => Field::Number(clock.and_utc().timestamp() - time.offset, 1, ' '),
        'z' => Field::Text(format!("{:+05}", time.offset / 3600 * 100 + time.offset / 60 % 60)),
        'Z' => text(&time.zone),
        'n' => text("\n"),
        't' => text("\t"),
        '%' => text("%"),
        _ => Field::Text(format(time, expansion(letter)?)),
    })
}
