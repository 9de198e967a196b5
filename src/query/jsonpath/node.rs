//! A view of a document through which jsonpath-rust compares exactly.
//!
//! The crate's operators round numbers to floats, take any two tiny ones as equal, and compare those inside
//! arrays as text. So each comparison becomes a call of a custom function, which this view answers.

use std::borrow::Cow;
use std::cell::Cell;
use std::cmp::Ordering;
use std::collections::HashMap;
use std::rc::Rc;

use jsonpath_rust::parser::model::{
    Comparable, Comparison, Filter, FilterAtom, FnArg, JpQuery, Segment, Selector, SingularQuery,
    SingularQuerySegment, Test, TestFunction,
};
use jsonpath_rust::query::queryable::Queryable;
use serde_json::{Number, Value};

use crate::query::decimal::{Decimal, EXACT_IN_FLOAT};

const MAX_SEARCHED_FIELDS: usize = 64;

#[derive(Clone, Debug, Default)]
pub struct Node<'a> {
    value: Source<'a>,
    children: Vec<Node<'a>>,
    /// The position of each name, for an object too wide to search.
    positions: Option<Rc<HashMap<&'a str, usize>>>,
    was_asked_for_length: Cell<bool>,
    type_match: Cell<TypeMatch>,
}

/// Whether a value had the type of the literals that it was compared with. Of several results, the greatest counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum TypeMatch {
    #[default]
    Unknown,
    /// Quotes around one side changed the verdict, as in `"10" > 5`.
    OtherType,
    SameType,
}

#[derive(Clone, Debug, Default)]
enum Source<'a> {
    #[default]
    Null,
    Document(&'a Value),
    Literal(Box<Value>),
}

impl<'a> Node<'a> {
    pub fn over(value: &'a Value) -> Self {
        let children = match value {
            Value::Array(items) => items.iter().map(Self::over).collect(),
            Value::Object(fields) => fields.values().map(Self::over).collect(),
            _ => Vec::new(),
        };
        let wide = value.as_object().filter(|fields| fields.len() > MAX_SEARCHED_FIELDS);
        let positions = wide.map(|fields| Rc::new(fields.keys().map(String::as_str).zip(0..).collect()));
        Self { value: Source::Document(value), children, positions, ..Self::default() }
    }

    pub fn in_document(&self) -> Option<&'a Value> {
        if let Source::Document(value) = self.value { Some(value) } else { None }
    }

    /// Whether the query looked for `length` in arrays or strings, and no object that it asked had one.
    pub fn length_meant_size(&self) -> bool {
        self.was_length_asked_of(|value| value.is_array() || value.is_string())
            && !self.was_length_asked_of(|value| value.get("length").is_some())
    }

    fn was_length_asked_of(&self, is_wanted: fn(&Value) -> bool) -> bool {
        (self.was_asked_for_length.get() && is_wanted(self.value()))
            || self.children.iter().any(|child| child.was_length_asked_of(is_wanted))
    }

    /// Whether some field was misjudged for its type, and nowhere had the type that the query expects.
    pub fn has_field_of_other_type(&self) -> bool {
        let mut type_matches = HashMap::new();
        self.gather_type_matches("", &mut type_matches);
        type_matches.values().any(|type_match| *type_match == TypeMatch::OtherType)
    }

    /// Collects the best result for each field name. The items of an array count under the array's name.
    fn gather_type_matches<'n>(&'n self, name: &'n str, type_matches: &mut HashMap<&'n str, TypeMatch>) {
        if self.type_match.get() != TypeMatch::Unknown {
            let best = type_matches.entry(name).or_default();
            *best = self.type_match.get().max(*best);
        }
        let mut names = self.value().as_object().into_iter().flat_map(|fields| fields.keys());
        for child in &self.children {
            child.gather_type_matches(names.next().map_or(name, String::as_str), type_matches);
        }
    }

    /// `verdict` gives the comparison's result for this node's value and the literal, in that order.
    fn note_type_match(&self, literal: &Self, verdict: impl Fn(&Value, &Value) -> bool) {
        let (Source::Document(own), Source::Literal(literal)) = (&self.value, &literal.value) else { return };
        let Some(plain_literal) = unquoted(literal) else { return };
        let Some(plain) = unquoted(own) else { return };
        if own.is_string() == literal.is_string() {
            self.type_match.set(TypeMatch::SameType);
        } else if verdict(&plain, &plain_literal) != verdict(own, literal) {
            self.type_match.set(self.type_match.get().max(TypeMatch::OtherType));
        }
    }

    fn literal(value: impl Into<Value>) -> Self {
        Self { value: Source::Literal(Box::new(value.into())), ..Self::default() }
    }

    fn value(&self) -> &Value {
        match &self.value {
            Source::Null => &Value::Null,
            Source::Document(value) => value,
            Source::Literal(value) => value,
        }
    }
}

