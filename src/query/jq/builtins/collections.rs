//! Builtins over arrays and objects.

use jaq_core::box_iter::box_once;
use jaq_core::{Cv, ValT, ValX};
use jaq_std::ValT as _;

use super::control::over_filters;
use super::{Data, Native};
use crate::query::jq::value::{Object, Outcome, Text, Value, fail};

pub fn natives() -> Vec<Native> {
    vec![
        native!("type", |input| Ok(input.kind().into())),
        native!("isboolean", |input| Ok(matches!(input, Value::Bool(_)).into())),
        native!("isnumber", |input| Ok(matches!(input, Value::Number(_)).into())),
        native!("isstring", |input| Ok(input.as_bytes().is_some().into())),
        native!("isarray", |input| Ok(matches!(input, Value::Array(_)).into())),
        native!("isobject", |input| Ok(matches!(input, Value::Object(_)).into())),
        native!("length", |input| length(&input)),
        native!("keys_unsorted", |input| entries(input)?.map(|entry| Ok(entry?.0)).collect()),
        native!("has", |input, key| has(&input, &key).map(Value::from)),
        native!("contains", |input, part| {
            if !are_alike(&input, &part) {
                return Err(
                    input.fails(&format!("and {} cannot have their containment checked", part.describe()))
                );
            }
            Ok(contains(&input, &part).into())
        }),
        native!("to_entries", |input| {
            entries(input)?
                .map(|entry| entry.map(|(key, value)| Value::object([("key", key), ("value", value)])))
                .collect()
        }),
        native!("from_entries", |input| {
            input.into_children()?.iter().map(field).collect::<Outcome<Object>>().map(Value::from)
        }),
        over_filters("add", 1, |(mut context, input)| {
            let (filter, context) = context.pop_fun();
            box_once(sum(filter.run((context, input))))
        }),
        over_filters("sort_by", 1, |call| box_once(sort_by(call))),
        native!("reverse", |input| reverse(input)),
        native!("flatten", |input| flattened(input, f64::INFINITY)),
        native!("flatten", |input, depth| match depth.as_float() {
            Some(depth @ 0.0..) => flattened(input, depth),
            _ => Err(fail("flatten depth must not be negative")),
        }),
        native!("indices", |input, part| indices(&input, part)),
        native!("bsearch", |input, target| {
            Ok(search(input.as_array().ok_or_else(|| input.fails("cannot be searched from"))?, &target)
                .into())
        }),
        native!("_events", |input| {
            let mut events = Vec::new();
            stream(input, &mut Vec::new(), &mut events)?;
            Ok(events.into())
        }),
    ]
}

fn length(value: &Value) -> Outcome {
    Ok(match value {
        Value::Null => 0_usize.into(),
        Value::Number(number) => Value::Number(number.absolute()),
        Value::String(text) => text.chars().count().into(),
        Value::Bytes(bytes) => bytes.len().into(),
        Value::Array(items) => items.len().into(),
        Value::Object(fields) => fields.len().into(),
        Value::Bool(_) | Value::Failure(_) => return Err(value.fails("has no length")),
    })
}

fn entries(value: Value) -> Outcome<impl Iterator<Item = Outcome<(Value, Value)>>> {
    match value {
        Value::Array(_) | Value::Object(_) => Ok(value.key_values()),
        _ => Err(value.fails("has no keys")),
    }
}

fn has(value: &Value, key: &Value) -> Outcome<bool> {
    match (value, key) {
        (Value::Null, _) => Ok(false),
        (Value::Object(fields), Value::String(name)) => Ok(fields.contains_key(name)),
        (Value::Array(items), Value::Number(index)) => {
            Ok((0.0..items.len() as f64).contains(&index.to_float().trunc()))
        }
        _ => Err(fail(format!("Cannot check whether {} has a {} key", value.kind(), key.kind()))),
    }
}

/// To jq, `true` and `false` are of different kinds here.
fn are_alike(left: &Value, right: &Value) -> bool {
    left.kind() == right.kind() && left.is_true() == right.is_true()
}

fn contains(whole: &Value, part: &Value) -> bool {
    match (whole, part) {
        (Value::String(whole), Value::String(part)) => whole.contains(&**part),
        (Value::Bytes(whole), Value::Bytes(part)) => {
            part.is_empty() || whole.windows(part.len()).any(|window| window == &**part)
        }
        (Value::Array(whole), Value::Array(parts)) => {
            parts.iter().all(|part| whole.iter().any(|item| contains(item, part)))
        }
        (Value::Object(whole), Value::Object(parts)) => {
            parts.iter().all(|(name, part)| whole.get(name).is_some_and(|field| contains(field, part)))
        }
        _ => whole == part,
    }
}

