//! The `@` formats in which jaq differs or that it lacks.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig, general_purpose};
use jaq_std::ValT;

use super::Native;
use crate::query::jq::value::{Outcome, Value};

const LENIENT_BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::RequireNone)
        .with_decode_allow_trailing_bits(true),
);

pub fn natives() -> Vec<Native> {
    vec![
        native!("@csv", |input| row(&input, "csv", ",", |text| format!("\"{}\"", text.replace('"', "\"\"")))),
        native!("@tsv", |input| row(&input, "tsv", "\t", |text| {
            text.replace('\\', r"\\").replace('\t', r"\t").replace('\n', r"\n").replace('\r', r"\r")
        })),
        native!("@sh", |input| {
            let words = input.as_array().unwrap_or(std::slice::from_ref(&input)).iter().map(shell_word);
            Ok(words.collect::<Outcome<Vec<_>>>()?.join(" ").into())
        }),
        native!("@base64", |input| Ok(match input.as_bytes() {
            Some(bytes) => general_purpose::STANDARD.encode(bytes).into(),
            None => general_purpose::STANDARD.encode(input.to_string()).into(),
        })),
        native!("@base64d", |input| {
            let text = input.clone().into_text();
            let bytes = LENIENT_BASE64.decode(text.split('=').next().unwrap_or_default());
            let bytes = bytes.map_err(|_| input.fails("is not valid base64 data"))?;
            Ok(lossy_text(&bytes).into())
        }),
        native!("@urid", |input| {
            percent_decoded(&input.clone().into_text())
                .ok_or_else(|| input.fails("is not a valid uri encoding"))
        }),
    ]
}

fn row(input: &Value, format: &str, separator: &str, escape: fn(&str) -> String) -> Outcome {
    let cells =
        input.as_array().ok_or_else(|| input.fails(&format!("cannot be {format}-formatted, only array")))?;
    let cells = cells.iter().map(|cell| match cell {
        _ if cell.is_null() || cell.is_nan() => Ok(String::new()),
        Value::Bool(_) | Value::Number(_) => Ok(cell.to_string()),
        Value::String(text) => Ok(escape(text).replace('\0', r"\0")),
        _ => Err(cell.fails("is not valid in a csv row")),
    });
    Ok(cells.collect::<Outcome<Vec<_>>>()?.join(separator).into())
}

fn shell_word(word: &Value) -> Outcome<String> {
    match word {
        Value::Null | Value::Bool(_) | Value::Number(_) => Ok(word.to_string()),
        Value::String(text) => Ok(format!("'{}'", text.as_str().replace('\'', r"'\''").replace('\0', r"\0"))),
        _ => Err(word.fails("can not be escaped for shell")),
    }
}

/// As jq does it: one U+FFFD for as many bytes as the first bad one announces, even at the very end.
fn lossy_text(mut bytes: &[u8]) -> String {
    let mut text = String::new();
    while let Some(chunk) = bytes.utf8_chunks().next() {
        text.push_str(chunk.valid());
        let [first, rest @ ..] = &bytes[chunk.valid().len()..] else { break };
        let announced = if (0xc2..=0xf4).contains(first) { first.leading_ones() as usize - 1 } else { 0 };
        let continuing = |next: &[u8]| next.iter().take_while(|byte| byte.leading_ones() == 1).count();
        bytes = &rest[rest.get(..announced).map_or(rest.len(), continuing)..];
        text.push(char::REPLACEMENT_CHARACTER);
    }
    text
}

fn percent_decoded(text: &str) -> Option<Value> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8().ok()?;
    text.split('%').skip(1).all(is_escape).then(|| decoded.as_ref().into())
}
