//! Bytes as people and servers save them, and quantities as people read them.

use std::borrow::Cow;
use std::time::Duration;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};

/// Leaves alone only what RFC 3986 calls unreserved.
pub const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Decodes by the byte-order mark, else `declared`, else as UTF-8. The error names the encoding tried.
pub fn decode<'a>(
    bytes: &'a [u8],
    declared: Option<&'static Encoding>,
) -> Result<Cow<'a, str>, &'static str> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        // Text that starts with an ASCII character shows unmarked UTF-16 by its zero byte.
        [1..=127, 0, _, 0, ..] | [1..=127, 0] => (UTF_16LE, 0),
        [0, 1..=127, 0, _, ..] | [0, 1..=127] => (UTF_16BE, 0),
        _ => (declared.unwrap_or(UTF_8), 0),
    });
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]).ok_or(encoding.name())
}

/// Each line with its end, which may be LF, CRLF or CR.
pub fn lines(mut text: &str) -> impl Iterator<Item = &str> + Clone {
    std::iter::from_fn(move || {
        let end = match text.bytes().position(|byte| byte == b'\n' || byte == b'\r') {
            Some(at) if text[at..].starts_with("\r\n") => at + 2,
            Some(at) => at + 1,
            None => text.len(),
        };
        let line;
        (line, text) = text.split_at(end);
        Some(line).filter(|line| !line.is_empty())
    })
}

/// Reads a text file, whichever editor saved it.
pub fn read_file(path: &std::path::Path, limit: u64) -> std::io::Result<String> {
    use std::io::{Error, Read};
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(Error::other(format!("it is larger than the limit of {}", size(limit))));
    }
    let text = decode(&bytes, None).map_err(|encoding| {
        let valid = std::str::from_utf8(&bytes).err().map_or(0, |error| error.valid_up_to());
        let line = 1 + bytes[..valid].iter().filter(|&&byte| byte == b'\n').count();
        Error::other(format!("line {line} is not valid {encoding}; save the file as UTF-8"))
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The two largest units: `1h30m`, `45s`, `250ms`.
pub fn duration(duration: Duration) -> String {
    const UNITS: [(u64, &str); 4] = [(86_400, "d"), (3600, "h"), (60, "m"), (1, "s")];
    let seconds = duration.as_secs();
    let Some(largest) = UNITS.iter().position(|(length, _)| seconds >= *length) else {
        return format!("{}ms", duration.as_millis());
    };
    let (length, unit) = UNITS[largest];
    match UNITS.get(largest + 1).map(|(next, name)| (seconds % length / next, name)) {
        Some((rest @ 1.., name)) => format!("{}{unit}{rest}{name}", seconds / length),
        _ => format!("{}{unit}", seconds / length),
    }
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string().replace(".0 ", " ")
}

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = candidates.into_iter().map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name));
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}
