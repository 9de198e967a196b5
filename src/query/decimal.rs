//! A number as it is written, for comparing and printing it without the rounding of a float.

use std::cmp::Ordering;
use std::fmt;

/// Up to here, a float holds every integer.
pub const EXACT_IN_FLOAT: f64 = (1u64 << 53) as f64;

#[derive(Clone, Copy, Debug)]
pub struct Decimal<'a> {
    negative: bool,
    whole: &'a str,
    fraction: &'a str,
    exponent: i32,
}

impl<'a> Decimal<'a> {
    /// Reads a JSON number, and also `+1`, `01`, `1.` and `.5`.
    pub fn parse(text: &'a str) -> Option<Self> {
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (whole, rest) = leading_digits(unsigned);
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), leading_digits);
        let exponent = if rest.is_empty() { 0 } else { rest.strip_prefix(['e', 'E'])?.parse().ok()? };
        let has_digits = !whole.is_empty() || !fraction.is_empty();
        has_digits.then_some(Self { negative: text.starts_with('-'), whole, fraction, exponent })
    }

    pub fn is_zero(&self) -> bool {
        self.digits().next().is_none()
    }

    /// The digits without leading zeros.
    pub fn digits(&self) -> impl Iterator<Item = char> {
        self.whole.chars().chain(self.fraction.chars()).skip_while(|&digit| digit == '0')
    }

    /// The power of ten of the last digit.
    fn scale(&self) -> i64 {
        i64::from(self.exponent) - self.fraction.len() as i64
    }

    /// The power of ten of the first digit.
    pub fn magnitude(&self) -> i64 {
        self.scale() + self.digits().count().max(1) as i64 - 1
    }

    pub fn compare(&self, other: &Self) -> Ordering {
        let sign = |number: &Self| match number.negative {
            _ if number.is_zero() => 0,
            true => -1,
            false => 1,
        };
        let size = |number: &Self| {
            let digits: String = number.digits().collect();
            (number.magnitude(), digits.trim_end_matches('0').to_owned())
        };
        match (sign(self), sign(other)) {
            (1, 1) => size(self).cmp(&size(other)),
            (-1, -1) => size(other).cmp(&size(self)),
            (left, right) => left.cmp(&right),
        }
    }
}

/// The scientific string of the General Decimal Arithmetic specification, which is how jq prints a literal.
impl fmt::Display for Decimal<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.negative { "-" } else { "" };
        let digits: String = self.digits().collect();
        let magnitude = self.magnitude();
        let is_plain = self.scale() <= 0 && magnitude >= -6;
        let places = if is_plain { self.scale().unsigned_abs() as usize } else { digits.len().max(1) - 1 };
        let padded = "0".repeat((places + 1).saturating_sub(digits.len())) + &digits;
        let (whole, fraction) = padded.split_at(padded.len() - places);
        let point = if fraction.is_empty() { "" } else { "." };
        write!(out, "{sign}{whole}{point}{fraction}")?;
        if is_plain { Ok(()) } else { write!(out, "E{magnitude:+}") }
    }
}

fn leading_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}
