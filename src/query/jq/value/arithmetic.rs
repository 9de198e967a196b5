//! What `+`, `-`, `*`, `/` and `%` do to each kind of value.

use std::ops::{Add, Div, Mul, Neg, Rem, Sub};
use std::rc::Rc;

use super::{Error, Object, Outcome, Value, fail};

const MAX_REPEAT: f64 = i32::MAX as f64;

impl Add for Value {
    type Output = Outcome;

    fn add(self, other: Self) -> Outcome {
        Ok(match (self, other) {
            (Self::Null, value) | (value, Self::Null) => value,
            (Self::Number(left), Self::Number(right)) => Self::Number(left.plus(&right)),
            (Self::String(mut left), Self::String(right)) => {
                left.push_str(&right);
                Self::String(left)
            }
            (Self::Bytes(left), Self::Bytes(right)) => Self::Bytes([left, right].concat().into()),
            (Self::Array(mut left), Self::Array(right)) => {
                Rc::make_mut(&mut left).extend_from_slice(&right);
                Self::Array(left)
            }
            (Self::Object(mut left), Self::Object(right)) => {
                Rc::make_mut(&mut left).extend(Rc::unwrap_or_clone(right).into_fields());
                Self::Object(left)
            }
            (left, right) => return Err(mismatch(&left, &right, "added")),
        })
    }
}

impl Sub for Value {
    type Output = Outcome;

    fn sub(self, other: Self) -> Outcome {
        match (self, other) {
            (Self::Number(left), Self::Number(right)) => Ok(Self::Number(left.minus(&right))),
            (Self::Array(mut items), Self::Array(unwanted)) => {
                let mut unwanted = Rc::unwrap_or_clone(unwanted);
                unwanted.sort_unstable_by(Self::cmp);
                Rc::make_mut(&mut items)
                    .retain(|item| item.is_nan() || unwanted.binary_search(item).is_err());
                Ok(Self::Array(items))
            }
            (left, right) => Err(mismatch(&left, &right, "subtracted")),
        }
    }
}

impl Mul for Value {
    type Output = Outcome;

    fn mul(self, other: Self) -> Outcome {
        match (self, other) {
            (Self::Number(left), Self::Number(right)) => Ok(Self::Number(left.times(&right))),
            (Self::String(text), Self::Number(times)) | (Self::Number(times), Self::String(text)) => {
                repeat(&text, times.to_float())
            }
            (Self::Object(mut left), Self::Object(right)) => {
                merge(Rc::make_mut(&mut left), &right);
                Ok(Self::Object(left))
            }
            (left, right) => Err(mismatch(&left, &right, "multiplied")),
        }
    }
}

impl Div for Value {
    type Output = Outcome;

    fn div(self, other: Self) -> Outcome {
        match (&self, &other) {
            (Self::Number(left), Self::Number(right)) => (left.divided_by(right).map(Self::Number))
                .ok_or_else(|| mismatch(&self, &other, "divided because the divisor is zero")),
            (Self::String(text), Self::String(separator)) => Ok(split(text, separator)),
            _ => Err(mismatch(&self, &other, "divided")),
        }
    }
}

impl Rem for Value {
    type Output = Outcome;

    fn rem(self, other: Self) -> Outcome {
        match (&self, &other) {
            (Self::Number(left), Self::Number(right)) => (left.remainder(right).map(Self::Number))
                .ok_or_else(|| mismatch(&self, &other, "divided (remainder) because the divisor is zero")),
            _ => Err(mismatch(&self, &other, "divided (remainder)")),
        }
    }
}

impl Neg for Value {
    type Output = Outcome;

    fn neg(self) -> Outcome {
        match self {
            Self::Number(number) => Ok(Self::Number(number.negated())),
            other => Err(other.fails("cannot be negated")),
        }
    }
}

fn mismatch(left: &Value, right: &Value, action: &str) -> Error {
    left.fails(&format!("and {} cannot be {action}", right.describe()))
}

fn repeat(text: &str, times: f64) -> Outcome {
    if times < 0.0 || times.is_nan() {
        Ok(Value::Null)
    } else if text.len() as f64 * times.trunc() >= MAX_REPEAT {
        Err(fail("Repeat string result too long"))
    } else {
        Ok(text.repeat(times as usize).into())
    }
}

fn merge(into: &mut Object, from: &Object) {
    for (name, new) in from.iter() {
        match (into.get_mut(name), new) {
            (Some(Value::Object(old)), Value::Object(new)) => merge(Rc::make_mut(old), new),
            _ => into.insert(name.clone(), new.clone()),
        }
    }
}

fn split(text: &str, separator: &str) -> Value {
    if text.is_empty() || separator.is_empty() {
        text.split_inclusive(|_| true).map(Value::from).collect()
    } else {
        text.split(separator).map(Value::from).collect()
    }
}
