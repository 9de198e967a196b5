//! `application/x-www-form-urlencoded` as an object of strings.

use encoding_rs::{Encoding, UTF_8};
use percent_encoding::percent_decode;
use serde_json::Value;

use super::{Unreadable, looks_like_html};
use crate::common::content::Content;
use crate::json::{ObjectWriter, OnRepeat};

pub fn form(text: &str) -> Result<Value, Unreadable> {
    in_charset(text, None)?.tree().map_err(Unreadable::because)
}

/// `charset` is that of the bytes behind `%E9` and the like.
pub fn in_charset(text: &str, charset: Option<&'static Encoding>) -> Result<Content, Unreadable> {
    if looks_like_html(text) || !(text.contains('=') || text.trim().is_empty()) {
        return Err(Unreadable::because("it is not form-encoded"));
    }
    let charset = charset.unwrap_or(UTF_8).output_encoding();
    let unescape = |part: &str| {
        let part = part.replace('+', " ");
        let bytes: Vec<_> = percent_decode(&charset.encode(&part).0).collect();
        charset.decode_without_bom_handling(&bytes).0.into_owned()
    };
    let mut writer = ObjectWriter::with_capacity(2 * text.len());
    let object = writer.begin_object();
    for pair in text.trim().split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        writer.string_field(object, &unescape(name), &unescape(value), OnRepeat::Collect);
    }
    writer.end_object(object);
    Ok(Content::compact_json(writer.into_json().into()))
}
