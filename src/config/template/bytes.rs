//! Bytes inside a template.
//!
//! Jinja joins with `~` by turning both sides into text, which would mangle real bytes without an error. So
//! bytes travel as a string, with a private-use character for each byte above 127. `~`, `+`, `join` and
//! slices then all work, and the filters that take bytes turn the string back.

/// Byte `n` is the character `n` above this one.
const BASE: u32 = 0x10_fe00;

pub fn as_text(bytes: &[u8]) -> String {
    let stand_in = |byte: u8| char::from_u32(BASE + u32::from(byte)).filter(|_| !byte.is_ascii());
    bytes.iter().map(|&byte| stand_in(byte).unwrap_or(byte.into())).collect()
}

pub fn of(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for character in text.chars() {
        match raw_byte(character) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

/// Ordinary text where the bytes are UTF-8 that cannot be mistaken for stand-ins.
pub fn as_readable_text(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes) {
        Ok(text) if !has_raw(text) => text.into(),
        _ => as_text(bytes),
    }
}

pub fn has_raw(text: &str) -> bool {
    !text.is_ascii() && text.chars().any(|character| raw_byte(character).is_some())
}

fn raw_byte(character: char) -> Option<u8> {
    u8::try_from(u32::from(character).checked_sub(BASE)?).ok().filter(|byte| !byte.is_ascii())
}
