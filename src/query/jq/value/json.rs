//! Values from and to JSON text.

use std::fmt;
use std::io::{self, Write};

use hifijson::str::LexAlloc;
use hifijson::token::Lex;
use hifijson::{Expect, SliceLexer, Write as _};

use super::{Number, Object, Value};

/// jq's own limit.
const MAX_DEPTH: usize = 10_000;

/// How to write a decimal that no arithmetic has touched.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    /// As it came: `1e3`.
    Original,
    /// As jq's `tojson` does: `1E+3`.
    Jq,
}

impl Value {
    /// Reads one JSON value, in which a number may be anything that `tonumber` reads.
    pub fn parse(json: &[u8]) -> Result<Self, hifijson::Error> {
        SliceLexer::new(json).exactly_one(Lex::ws_peek, |first, lexer| read(first, lexer, 0))
    }

    pub fn write(&self, out: &mut impl Write, spelling: Spelling) -> io::Result<()> {
        match self {
            Self::Null => out.write_all(b"null"),
            Self::Bool(truth) => write!(out, "{truth}"),
            Self::Number(Number::Literal(text)) if spelling == Spelling::Original => {
                out.write_all(text.as_bytes())
            }
            Self::Number(number) => write!(out, "{number}"),
            Self::String(text) => write_string(out, text),
            Self::Bytes(bytes) => write_string(out, &String::from_utf8_lossy(bytes)),
            Self::Failure(failure) => out.write_all(failure.message().as_bytes()),
            Self::Array(items) => {
                out.write_all(b"[")?;
                for (at, item) in items.iter().enumerate() {
                    write_comma(out, at)?;
                    item.write(out, spelling)?;
                }
                out.write_all(b"]")
            }
            Self::Object(fields) => {
                out.write_all(b"{")?;
                for (at, (name, value)) in fields.iter().enumerate() {
                    write_comma(out, at)?;
                    write_string(out, name)?;
                    out.write_all(b":")?;
                    value.write(out, spelling)?;
                }
                out.write_all(b"}")
            }
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut json = Vec::new();
        self.write(&mut json, Spelling::Jq).map_err(|_| fmt::Error)?;
        out.write_str(&String::from_utf8_lossy(&json))
    }
}

fn read(first: u8, lexer: &mut SliceLexer<'_>, depth: usize) -> Result<Value, hifijson::Error> {
    match first {
        b'[' | b'{' if depth == MAX_DEPTH => Err(hifijson::Error::Depth),
        b'"' => Ok(Value::String(lexer.discarded().str_string()?.into())),
        b'[' => {
            let mut items = Vec::new();
            lexer.discarded().seq(b']', Lex::ws_peek, |first, lexer| {
                read(first, lexer, depth + 1).map(|item| items.push(item))
            })?;
            Ok(items.into())
        }
        b'{' => {
            let mut fields = Object::default();
            lexer.discarded().seq(b'}', Lex::ws_peek, |_, lexer| {
                lexer.expect(Lex::ws_peek, b'"').ok_or(Expect::String)?;
                let name = lexer.str_string()?.into();
                lexer.expect(Lex::ws_peek, b':').ok_or(Expect::Colon)?;
                let first = lexer.ws_peek().ok_or(Expect::Value)?;
                read(first, lexer, depth + 1).map(|value| drop(fields.insert(name, value)))
            })?;
            Ok(fields.into())
        }
        _ => read_word(lexer).ok_or(Expect::Value.into()),
    }
}

fn read_word(lexer: &mut SliceLexer<'_>) -> Option<Value> {
    let mut word: &[u8] = &[];
    lexer.write_until(&mut word, |byte| matches!(byte, b',' | b']' | b'}' | ..=b' '));
    match word {
        b"null" => Some(Value::Null),
        b"true" => Some(true.into()),
        b"false" => Some(false.into()),
        number => Number::parse(str::from_utf8(number).ok()?).map(Value::Number),
    }
}

fn write_comma(out: &mut impl Write, position: usize) -> io::Result<()> {
    if position == 0 { Ok(()) } else { out.write_all(b",") }
}

fn write_string(out: &mut impl Write, text: &str) -> io::Result<()> {
    let mut rest = text.as_bytes();
    out.write_all(b"\"")?;
    while let Some(at) = rest.iter().position(|byte| matches!(byte, b'"' | b'\\' | ..0x20 | 0x7f)) {
        out.write_all(&rest[..at])?;
        match rest[at] {
            b'"' => out.write_all(b"\\\""),
            b'\\' => out.write_all(b"\\\\"),
            b'\n' => out.write_all(b"\\n"),
            b'\r' => out.write_all(b"\\r"),
            b'\t' => out.write_all(b"\\t"),
            0x08 => out.write_all(b"\\b"),
            0x0c => out.write_all(b"\\f"),
            control => write!(out, "\\u{control:04x}"),
        }?;
        rest = &rest[at + 1..];
    }
    out.write_all(rest)?;
    out.write_all(b"\"")
}
