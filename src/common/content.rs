//! A value as it travels: already serialised, so that storing and serving it parse nothing.

use std::borrow::Cow;

use base64::Engine;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::json::{self, MAX_DEPTH};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Media {
    /// Compact, and so on one line.
    Json,
    /// UTF-8.
    Text,
    Bytes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Content {
    pub media: Media,
    /// The upstream's `Content-Type`, for bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<Box<str>>,
    #[serde(skip)]
    pub body: Bytes,
}

#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    #[error("it is not JSON: {0}")]
    Syntax(#[from] serde_json::Error),
    #[error("it is nested to the limit of {MAX_DEPTH} levels or more")]
    TooDeep,
}

impl Content {
    pub fn json(value: &Value) -> Self {
        Self::compact_json(value.to_string().into())
    }

    pub fn compact_json(body: Bytes) -> Self {
        Self { media: Media::Json, label: None, body }
    }

    pub fn text(text: String) -> Self {
        Self { media: Media::Text, label: None, body: text.into() }
    }

    /// Checks JSON and drops its white space. No tree is built, so digits and key order stay as they are.
    pub fn parse_json(text: &str) -> Result<Self, JsonError> {
        Ok(Self::compact_json(compacted(text, 0)?.into_owned().into()))
    }

    /// Text as a JSON string, and bytes as one in base64.
    pub fn to_json(&self) -> Bytes {
        match self.media {
            Media::Json => self.body.clone(),
            Media::Text => Value::from(String::from_utf8_lossy(&self.body)).to_string().into(),
            Media::Bytes => {
                format!("\"{}\"", base64::engine::general_purpose::STANDARD.encode(&self.body)).into()
            }
        }
    }

    pub fn tree(&self) -> Result<Value, JsonError> {
        Ok(crate::json::parse_tree(&self.to_json())?)
    }

    /// A JSON string without its quotes; anything else as it is.
    pub fn bare(&self) -> Self {
        is_string(self.media, &self.body)
            .then(|| serde_json::from_slice(&self.body).ok())
            .flatten()
            .map_or_else(|| self.clone(), Self::text)
    }

    /// Whether the two differ at most in the order of their keys.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        let are_json = self.media == Media::Json && other.media == Media::Json;
        self == other || (are_json && json::are_equivalent(&self.body, &other.body))
    }
}

pub fn is_string(media: Media, body: &[u8]) -> bool {
    media == Media::Json && body.starts_with(b"\"")
}

/// [`Content::parse_json`] for a part of a document, which lies inside `depth` arrays or objects.
pub fn compacted(text: &str, depth: usize) -> Result<Cow<'_, [u8]>, JsonError> {
    json::compact(text, depth).map_or_else(|| mend_or_explain(text, depth).map(Cow::Owned), Ok)
}

/// The general path, for what the scanner does not pass.
pub fn mend_or_explain(text: &str, mut depth: usize) -> Result<Vec<u8>, JsonError> {
    serde_json::from_str::<serde::de::IgnoredAny>(text)?;
    let mut compact = Vec::with_capacity(text.len());
    let (mut in_string, mut escaped) = (false, false);
    for byte in text.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b' ' | b'\t' | b'\n' | b'\r' => continue,
            b'[' | b'{' if depth + 1 == MAX_DEPTH => return Err(JsonError::TooDeep),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        compact.push(byte);
    }
    if text.contains("\\ud") || text.contains("\\uD") {
        mend_surrogates(&mut compact);
    }
    Ok(compact)
}

/// Half a surrogate pair, as in a truncated emoji, is valid JSON that no parser's string can hold.
fn mend_surrogates(json: &mut [u8]) {
    let unit = |json: &[u8], at: usize| {
        u16::from_str_radix(str::from_utf8(json.get(at..at + 6)?.strip_prefix(b"\\u")?).ok()?, 16).ok()
    };
    let mut at = 0;
    while let Some(gap) = json.get(at..).and_then(|rest| rest.iter().position(|&byte| byte == b'\\')) {
        at += gap;
        match (unit(json, at), unit(json, at + 6)) {
            (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => at += 6,
            (Some(0xd800..0xe000), _) => json[at..at + 6].copy_from_slice(b"\\ufffd"),
            _ => {}
        }
        at += 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_white_space_outside_strings_is_dropped() {
        let content =
            Content::parse_json("{ \"b \\\" [\" : [ 1.10 , 1E400 ],\r\n\"a\\\\\": \" \" }").unwrap();
        assert_eq!(content.body, r#"{"b \" [":[1.10,1E400],"a\\":" "}"#);
    }

    #[test]
    fn whatever_passes_the_depth_limit_can_become_a_tree() {
        let nested = |depth| Content::parse_json(&("[".repeat(depth) + &"]".repeat(depth)));
        assert!(nested(MAX_DEPTH - 1).unwrap().tree().is_ok());
        assert!(matches!(nested(MAX_DEPTH), Err(JsonError::TooDeep)));
    }

    #[test]
    fn half_a_surrogate_pair_becomes_the_replacement_character() {
        let content = Content::parse_json(r#"["\ud83d","\uD83D\ud83d\uDE00\udc00","\\ud83d"]"#).unwrap();
        assert_eq!(content.tree().unwrap(), serde_json::json!(["\u{fffd}", "\u{fffd}😀\u{fffd}", "\\ud83d"]));
    }

    #[test]
    fn key_order_alone_is_no_difference() {
        let [a, b, c] = [r#"{"a":1,"b":2}"#, r#"{"b":2,"a":1}"#, r#"{"a":2,"b":1}"#]
            .map(|json| Content::parse_json(json).unwrap());
        assert!(a.is_equivalent(&b) && !a.is_equivalent(&c));
    }
}
