//! JSON text as a tree.
//!
//! serde_json's own parser takes an object with the key `$serde_json::private::Number` for a number, and one
//! with `$serde_json::private::RawValue` for the JSON in its string.

use hifijson::num::LexWrite;
use hifijson::str::LexAlloc;
use hifijson::token::Lex;
use hifijson::{Error, Expect, SliceLexer};
use serde_json::{Map, Value};

use crate::json::MAX_DEPTH;

pub fn parse_tree(json: &[u8]) -> serde_json::Result<Value> {
    let tree = SliceLexer::new(json).exactly_one(Lex::ws_peek, |first, lexer| read(first, lexer, 1));
    tree.map_err(serde::de::Error::custom)
}

/// A number, also when it is sent as a string.
pub fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).filter(|number: &f64| number.is_finite())
}

fn read(first: u8, lexer: &mut SliceLexer<'_>, depth: usize) -> Result<Value, Error> {
    match first {
        b'[' | b'{' if depth == MAX_DEPTH => Err(Error::Depth),
        b'"' => Ok(lexer.discarded().str_string()?.into()),
        b'[' => {
            let mut items = Vec::new();
            lexer.discarded().seq(b']', Lex::ws_peek, |first, lexer| {
                read(first, lexer, depth + 1).map(|item| items.push(item))
            })?;
            Ok(items.into())
        }
        b'{' => {
            let mut fields = Map::new();
            lexer.discarded().seq(b'}', Lex::ws_peek, |_, lexer| {
                lexer.expect(Lex::ws_peek, b'"').ok_or(Expect::String)?;
                let name = lexer.str_string()?.into();
                lexer.expect(Lex::ws_peek, b':').ok_or(Expect::Colon)?;
                let first = lexer.ws_peek().ok_or(Expect::Value)?;
                read(first, lexer, depth + 1).map(|value| drop(fields.insert(name, value)))
            })?;
            Ok(fields.into())
        }
        b'-' | b'0'..=b'9' => {
            let (digits, _) = lexer.num_string().validated()?;
            Ok(Value::Number(digits.parse().map_err(|_| Expect::Value)?))
        }
        _ => Ok(lexer.null_or_bool().ok_or(Expect::Value)?.into()),
    }
}
