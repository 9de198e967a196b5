//! Builtins over strings, and conversions from them.

use jaq_std::ValT;

use super::Native;
use super::collections::sum;
use crate::query::jq::value::{Number, Outcome, Value, fail};

pub fn natives() -> Vec<Native> {
    vec![
        native!("tostring", |input| Ok(Value::String(input.into_text()))),
        native!("tojson", |input| Ok(input.to_string().into())),
        native!("fromjson", |input| fromjson(&input)),
        native!("tonumber", |input| match &input {
            Value::Number(_) => Ok(input),
            _ => (input.as_str().and_then(Number::parse).map(Value::Number))
                .ok_or_else(|| input.fails("cannot be parsed as a number")),
        }),
        native!("toboolean", |input| match &input {
            Value::Bool(_) => Ok(input),
            _ => (input.as_str().and_then(|text| text.parse().ok()).map(Value::Bool))
                .ok_or_else(|| input.fails("cannot be parsed as a boolean")),
        }),
        native!("tobytes", |input| bytes(&input).map(|bytes| Value::Bytes(bytes.into()))),
        native!("utf8bytelength", |input| {
            Ok(input
                .as_bytes()
                .ok_or_else(|| input.fails("only strings have UTF-8 byte length"))?
                .len()
                .into())
        }),
        native!("ltrimstr", |input, prefix| {
            let (text, prefix) = both(&input, &prefix, "startswith() requires string inputs")?;
            Ok(text.strip_prefix(prefix).map_or_else(|| input.clone(), Value::from))
        }),
        native!("rtrimstr", |input, suffix| {
            let (text, suffix) = both(&input, &suffix, "endswith() requires string inputs")?;
            Ok(text.strip_suffix(suffix).map_or_else(|| input.clone(), Value::from))
        }),
        native!("trim", |input| trimmed(&input, str::trim)),
        native!("ltrim", |input| trimmed(&input, str::trim_start)),
        native!("rtrim", |input| trimmed(&input, str::trim_end)),
        native!("implode", |input| {
            let codes = input.as_array().ok_or_else(|| fail("implode input must be an array"))?;
            codes.iter().map(character).collect::<Outcome<String>>().map(Value::from)
        }),
        native!("join", |input, separator| join(input, &separator)),
    ]
}

fn both<'a>(left: &'a Value, right: &'a Value, complaint: &str) -> Outcome<(&'a str, &'a str)> {
    left.as_str().zip(right.as_str()).ok_or_else(|| fail(complaint))
}

fn fromjson(input: &Value) -> Outcome {
    let text = input.as_str().ok_or_else(|| input.fails("only strings can be parsed"))?;
    Value::parse(text.trim_start_matches('\u{feff}').as_bytes())
        .map_err(|error| input.fails(&format!("cannot be parsed as JSON: {error}")))
}

fn bytes(value: &Value) -> Outcome<Vec<u8>> {
    if let Some(items) = value.as_array() {
        return items.iter().map(bytes).collect::<Outcome<Vec<_>>>().map(|parts| parts.concat());
    }
    let byte = || Some(vec![value.as_isize()?.try_into().ok()?]);
    value.as_bytes().map(Vec::from).or_else(byte).ok_or_else(|| value.fails("cannot be converted to bytes"))
}

fn trimmed(input: &Value, trim: fn(&str) -> &str) -> Outcome {
    input.as_str().map(|text| trim(text).into()).ok_or_else(|| fail("trim input must be a string"))
}

fn character(code: &Value) -> Outcome<char> {
    let number = code.as_float().filter(|number| !number.is_nan());
    let number =
        number.ok_or_else(|| code.fails("can't be imploded, unicode codepoint needs to be numeric"))?;
    Ok(u32::try_from(number as i64).ok().and_then(char::from_u32).unwrap_or(char::REPLACEMENT_CHARACTER))
}

fn join(input: Value, separator: &Value) -> Outcome {
    let pieces = input.into_children()?.into_iter().enumerate().flat_map(|(at, item)| {
        let before = if at == 0 { Value::Null } else { separator.clone() };
        let is_printed = matches!(item, Value::Bool(_) | Value::Number(_));
        [before, if is_printed { Value::String(item.into_text()) } else { item }]
    });
    sum([Value::from("")].into_iter().chain(pieces).map(Ok))
}
