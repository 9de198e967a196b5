//! Whether a path stays within `allow` and the base path, however the upstream reads it.
//!
//! Servers differ: some decode before they split, or twice, or take `\` for `/`, or drop `;parameters`, or merge
//! slashes. The path goes out as it came, so it must be allowed in each of those readings.

use http::Method;
use percent_encoding::percent_decode_str;

use super::error::ForwardError;
use crate::common::secret::Fingerprint;
use crate::config::{Allow, ForwardSpec};

pub const ROUTE: &str = "/v1/forward/";
const MAX_DECODINGS: usize = 3;

/// The ways in which a server may read a decoded path as another.
const NORMALIZATIONS: [fn(&str) -> String; 5] =
    [with_plain_separators, without_blanks, up_to_query, without_parameters, merged];

pub fn check(allow: &Allow, method: &Method, path: &str) -> Result<(), ForwardError> {
    let path = if path.is_empty() { "/" } else { path };
    let is_allowed = if has_one_reading(path) {
        allow.permits(method, path)
    } else {
        let readings = readings(path).filter(|readings| !readings.iter().any(|it| has_dot_segment(it)));
        let readings = readings.ok_or_else(|| {
            ForwardError::Forbidden(
                "this path has a dot segment, a line break or a NUL, in some spelling; send it without"
                    .into(),
            )
        })?;
        allow.permits(method, &Allow::decode_segments(path))
            && readings.iter().all(|reading| allow.permits_decoded(method, reading))
    };
    if is_allowed {
        return Ok(());
    }
    Err(ForwardError::Forbidden(format!(
        "the forward's `allow` does not cover {method} of this path, in every way that a server may read it; \
         add a rule like \"{method} /some/path/**\""
    )))
}

/// Whether `path` could lead above where it starts.
pub fn may_climb(path: &str) -> bool {
    !has_one_reading(path) && readings(path).is_none_or(|all| all.iter().any(|it| has_dot_segment(it)))
}

/// The same for all spellings of one path at an API, through any forward, and at worst for some that differ.
pub fn identity(forward: &ForwardSpec, path: &str) -> Fingerprint {
    let base = forward.request.url.as_ref().map_or("", |url| url.template().source());
    let whole = [base, path].concat();
    let decoded = percent_decode_str(&whole).decode_utf8_lossy();
    let plain = merged(&without_parameters(&with_plain_separators(&decoded)));
    Fingerprint::of([plain.trim_end_matches('/').to_lowercase()])
}

fn has_one_reading(path: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'%' | b';' | b'\\');
    let is_odd_pair = |pair: &[u8]| matches!(pair, b"//" | b"/.");
    path.bytes().all(is_plain) && !path.as_bytes().windows(2).any(is_odd_pair)
}

/// `None` if there is no telling.
fn readings(path: &str) -> Option<Vec<String>> {
    let mut readings = decodings(path)?;
    // Twice, since a server may take them in any order.
    for normalization in NORMALIZATIONS.iter().chain(&NORMALIZATIONS) {
        let further: Vec<_> = readings.iter().map(|reading| normalization(reading)).collect();
        readings.extend(further);
        readings.sort_unstable();
        readings.dedup();
    }
    Some(readings)
}

/// `path` decoded once, and again for as long as that changes it.
fn decodings(path: &str) -> Option<Vec<String>> {
    let mut decodings: Vec<String> = Vec::new();
    loop {
        let last = without_controls(decodings.last().map_or(path, String::as_str));
        let bytes: Vec<_> = percent_decode_str(&last).collect();
        // A line break could end the request's line at a proxy that decodes it.
        let is_harmful = |&byte: &u8| matches!(byte, b'\r' | b'\n') || (byte == 0 && decodings.is_empty());
        if bytes.iter().any(is_harmful) || has_overlong_ascii(&bytes) {
            return None;
        }
        let decoded = String::from_utf8_lossy(&bytes).into_owned();
        match decodings.len() {
            1.. if decoded == last => return Some(decodings),
            MAX_DECODINGS.. => return None,
            _ => decodings.push(decoded),
        }
    }
}

/// A lax UTF-8 decoder reads `C0 AE` as a dot.
fn has_overlong_ascii(bytes: &[u8]) -> bool {
    bytes.windows(2).any(|pair| matches!(pair, [0xc0 | 0xc1, 0x80..0xc0] | [0xe0 | 0xf0, 0x80 | 0x81]))
}

/// Some servers take these for dots and slashes: IIS's `%u` escapes, and what Unicode normalisation makes ASCII.
fn with_plain_separators(path: &str) -> String {
    let escapes = [("%u002e", "."), ("%u002f", "/"), ("%u005c", "/")];
    let path = escapes.iter().fold(path.to_owned(), |path, (escape, plain)| {
        path.replace(escape, plain).replace(&escape.to_uppercase().replace('U', "u"), plain)
    });
    path.replace(['\\', '\u{ff0f}', '\u{ff3c}', '\u{fe68}', '\u{2215}'], "/")
        .replace(['\u{ff0e}', '\u{2024}', '\u{fe52}'], ".")
        .replace(['\u{2025}', '\u{fe30}'], "..")
}

/// URL parsers skip some of them.
fn without_controls(path: &str) -> String {
    path.replace(|character: char| character.is_ascii_control(), "")
}

/// To a server that trims names, a blank one is none.
fn without_blanks(path: &str) -> String {
    let path = without_controls(path);
    path.split('/').map(|it| if it.trim().is_empty() { "" } else { it }).collect::<Vec<_>>().join("/")
}

/// To C, a NUL ends it too.
fn up_to_query(path: &str) -> String {
    path.split(['?', '#', '\0']).next().unwrap_or(path).into()
}

fn without_parameters(path: &str) -> String {
    path.split('/').map(|segment| segment.split(';').next().unwrap_or(segment)).collect::<Vec<_>>().join("/")
}

fn merged(path: &str) -> String {
    let mut characters: Vec<_> = path.chars().collect();
    characters.dedup_by(|next, last| (*last, *next) == ('/', '/'));
    characters.into_iter().collect()
}

/// Windows drops the spaces at the end of a name.
fn has_dot_segment(path: &str) -> bool {
    path.split('/').any(|segment| matches!(segment.trim(), "." | ".."))
}
