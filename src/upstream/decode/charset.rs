//! A reply's bytes to text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::content_type::ContentType;
use super::{Notes, Unreadable, meta, xml};
use crate::common::text;
use crate::config::Format;
use crate::upstream::http::compression::Coding;

/// A byte-order mark counts first, then `chosen`, then `Content-Type`, and then what the body says of itself.
pub fn decode<'a>(
    body: &'a [u8],
    format: Format,
    content_type: &ContentType,
    chosen: Option<&'static Encoding>,
    notes: &mut Notes,
) -> Result<Cow<'a, str>, Unreadable> {
    let declared = chosen
        .or_else(|| labelled_charset(body, content_type, notes))
        .or_else(|| page_charset(body, format, content_type))
        .or_else(|| xml::declared_encoding(body));
    let tried = match text::decode(body, declared) {
        Ok(text) => {
            let is_misread = chosen.is_none() && text.len() > body.len() && is_plainly_utf8(body);
            if let Some(declared) = declared.filter(|declared| is_misread && declared.is_single_byte()) {
                let name = declared.name();
                notes.push(format!(
                    "the reply says it is {name} but looks like UTF-8; if so, set charset = \"utf-8\""
                ));
            }
            return Ok(text);
        }
        Err(tried) => tried,
    };
    let mended = match format {
        _ if tried != UTF_8.name() => None,
        Format::Html => page_with_stray_bytes(body, notes),
        Format::Xml => feed_in_another_charset(body, notes),
        Format::Auto if content_type.is_text() => feed_in_another_charset(body, notes),
        _ => None,
    };
    mended.map(Cow::Owned).ok_or_else(|| explain(body, tried))
}

/// To some servers, "UTF-16" and "Unicode" mean any text. In real UTF-16, each space, digit and Latin letter has a
/// zero byte, and most other alphabets show as control characters or invalid UTF-8.
fn labelled_charset(body: &[u8], content_type: &ContentType, notes: &mut Notes) -> Option<&'static Encoding> {
    let charset = content_type.charset()?;
    let is_plain =
        |text: &str| !text.is_empty() && text.chars().all(|c| !c.is_control() || "\t\r\n".contains(c));
    if ![UTF_16LE, UTF_16BE].contains(&charset) || !str::from_utf8(body).is_ok_and(is_plain) {
        return Some(charset);
    }
    notes
        .push(format!("the reply says it is {} but was read as UTF-8; `charset` settles it", charset.name()));
    Some(UTF_8)
}

fn page_charset(body: &[u8], format: Format, content_type: &ContentType) -> Option<&'static Encoding> {
    let is_page = match format {
        Format::Html => true,
        // A page that is valid UTF-8 is read as UTF-8, since converting a page often leaves its old `<meta>` behind.
        Format::Auto | Format::Text => {
            (content_type.is_html() || body.trim_ascii_start().starts_with(b"<")) && !is_plainly_utf8(body)
        }
        _ => false,
    };
    is_page.then(|| meta::charset(body))?
}

/// Text in another charset is hardly ever valid UTF-8 by chance, unless it is ASCII.
fn is_plainly_utf8(body: &[u8]) -> bool {
    !body.is_ascii() && str::from_utf8(body).is_ok()
}

/// A page that is UTF-8 but for a few bytes, such as a teaser cut in the middle of a letter.
fn page_with_stray_bytes(body: &[u8], notes: &mut Notes) -> Option<String> {
    let (mut whole, mut broken) = (0, 0);
    for chunk in body.utf8_chunks() {
        whole += chunk.valid().chars().filter(|letter| !letter.is_ascii()).count();
        broken += usize::from(!chunk.invalid().is_empty());
    }
    (whole > broken).then(|| {
        notes.push("the page has bytes that are not UTF-8, which were read as U+FFFD".into());
        UTF_8.decode_with_bom_removal(body).0.into_owned()
    })
}

/// Feed readers try the XML declaration when `Content-Type` is wrong, and then windows-1252.
fn feed_in_another_charset(body: &[u8], notes: &mut Notes) -> Option<String> {
    if !xml::is_feed(&String::from_utf8_lossy(body)) {
        return None;
    }
    let by_declaration = xml::declared_encoding(body)
        .and_then(|declared| Some((declared, text::decode(body, Some(declared)).ok()?.into_owned())));
    let (charset, text) = by_declaration.unwrap_or_else(|| (WINDOWS_1252, utf8_or_windows_1252(body)));
    notes.push(format!(
        "the feed is not valid UTF-8, and was read as {}; if it is not, set `charset`",
        charset.name()
    ));
    Some(text)
}

/// A feed is pasted together from many sources, so it may hold both.
fn utf8_or_windows_1252(body: &[u8]) -> String {
    let mut text = String::with_capacity(body.len());
    for chunk in body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).utf8_chunks() {
        text += chunk.valid();
        text += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
    }
    text
}

fn explain(body: &[u8], tried: &str) -> Unreadable {
    if Coding::of_file(body).is_some() {
        Unreadable::new(
            "it is a gzip or zstd file",
            "set `format` to what is inside, and it will be unpacked",
        )
    } else if body.starts_with(b"PK\x03\x04") {
        Unreadable::new("it is a zip archive or a workbook", "ask for plain text, or set format = \"bytes\"")
    } else {
        Unreadable::new(
            format!("it is not valid {tried}"),
            "name the charset that it is in, like charset = \"windows-1252\"",
        )
    }
}
