//! `application/x-www-form-urlencoded` as an object of strings.

use encoding_rs::{Encoding, UTF_8};
use percent_encoding::percent_decode;
use serde_json::{Map, Value};

use super::xml::add_field;
use super::{Unreadable, looks_like_html};

pub fn form(text: &str) -> Result<Value, Unreadable> {
    in_charset(text, None)
}

/// `charset` is that of the bytes behind `%E9` and the like.
pub fn in_charset(text: &str, charset: Option<&'static Encoding>) -> Result<Value, Unreadable> {
    if looks_like_html(text) || !(text.contains('=') || text.trim().is_empty()) {
        return Err(Unreadable::because("it is not form-encoded"));
    }
    let charset = charset.unwrap_or(UTF_8).output_encoding();
    let unescape = |part: &str| {
        let part = part.replace('+', " ");
        let bytes: Vec<_> = percent_decode(&charset.encode(&part).0).collect();
        charset.decode_without_bom_handling(&bytes).0.into_owned()
    };
    let mut fields = Map::new();
    for pair in text.trim().split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        add_field(&mut fields, &unescape(name), unescape(value).into(), false);
    }
    Ok(fields.into())
}