impl Queryable for Node<'_> {
    fn get(&self, name: &str) -> Option<&Self> {
        if name == "length" {
            self.was_asked_for_length.set(true);
        }
        let position = match &self.positions {
            Some(positions) => *positions.get(name)?,
            None => self.value().as_object()?.keys().position(|key| key == name)?,
        };
        self.children.get(position)
    }

    fn as_array(&self) -> Option<&Vec<Self>> {
        self.value().is_array().then_some(&self.children)
    }

    fn as_object(&self) -> Option<Vec<(&str, &Self)>> {
        Some(self.value().as_object()?.keys().map(String::as_str).zip(&self.children).collect())
    }

    fn as_str(&self) -> Option<&str> {
        self.value().as_str()
    }

    fn as_i64(&self) -> Option<i64> {
        self.value().as_i64()
    }

    fn as_f64(&self) -> Option<f64> {
        self.value().as_f64()
    }

    fn as_bool(&self) -> Option<bool> {
        self.value().as_bool()
    }

    fn null() -> Self {
        Self::default()
    }

    /// A side that selects nothing is left out of `sides`.
    fn extension_custom(operator: &str, sides: Vec<Cow<'_, Self>>) -> Self {
        let [left, right] = &sides[..] else {
            return Self::literal(holds(operator, sides.is_empty().then_some(Ordering::Equal)));
        };
        let verdict = |left: &Value, right: &Value| holds(operator, compare(left, right));
        left.note_type_match(right, verdict);
        right.note_type_match(left, |own, literal| verdict(literal, own));
        Self::literal(verdict(left.value(), right.value()))
    }
}

/// The number or boolean that `value` is, or spells.
fn unquoted(value: &Value) -> Option<Cow<'_, Value>> {
    let Some(text) = value.as_str().map(str::trim) else {
        return (value.is_number() || value.is_boolean()).then_some(Cow::Borrowed(value));
    };
    let number = || {
        let rounded = Number::from_f64(text.parse().ok()?)?;
        Some(text.parse().unwrap_or(rounded))
    };
    text.parse().ok().map(Value::Bool).or_else(|| number().map(Value::Number)).map(Cow::Owned)
}

fn holds(operator: &str, order: Option<Ordering>) -> bool {
    match operator {
        "==" => order.is_some_and(Ordering::is_eq),
        "!=" => order.is_none_or(Ordering::is_ne),
        "<" => order.is_some_and(Ordering::is_lt),
        "<=" => order.is_some_and(Ordering::is_le),
        ">" => order.is_some_and(Ordering::is_gt),
        _ => order.is_some_and(Ordering::is_ge),
    }
}

impl PartialEq for Node<'_> {
    fn eq(&self, other: &Self) -> bool {
        are_equal(self.value(), other.value())
    }
}

macro_rules! literals_from {
    ($($kind:ty),*) => {
        $(impl From<$kind> for Node<'_> {
            fn from(value: $kind) -> Self {
                Self::literal(value)
            }
        })*
    };
}

literals_from!(&str, String, bool, i64, f64);

impl From<Vec<Self>> for Node<'_> {
    fn from(children: Vec<Self>) -> Self {
        let value: Value = children.iter().map(|child| child.value().clone()).collect();
        Self { children, ..Self::literal(value) }
    }
}

/// Only numbers and strings have an order. Other values are equal, or else `None`.
fn compare(left: &Value, right: &Value) -> Option<Ordering> {
    let are_same = match (left, right) {
        (Value::Number(left), Value::Number(right)) => return compare_numbers(left, right),
        (Value::String(left), Value::String(right)) => return Some(left.cmp(right)),
        (Value::Array(left), Value::Array(right)) => {
            left.len() == right.len() && left.iter().zip(right).all(|(left, right)| are_equal(left, right))
        }
        (Value::Object(left), Value::Object(right)) => {
            let is_shared =
                |(name, left)| right.get::<String>(name).is_some_and(|right| are_equal(left, right));
            left.len() == right.len() && left.iter().all(is_shared)
        }
        _ => left == right,
    };
    are_same.then_some(Ordering::Equal)
}