/// One entry of `from_entries`.
fn field(entry: &Value) -> Outcome<(Text, Value)> {
    let Value::Object(entry) = entry else {
        return Err(entry.fails("is not an object with a key and a value"));
    };
    let mut keys = ["key", "Key", "name", "Name"].into_iter().filter_map(|name| entry.get(name));
    let key = keys.find(|key| key.is_true()).cloned().unwrap_or_default();
    let value = entry.get("value").or_else(|| entry.get("Value"));
    Ok((key.into_key()?, value.cloned().unwrap_or_default()))
}

/// Adds values up. A run of strings grows in one buffer, where `+` would copy it each time.
pub fn sum<E: From<jaq_core::Error<Value>>>(
    values: impl Iterator<Item = Result<Value, E>>,
) -> Result<Value, E> {
    let (mut total, mut appended) = (Value::Null, String::new());
    let settle = |total: Value, appended: &mut String| {
        if appended.is_empty() { Ok(total) } else { total + std::mem::take(appended).into() }
    };
    for value in values {
        match (&total, value?) {
            (_, Value::Null) => {}
            (Value::String(_), Value::String(text)) => appended.push_str(&text),
            (_, value) => total = (settle(total, &mut appended)? + value)?,
        }
    }
    Ok(settle(total, &mut appended)?)
}

/// jaq's does not run the filter on an only item, and so would miss its error.
fn sort_by<'a>((mut context, input): Cv<'a, Data>) -> ValX<'a, Value> {
    let (filter, context) = context.pop_fun();
    let items: Vec<_> =
        input.into_seq().map_err(|other| other.fails("cannot be sorted, as it is not an array"))?;
    let mut keyed = Vec::with_capacity(items.len());
    for item in items {
        let key = filter.run((context.clone(), item.clone())).collect::<Result<Vec<_>, _>>()?;
        keyed.push((key, item));
    }
    keyed.sort_by(|(left, _), (right, _)| left.cmp(right));
    Ok(keyed.into_iter().map(|(_, item)| item).collect())
}

fn reverse(value: Value) -> Outcome {
    match value.into_seq::<Vec<_>>() {
        Ok(items) => Ok(items.into_iter().rev().collect()),
        Err(other) if length(&other)? == 0_usize.into() => Ok(Vec::new().into()),
        Err(other) => Err(other.fails("cannot be reversed, as it is not an array")),
    }
}

fn flattened(value: Value, depth: f64) -> Outcome {
    fn flatten(items: &[Value], depth: f64, flat: &mut Vec<Value>) {
        for item in items {
            match item {
                Value::Array(inner) if depth != 0.0 => flatten(inner, depth - 1.0, flat),
                _ => flat.push(item.clone()),
            }
        }
    }
    let mut flat = Vec::new();
    flatten(&value.into_children()?, depth, &mut flat);
    Ok(flat.into())
}

fn indices(whole: &Value, part: Value) -> Outcome {
    let among = |starts: &mut dyn Iterator<Item = &[u8]>, part: &[u8]| {
        let found = starts.enumerate().filter(|(_, rest)| !part.is_empty() && rest.starts_with(part));
        Ok(found.map(|(at, _)| at.into()).collect())
    };
    match (whole, &part) {
        (Value::String(text), Value::String(part)) => {
            among(&mut text.char_indices().map(|(at, _)| &text.as_bytes()[at..]), part.as_bytes())
        }
        (Value::Bytes(bytes), Value::Bytes(part)) => {
            among(&mut (0..bytes.len()).map(|at| &bytes[at..]), part)
        }
        (Value::Array(_), Value::Array(_)) => whole.get(&part),
        (Value::Array(_), _) => whole.get(&vec![part].into()),
        _ => whole.get(&part),
    }
}

/// Plain bisection. The standard library's would pick another of several equal items than jq does.
fn search(items: &[Value], target: &Value) -> i64 {
    let (mut start, mut end) = (0, items.len());
    while start < end {
        let middle = start.midpoint(end);
        match target.cmp(&items[middle]) {
            std::cmp::Ordering::Equal => return middle as i64,
            std::cmp::Ordering::Less => end = middle,
            std::cmp::Ordering::Greater => start = middle + 1,
        }
    }
    -1 - start as i64
}

/// `tostream`: `[path, leaf]` for each leaf, and `[path]` after the last child of each array or object.
fn stream(value: Value, path: &mut Vec<Value>, events: &mut Vec<Value>) -> Outcome<()> {
    let children = entries(value.clone()).into_iter().flatten().collect::<Outcome<Vec<_>>>()?;
    let Some((last, _)) = children.last().cloned() else {
        events.push(vec![path.clone().into(), value].into());
        return Ok(());
    };
    for (key, child) in children {
        path.push(key);
        stream(child, path, events)?;
        path.pop();
    }
    events.push(vec![path.iter().cloned().chain([last]).collect()].into());
    Ok(())
}
