//! Turns JSON into minijinja's values and back, so that each prints as JSON has it.

use std::fmt;
use std::sync::Arc;

use chrono::SecondsFormat;
use minijinja::value::{Object, ObjectRepr, ValueKind};
use minijinja::{Error, ErrorKind, Value};
use serde_json::{Number, Value as Json};

use crate::policy::Moment;

/// The name under which the time filters find `now` in milliseconds. Templates cannot use it.
pub const PRECISE_NOW: &str = "now in ms";

/// A number that neither an integer nor a float would spell the same way.
#[derive(Debug)]
struct Digits(Number);

pub fn invalid(detail: String) -> Error {
    Error::new(ErrorKind::InvalidOperation, detail)
}

pub fn spell(value: &Value) -> Result<String, Error> {
    value.as_str().map_or_else(|| to_json(value).map(|json| json.to_string()), |text| Ok(text.into()))
}

/// Not through serde, which turns a number that keeps its digits into a map.
pub fn from_json(json: &Json) -> Value {
    match json {
        Json::Null => ().into(),
        Json::Bool(flag) => (*flag).into(),
        Json::String(text) => text.into(),
        Json::Array(items) => items.iter().map(from_json).collect(),
        Json::Object(fields) => {
            Value::from_pairs(fields.iter().map(|(name, field)| (name, from_json(field))))
        }
        Json::Number(number) => match (number.as_i128(), number.as_f64()) {
            (Some(integer), _) => i64::try_from(integer).map_or(integer.into(), Value::from),
            (_, Some(float)) if Number::from_f64(float).as_ref() == Some(number) => float.into(),
            _ => Value::from_object(Digits(number.clone())),
        },
    }
}

pub fn to_json(value: &Value) -> Result<Json, Error> {
    if let Some(Digits(number)) = value.downcast_object_ref() {
        return Ok(number.clone().into());
    }
    match value.kind() {
        ValueKind::Undefined => Err(ErrorKind::UndefinedError.into()),
        ValueKind::None => Ok(Json::Null),
        ValueKind::Bool => Ok(value.is_true().into()),
        ValueKind::Number => {
            value.to_string().parse().map_err(|_| invalid(format!("{value} is not a JSON number")))
        }
        ValueKind::Seq | ValueKind::Iterable => value.try_iter()?.map(|item| to_json(&item)).collect(),
        ValueKind::Map => {
            value.try_iter()?.map(|name| Ok((name.to_string(), to_json(&value.get_item(&name)?)?))).collect()
        }
        _ => Ok(value.to_string().into()),
    }
}

impl Object for Digits {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn render(self: &Arc<Self>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.0)
    }
}

/// Times are RFC 3339 strings, so the filters work on an upstream's dates too.
pub fn time(moment: Moment) -> Value {
    moment.utc().to_rfc3339_opts(SecondsFormat::Secs, true).into()
}
