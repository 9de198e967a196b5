//! What a `Content-Type` says about a body.

use encoding_rs::Encoding;
use http::HeaderValue;
use mime::Mime;

use crate::config::Format;

pub struct ContentType {
    header: Option<HeaderValue>,
    mime: Option<Mime>,
}

impl ContentType {
    pub fn new(header: Option<&HeaderValue>) -> Self {
        let mime = header.and_then(|header| header.to_str().ok()).and_then(|text| {
            let without_parameters = || text.split([';', ',']).next().unwrap_or("").trim().parse();
            text.parse().or_else(|_| without_parameters()).ok()
        });
        Self { header: header.cloned(), mime }
    }

    pub fn as_sent(&self) -> Option<Box<str>> {
        self.header.as_ref()?.to_str().ok().map(Into::into)
    }

    /// `Auto` if the header is missing, or too vague to settle the format.
    pub fn format(&self) -> Format {
        let Some(mime) = &self.mime else { return Format::Auto };
        let syntax = mime.suffix().unwrap_or(mime.subtype());
        match (mime.type_().as_str(), syntax.as_str()) {
            ("image" | "audio" | "video" | "font", _) => Format::Bytes,
            (_, "json") => Format::Json,
            (_, "xml") if mime.subtype() != "xhtml" => Format::Xml,
            (_, "x-www-form-urlencoded") => Format::Form,
            _ => Format::Auto,
        }
    }

    pub fn charset(&self) -> Option<&'static Encoding> {
        Encoding::for_label(self.mime.as_ref()?.get_param(mime::CHARSET)?.as_str().as_bytes())
    }

    pub fn is_text(&self) -> bool {
        self.mime.as_ref().is_some_and(|mime| mime.type_() == mime::TEXT)
    }

    pub fn is_html(&self) -> bool {
        self.has_subtype(&["html", "xhtml"])
    }

    pub fn is_csv(&self) -> bool {
        self.has_subtype(&["csv", "tab-separated-values"])
    }

    pub fn is_opaque(&self) -> bool {
        self.has_subtype(&["octet-stream", "pdf", "zip", "x-protobuf", "wasm"])
    }

    fn has_subtype(&self, subtypes: &[&str]) -> bool {
        self.mime.as_ref().is_some_and(|mime| subtypes.contains(&mime.subtype().as_str()))
    }
}
