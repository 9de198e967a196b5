//! Whether a body is whole, when its length was never stated and the connection did not end cleanly.

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{HeaderMap, Version};
use quick_xml::events::Event;
use serde::de::IgnoredAny;
use url::Url;

use super::compression::{Coding, codings};
use super::transport::origin;
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::offload_if_large;
use crate::config::Format;

/// Whether the end of the connection is all that marks the end of the body.
pub fn ends_with_connection(version: Version, headers: &HeaderMap) -> bool {
    let has_chunks = transfer_codings(headers).next_back().is_some_and(is_chunked);
    version <= Version::HTTP_11 && !headers.contains_key(CONTENT_LENGTH) && !has_chunks
}

/// hyper takes chunks apart only where that is the last coding, and would hand over their framing as the body.
pub fn has_hidden_chunks(headers: &HeaderMap) -> bool {
    let mut codings = transfer_codings(headers);
    codings.next_back().is_some_and(|last| !is_chunked(last)) && codings.any(is_chunked)
}

fn transfer_codings(headers: &HeaderMap) -> impl DoubleEndedIterator<Item = &[u8]> {
    headers
        .get_all(TRANSFER_ENCODING)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
}

fn is_chunked(coding: &[u8]) -> bool {
    coding.trim_ascii().eq_ignore_ascii_case(b"chunked")
}

pub async fn only_if_whole(
    body: Vec<u8>,
    headers: &HeaderMap,
    format: Format,
    url: &Url,
) -> Result<Vec<u8>, Failure> {
    // gzip ends with a checksum, which unpacking has verified.
    if !body.is_empty() && matches!(codings(headers).first(), Some(Coding::Gzip)) {
        return Ok(body);
    }
    let label =
        headers.get(CONTENT_TYPE).and_then(|label| label.to_str().ok()).unwrap_or("").to_ascii_lowercase();
    let is_records = matches!(format, Format::Csv | Format::Ndjson);
    offload_if_large(body.len(), move || (!is_records && shows_its_end(&body, &label)).then_some(body)).await.ok_or_else(|| {
        FailureKind::Network.because(format!(
            "the reply from {} may be cut short: it states no length, the server hung up without a clean close \
             (TLS close_notify), and the body is not a whole JSON, XML or HTML document; ask for one of those, or \
             have the server send Content-Length",
            origin(url)
        ))
    })
}

/// A number, plain text or a list of records could go on, however complete it looks.
fn shows_its_end(body: &[u8], label: &str) -> bool {
    let text = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    let is_records = ["ndjson", "jsonl", "json-seq", "csv", "stream"].iter().any(|kind| label.contains(kind))
        && !label.contains("octet-stream");
    match text.first() {
        _ if is_records => false,
        Some(b'{' | b'[') => serde_json::from_slice::<IgnoredAny>(text).is_ok(),
        Some(b'"') => label.contains("json") && serde_json::from_slice::<IgnoredAny>(text).is_ok(),
        Some(b'<') if text.starts_with(b"<?xml") || label.contains("xml") => closes_its_root(text),
        _ => text.last_chunk::<7>().is_some_and(|end| end.eq_ignore_ascii_case(b"</html>")),
    }
}

fn closes_its_root(xml: &[u8]) -> bool {
    // The markup is ASCII in any encoding that gets here, and the text between does not matter.
    let xml = String::from_utf8_lossy(xml);
    let (mut reader, mut depth) = (quick_xml::Reader::from_str(&xml), 0_usize);
    reader.config_mut().allow_dangling_amp = true;
    loop {
        match reader.read_event() {
            Ok(Event::Start(_)) => depth += 1,
            Ok(Event::End(_)) if depth > 1 => depth -= 1,
            Ok(Event::End(_)) => return true,
            Ok(Event::Empty(_)) if depth == 0 => return true,
            Ok(Event::Eof) | Err(_) => return false,
            Ok(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::shows_its_end;

    #[test]
    fn a_whole_document_shows_it_and_no_beginning_of_one_does() {
        for (label, body) in [
            ("", r#"{"a":[1,{"b":"}"}]}"#),
            ("text/plain", "[[1],[2]]"),
            ("application/json", r#""a \" b""#),
            ("text/xml", "<a><a>1 & 2</a><b/></a>"),
            ("", "<?xml version='1.0'?><a/>"),
            ("text/html", "<html><p>a</p><br></HTML>"),
        ] {
            assert!(shows_its_end(body.as_bytes(), label), "{body}");
            assert!((0..body.len()).all(|cut| !shows_its_end(&body.as_bytes()[..cut], label)), "{body}");
        }
    }

    #[test]
    fn what_could_go_on_does_not() {
        for (label, body) in
            [("application/json", "21"), ("", "on"), ("application/x-ndjson", "{}\n"), ("", "<p>a</p>")]
        {
            assert!(!shows_its_end(body.as_bytes(), label), "{body}");
        }
    }
}
