//! jq's numbers, except that integers of any size stay exact.

use std::cmp::Ordering;
use std::fmt;
use std::rc::Rc;

use num_bigint::BigInt;
use num_traits::{ToPrimitive, Zero};

use super::Text;
use crate::query::decimal::{Decimal, EXACT_IN_FLOAT};

#[derive(Clone, Debug)]
pub enum Number {
    Int(i64),
    /// An integer too long for [`Self::Int`].
    Big(Rc<BigInt>),
    Float(f64),
    /// A decimal that no arithmetic has touched, as valid JSON.
    Literal(Text),
}

impl Number {
    /// Reads what jq's `tonumber` does, `nan` and `infinity` included.
    pub fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        if !unsigned.is_empty() && unsigned.bytes().all(|byte| byte.is_ascii_digit()) {
            return match text.parse() {
                Ok(0) if text.starts_with('-') => Some(Self::Literal("-0".into())),
                Ok(small) => Some(Self::Int(small)),
                Err(_) => text.parse::<BigInt>().ok().map(Self::from),
            };
        }
        match Decimal::parse(text) {
            Some(_) if is_json(text) => Some(Self::Literal(text.into())),
            Some(decimal) => Some(Self::Literal(decimal.to_string().into())),
            None => text.parse().ok().map(Self::Float),
        }
    }

    pub fn to_float(&self) -> f64 {
        match self {
            Self::Int(number) => *number as f64,
            Self::Big(number) => number.to_f64().unwrap_or(f64::NAN),
            Self::Float(number) => *number,
            Self::Literal(text) => text.parse().unwrap_or(f64::NAN),
        }
    }

    /// The number, if it is whole and no rounding can have made it so.
    pub fn to_whole(&self) -> Option<i64> {
        if let Self::Int(number) = self {
            return Some(*number);
        }
        let float = self.to_float();
        (float.fract() == 0.0 && float.abs() < EXACT_IN_FLOAT).then_some(float as i64)
    }

    pub fn is_nan(&self) -> bool {
        matches!(self, Self::Float(number) if number.is_nan())
    }

    /// An integer that is a result. In jq its zero has a sign, so `-(1 - 1)` is `-0`, and only floats have that.
    pub fn computed(number: i64) -> Self {
        if number == 0 { Self::Float(0.0) } else { Self::Int(number) }
    }

    fn is_integer(&self) -> bool {
        matches!(self, Self::Int(_) | Self::Big(_) | Self::Float(0.0))
    }

    fn is_long(&self) -> bool {
        self.is_integer() && self.to_float().abs() >= EXACT_IN_FLOAT
    }

    fn to_big(&self) -> Option<BigInt> {
        match self {
            Self::Big(number) => Some(BigInt::clone(number)),
            Self::Literal(_) => None,
            other => other.to_whole().map(BigInt::from),
        }
    }

    /// Both operands as integers, if the result could lose digits as a float.
    fn exact_operands(&self, other: &Self) -> Option<(BigInt, BigInt)> {
        let matters = (self.is_integer() && other.is_integer()) || self.is_long() || other.is_long();
        if matters { self.to_big().zip(other.to_big()) } else { None }
    }

    fn combine(
        &self,
        other: &Self,
        small: fn(i64, i64) -> Option<i64>,
        big: fn(BigInt, BigInt) -> Option<BigInt>,
        float: fn(f64, f64) -> f64,
    ) -> Self {
        let rounded = || float(self.to_float(), other.to_float());
        let quick = match (self, other) {
            (Self::Int(left), Self::Int(right)) => small(*left, *right).map(Self::Int),
            _ => None,
        };
        let exact = quick.or_else(|| {
            let (left, right) = self.exact_operands(other)?;
            big(left, right).map(Self::from)
        });
        match exact {
            Some(Self::Int(0)) => Self::Float(0_f64.copysign(rounded())),
            Some(exact) => exact,
            None => Self::Float(rounded()),
        }
    }

    pub fn plus(&self, other: &Self) -> Self {
        self.combine(other, i64::checked_add, |left, right| Some(left + right), |left, right| left + right)
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.combine(other, i64::checked_sub, |left, right| Some(left - right), |left, right| left - right)
    }

    pub fn times(&self, other: &Self) -> Self {
        self.combine(other, i64::checked_mul, |left, right| Some(left * right), |left, right| left * right)
    }

    /// `None` if the divisor is zero.
    pub fn divided_by(&self, other: &Self) -> Option<Self> {
        if other.to_float() == 0.0 {
            return None;
        }
        if !self.is_long() {
            return Some(Self::whole_if_exact(self.to_float() / other.to_float()));
        }
        let evenly = |left: BigInt, right: BigInt| (&left % &right).is_zero().then(|| left / right);
        Some(self.combine(other, |_, _| None, evenly, |left, right| left / right))
    }

    /// The remainder of the two numbers' whole parts. `None` if the divisor's is zero.
    pub fn remainder(&self, other: &Self) -> Option<Self> {
        let truncated = |number: &Self| match number {
            Self::Int(_) | Self::Big(_) => number.clone(),
            _ => Self::Int(number.to_float() as i64),
        };
        match (truncated(self), truncated(other)) {
            _ if self.is_nan() || other.is_nan() => Some(Self::Float(f64::NAN)),
            (_, Self::Int(0)) => None,
            (Self::Int(left), Self::Int(right)) => Some(Self::computed(left.wrapping_rem(right))),
            (left, right) => Some((left.to_big()? % right.to_big()?).into()),
        }
    }

    pub fn negated(&self) -> Self {
        match self {
            Self::Int(0) => Self::Int(0),
            Self::Int(_) | Self::Big(_) => Self::Int(0).minus(self),
            Self::Float(number) => Self::Float(-number),
            Self::Literal(text) => match text.strip_prefix('-') {
                Some(positive) => Self::Literal(positive.into()),
                None if Decimal::parse(text).is_some_and(|decimal| decimal.is_zero()) => self.clone(),
                None => Self::Literal(format!("-{text}").into()),
            },
        }
    }

    pub fn absolute(&self) -> Self {
        if self.to_float().is_sign_negative() { self.negated() } else { self.clone() }
    }

    /// `floor`, `round` and their like.
    pub fn rounded(&self, round: fn(f64) -> f64) -> Self {
        if self.is_long() { self.clone() } else { Self::whole_if_exact(round(self.to_float())) }
    }

    /// As an integer where possible, so that further arithmetic on it is exact.
    fn whole_if_exact(number: f64) -> Self {
        let float = Self::Float(number);
        float.to_whole().filter(|&whole| whole != 0).map_or(float, Self::Int)
    }

    /// NaN comes before every other number.
    pub fn compare(&self, other: &Self) -> Ordering {
        if let (Self::Int(left), Self::Int(right)) = (self, other) {
            return left.cmp(right);
        }
        match self.to_float().partial_cmp(&other.to_float()) {
            Some(Ordering::Equal) => self.compare_digits(other).unwrap_or(Ordering::Equal),
            Some(order) => order,
            None => other.is_nan().cmp(&self.is_nan()),
        }
    }

    /// Tells apart two numbers that round to the same float.
    fn compare_digits(&self, other: &Self) -> Option<Ordering> {
        let written = |number: &Self| match number {
            Self::Float(_) => None,
            Self::Literal(text) => Some(text.clone()),
            integer => Some(integer.to_string().into()),
        };
        let (left, right) = (written(self)?, written(other)?);
        if left == right {
            return Some(Ordering::Equal);
        }
        Some(Decimal::parse(&left)?.compare(&Decimal::parse(&right)?))
    }
}

