//! JSON as servers send it: with `NaN` for a number, or one value a line.

use std::borrow::Cow;

use bytes::Bytes;

use super::{Notes, Unreadable, share_or_copy};
use crate::common::content::{Content, JsonError, compacted};
use crate::common::text;

const NOT_FINITE: &str = "the reply has NaN or Infinity, which JSON lacks; each was read as null";

/// `text` was decoded from `body`. If both are the value as it stands, nothing is copied.
pub fn value(text: &str, body: &Bytes, notes: &mut Notes) -> Result<Content, JsonError> {
    Ok(Content::compact_json(match mended(text, 0, notes)? {
        Cow::Borrowed(json) => share_or_copy(json, body),
        Cow::Owned(json) => json.into(),
    }))
}

/// A [`value`] that must be the whole reply.
pub fn document(text: &str, body: &Bytes, notes: &mut Notes) -> Result<Content, Unreadable> {
    value(text, body, notes).map_err(|error| {
        if is_lines(text) {
            Unreadable::new("it is several lines of JSON, not one value", "set format = \"ndjson\"")
        } else {
            Unreadable::because(error)
        }
    })
}

/// An array with an item for each line that is not blank.
pub fn lines(text: &str, notes: &mut Notes) -> Result<Content, Unreadable> {
    let mut json = Vec::with_capacity(text.len() + 2);
    json.push(b'[');
    for (number, line) in filled_lines(text) {
        if json.len() > 1 {
            json.push(b',');
        }
        let item = mended(line, 1, notes).map_err(|error| {
            // The parser saw this line alone, so its own count of lines would mislead.
            let cause = format!("on line {number}, {}", error.to_string().replace("line 1 column", "column"));
            match Content::parse_json(text) {
                Ok(_) if matches!(error, JsonError::Syntax(_)) => {
                    Unreadable::new("it is one JSON value over several lines", "set format = \"json\"")
                }
                _ => Unreadable::because(cause),
            }
        })?;
        json.extend_from_slice(&item);
    }
    json.push(b']');
    Ok(Content::compact_json(json.into()))
}

/// Whether `text` starts with two lines that are each JSON.
pub fn is_lines(text: &str) -> bool {
    let is_json = |(_, line): &(usize, &str)| mended(line, 0, &mut Notes::new()).is_ok();
    filled_lines(text).take(2).take_while(is_json).count() == 2
}

fn filled_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // RFC 7464 starts each value with U+001E, and files that were joined keep their byte-order marks.
    let lines = text::lines(text).map(|line| line.trim_start_matches(['\u{1e}', '\u{feff}']));
    (1..).zip(lines.map(str::trim_end)).filter(|(_, line)| !line.is_empty())
}

fn mended<'a>(text: &'a str, depth: usize, notes: &mut Notes) -> Result<Cow<'a, [u8]>, JsonError> {
    let error = match compacted(text, depth) {
        Err(error @ JsonError::Syntax(_)) => error,
        result => return result,
    };
    let json = compacted(&with_nulls(text).ok_or(error)?, depth)?.into_owned();
    if !notes.iter().any(|note| note == NOT_FINITE) {
        notes.push(NOT_FINITE.into());
    }
    Ok(json.into())
}

/// `text` with `null` for each number that is not finite, if it has any.
fn with_nulls(text: &str) -> Option<String> {
    let (mut mended, mut copied, mut at) = (String::new(), 0, 0);
    while at < text.len() {
        let token = first_token(&text.as_bytes()[at..]);
        if is_not_finite(token) {
            mended += &text[copied..at];
            mended += "null";
            copied = at + token.len();
        }
        at += token.len();
    }
    (copied > 0).then(|| mended + &text[copied..])
}

/// A whole string, a whole word or number, or else one byte.
fn first_token(json: &[u8]) -> &[u8] {
    let mut end =
        json.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
    if json.starts_with(b"\"") {
        end = 1;
        while let Some(&byte) = json.get(end) {
            end += if byte == b'\\' { 2 } else { 1 };
            if byte == b'"' {
                break;
            }
        }
    }
    &json[..end.max(1).min(json.len())]
}

/// As Python, JavaScript and C's `printf` spell them.
fn is_not_finite(token: &[u8]) -> bool {
    let unsigned = token.strip_prefix(b"-").or(token.strip_prefix(b"+")).unwrap_or(token);
    ["nan", "inf", "infinity"].iter().any(|word| unsigned.eq_ignore_ascii_case(word.as_bytes()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::common::testing::seeded;

    /// A document as a server might write it, and what it means.
    fn sloppy_json() -> impl Strategy<Value = (String, Value)> {
        let words = || "(NaN|nan|-Infinity|[ ,:\"\\\\é\n\u{2028}]){0,5}";
        let leaf = prop_oneof![
            "[-+]?(NaN|nan|Infinity|inf|INF)".prop_map(|word| (word, Value::Null)),
            any::<i64>().prop_map(|number| (number.to_string(), json!(number))),
            words().prop_map(|text| (json!(text).to_string(), json!(text))),
        ];
        leaf.prop_recursive(3, 16, 4, move |inner| {
            let array = prop::collection::vec(inner.clone(), 0..4).prop_map(|items| {
                let (texts, values): (Vec<_>, Vec<_>) = items.into_iter().unzip();
                (format!("[{}]", texts.join(", ")), json!(values))
            });
            let object = (words(), inner).prop_map(|(key, (text, value))| {
                (format!("{{{}:{text}}}", json!(key)), json!({ key: value }))
            });
            prop_oneof![array, object]
        })
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn only_numbers_that_are_not_finite_become_null((text, meant) in sloppy_json()) {
            let mut notes = Notes::new();
            prop_assert_eq!(value(&text, &Bytes::new(), &mut notes).unwrap().tree().unwrap(), meant);
            prop_assert_eq!(notes.is_empty(), serde_json::from_str::<Value>(&text).is_ok());
        }

        #[test]
        fn each_line_is_an_item(items in prop::collection::vec((sloppy_json(), "( ?(\n|\r\n|\r)){1,2}"), 0..5)) {
            let text: String = items.iter().map(|((line, _), end)| format!("{line}{end}")).collect();
            let meant: Value = items.into_iter().map(|((_, value), _)| value).collect();
            prop_assert_eq!(lines(&text, &mut Notes::new()).unwrap().tree().unwrap(), meant);
        }

        #[test]
        fn whatever_is_accepted_is_json(text in "(nan|inf|[-\\[\\]{}\",:\\\\é1 \n]){0,12}") {
            for read in [document(&text, &Bytes::new(), &mut Notes::new()), lines(&text, &mut Notes::new())] {
                prop_assert!(read.ok().is_none_or(|json| json.tree().is_ok()));
            }
        }
    }
}
