//! Equality and jq's order of all values.

use std::cmp::Ordering;

use jaq_std::ValT;

use super::{Object, Text, Value};

impl Value {
    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Bool(false) => 1,
            Self::Bool(true) => 2,
            Self::Number(_) => 3,
            Self::String(_) | Self::Bytes(_) | Self::Failure(_) => 4,
            Self::Array(_) => 5,
            Self::Object(_) => 6,
        }
    }

    pub fn is_nan(&self) -> bool {
        matches!(self, Self::Number(number) if number.is_nan())
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Array(left), Self::Array(right)) => left == right,
            (Self::Object(left), Self::Object(right)) => left == right,
            _ => !self.is_nan() && self.cmp(other).is_eq(),
        }
    }
}

impl Eq for Value {}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Number(left), Self::Number(right)) => left.compare(right),
            (Self::String(left), Self::String(right)) => left.cmp(right),
            (Self::Array(left), Self::Array(right)) => left.cmp(right),
            (Self::Object(left), Self::Object(right)) => compare_objects(left, right),
            _ => self.rank().cmp(&other.rank()).then_with(|| self.as_bytes().cmp(&other.as_bytes())),
        }
    }
}

/// In jq, `nan < nan`. Only the operators say so, as sorting needs a consistent order.
impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }

    fn lt(&self, other: &Self) -> bool {
        self.cmp(other).is_lt() || (self.is_nan() && other.is_nan())
    }

    fn ge(&self, other: &Self) -> bool {
        !self.lt(other)
    }
}

/// By their sorted names, and then by their values in that order.
fn compare_objects(left: &Object, right: &Object) -> Ordering {
    fn sorted(fields: &Object) -> (Vec<&Text>, Vec<&Value>) {
        let mut fields: Vec<_> = fields.iter().collect();
        fields.sort_unstable_by_key(|(name, _)| *name);
        fields.into_iter().unzip()
    }
    if left.is_empty() || right.is_empty() {
        return left.len().cmp(&right.len());
    }
    sorted(left).cmp(&sorted(right))
}