impl From<BigInt> for Number {
    fn from(number: BigInt) -> Self {
        number.to_i64().map_or_else(|| Self::Big(Rc::new(number)), Self::Int)
    }
}

/// As jq prints it.
impl fmt::Display for Number {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(number) => number.fmt(out),
            Self::Big(number) => number.fmt(out),
            Self::Float(number) if number.is_nan() => out.write_str("null"),
            Self::Float(number) => write_float(out, number.clamp(f64::MIN, f64::MAX)),
            Self::Literal(text) => Decimal::parse(text).ok_or(fmt::Error)?.fmt(out),
        }
    }
}

/// The shortest digits, with an exponent once more than 3 zeros would lead them or 15 would follow.
fn write_float(out: &mut fmt::Formatter<'_>, number: f64) -> fmt::Result {
    // Like jq, and unlike the standard library, serde_json rounds a tie in the last digit to even.
    let shortest = serde_json::to_string(&number).map_err(|_| fmt::Error)?;
    if number == 0.0 || (1e-4..1e15).contains(&number.abs()) {
        return out.write_str(shortest.strip_suffix(".0").unwrap_or(&shortest));
    }
    let decimal = Decimal::parse(&shortest).ok_or(fmt::Error)?;
    let (digits, exponent) = (decimal.digits().collect::<String>(), decimal.magnitude());
    let digits = digits.trim_end_matches('0');
    let is_plain = (0..digits.len() as i64 + 15).contains(&exponent);
    let places = if is_plain { exponent as usize + 1 } else { 1 };
    let (whole, fraction) = digits.split_at(places.min(digits.len()));
    let (sign, point) = (if number < 0.0 { "-" } else { "" }, if fraction.is_empty() { "" } else { "." });
    write!(out, "{sign}{whole:0<places$}{point}{fraction}")?;
    if is_plain { Ok(()) } else { write!(out, "e{exponent:+03}") }
}

/// Whether a decimal is valid JSON, and not one of the looser forms that [`Decimal::parse`] also reads.
fn is_json(decimal: &str) -> bool {
    let starts_well = match decimal.strip_prefix('-').unwrap_or(decimal).as_bytes() {
        [b'0', b'0'..=b'9', ..] => false,
        digits => digits.first().is_some_and(u8::is_ascii_digit),
    };
    let has_fraction = |(_, rest): (_, &str)| rest.starts_with(|c: char| c.is_ascii_digit());
    starts_well && decimal.split_once('.').is_none_or(has_fraction)
}
