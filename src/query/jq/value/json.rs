//! Values as JSON text.

use std::fmt;
use std::io::{self, Write};

use super::{Number, Value};

/// How to write a decimal that no arithmetic has touched.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    /// As it came: `1e3`.
    Original,
    /// As jq's `tojson` does: `1E+3`.
    Jq,
}

impl Value {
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