fn are_equal(left: &Value, right: &Value) -> bool {
    compare(left, right) == Some(Ordering::Equal)
}

/// As floats, so that `0.1` equals `0.10000000000000001`, but by their digits where floats skip integers.
fn compare_numbers(left: &Number, right: &Number) -> Option<Ordering> {
    let (left, right) = (left.as_str(), right.as_str());
    let rounded: f64 = left.parse().ok()?;
    match rounded.partial_cmp(&right.parse().ok()?)? {
        Ordering::Equal if rounded.abs() >= EXACT_IN_FLOAT => {
            Some(Decimal::parse(left)?.compare(&Decimal::parse(right)?))
        }
        order => Some(order),
    }
}

/// Turns the comparisons in `segments` into calls that [`Node`] answers.
pub fn take_over_comparisons(segments: &mut [Segment]) {
    for segment in segments {
        let selectors = match segment {
            Segment::Descendant(inner) => {
                take_over_comparisons(std::slice::from_mut(inner));
                continue;
            }
            Segment::Selector(selector) => std::slice::from_mut(selector),
            Segment::Selectors(selectors) => selectors,
        };
        for selector in selectors {
            if let Selector::Filter(filter) = selector {
                in_filter(filter);
            }
        }
    }
}

fn in_filter(filter: &mut Filter) {
    match filter {
        Filter::Or(parts) | Filter::And(parts) => parts.iter_mut().for_each(in_filter),
        Filter::Atom(FilterAtom::Filter { expr, .. }) => in_filter(expr),
        Filter::Atom(FilterAtom::Test { expr, .. }) => in_test(expr),
        Filter::Atom(FilterAtom::Comparison(comparison)) => {
            let mut call = Test::Function(Box::new(as_call(comparison)));
            in_test(&mut call);
            *filter = Filter::Atom(FilterAtom::Test { expr: Box::new(call), not: false });
        }
    }
}

fn in_test(test: &mut Test) {
    let arguments = match test {
        Test::RelQuery(segments) | Test::AbsQuery(JpQuery { segments }) => {
            return take_over_comparisons(segments);
        }
        Test::Function(function) => match &mut **function {
            TestFunction::Length(only) => vec![&mut **only],
            TestFunction::Value(only) | TestFunction::Count(only) => vec![only],
            TestFunction::Match(text, pattern) | TestFunction::Search(text, pattern) => vec![text, pattern],
            TestFunction::Custom(_, sides) => sides.iter_mut().collect(),
        },
    };
    for argument in arguments {
        if let FnArg::Test(test) = argument {
            in_test(test);
        }
    }
}

fn as_call(comparison: &Comparison) -> TestFunction {
    let operator = match comparison {
        Comparison::Eq(..) => "==",
        Comparison::Ne(..) => "!=",
        Comparison::Lt(..) => "<",
        Comparison::Lte(..) => "<=",
        Comparison::Gt(..) => ">",
        Comparison::Gte(..) => ">=",
    };
    let (left, right) = comparison.vals();
    TestFunction::Custom(operator.into(), vec![as_argument(left), as_argument(right)])
}

fn as_argument(side: &Comparable) -> FnArg {
    let segment = |step: &SingularQuerySegment| match step {
        SingularQuerySegment::Index(index) => Segment::Selector(Selector::Index(*index)),
        SingularQuerySegment::Name(name) => Segment::Selector(Selector::Name(name.clone())),
    };
    FnArg::Test(Box::new(match side {
        Comparable::Literal(literal) => return FnArg::Literal(literal.clone()),
        Comparable::Function(function) => Test::Function(Box::new(function.clone())),
        Comparable::SingularQuery(SingularQuery::Current(steps)) => {
            Test::RelQuery(steps.iter().map(segment).collect())
        }
        Comparable::SingularQuery(SingularQuery::Root(steps)) => {
            Test::AbsQuery(JpQuery { segments: steps.iter().map(segment).collect() })
        }
    }))
}
