//! A reply's bytes to [`Content`], whatever they are labelled.

mod charset;
mod content_type;
mod csv;
mod form;
mod json;
mod memory;
mod meta;
mod xml;

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};

use self::csv::ColumnHash;
use content_type::ContentType;
pub use form::form;
pub use memory::peak_memory;
pub use xml::check_lists as check_xml_lists;

use crate::common::content::{Content, JsonError, Media};
use crate::common::failure::{Failure, FailureKind};
use crate::config::{EntrySpec, Format, FormatOptions};
use crate::query::{Document, JsonPath};

/// What a reply turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    Empty,
    Json,
    /// Holds the hash of the first named column. A later reply without that column is taken for another table.
    Csv(ColumnHash),
    Form,
    Xml,
    Text,
    Html,
    Bytes,
}

pub struct Decoded {
    /// The body as text, if there is a `fault`.
    pub content: Content,
    pub shape: Shape,
    /// Why decoding failed. It is reported only if the status is accepted, since a bad status explains more.
    pub fault: Option<Failure>,
    /// The named columns, if the reply is CSV.
    columns: Vec<ColumnHash>,
}

/// Why a body is not in the format that it should be in.
#[derive(Debug, PartialEq)]
pub struct Unreadable {
    cause: String,
    remedy: String,
}

/// For the status: what had to be mended or guessed.
type Notes = Vec<String>;

struct Decoder {
    format: Format,
    options: Arc<FormatOptions>,
    content_type: ContentType,
    max_body: u64,
    notes: Notes,
    columns: Vec<ColumnHash>,
}

impl Shape {
    pub fn has_fields(self) -> bool {
        matches!(self, Self::Json | Self::Csv(_) | Self::Form | Self::Xml)
    }

    /// Refuses an XML reply in which `paths` find nothing because it is an error, or another document.
    pub fn check_is_no_error(self, paths: &[&JsonPath], document: &Document) -> Result<(), String> {
        if self == Self::Xml { xml::check_is_no_error(paths, document) } else { Ok(()) }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Empty => "nothing",
            Self::Json => "JSON",
            Self::Csv(_) => "CSV",
            Self::Form => "a form",
            Self::Xml => "XML",
            Self::Text => "text",
            Self::Html => "an HTML page",
            Self::Bytes => "binary data",
        }
    }
}

impl Decoded {
    pub(super) fn new(shape: Shape, content: Content) -> Self {
        Self { content, shape, fault: None, columns: Vec::new() }
    }

    /// Whether this is CSV, and not the table that `before` was.
    pub fn is_another_table(&self, before: Shape) -> bool {
        matches!((before, self.shape), (Shape::Csv(first), Shape::Csv(_)) if !self.columns.contains(&first))
    }

    pub(super) fn failed(text: String, fault: Failure) -> Self {
        let shape = if looks_like_html(&text) { Shape::Html } else { Shape::Text };
        Self { fault: Some(fault), ..Self::new(shape, Content::text(text)) }
    }
}

impl Unreadable {
    pub(super) fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into() }
    }

    /// For a body that no option would make readable.
    fn because(cause: impl ToString) -> Self {
        Self::new(cause.to_string(), "check the upstream, or set `format`")
    }

    fn html_page() -> Self {
        Self::because("it is an HTML page, perhaps an error or a login")
    }
}

impl From<Unreadable> for Failure {
    fn from(Unreadable { cause, remedy }: Unreadable) -> Self {
        FailureKind::Decode.because(format!("the reply cannot be read: {cause}; {remedy}"))
    }
}

/// The work of decoding a body, which can move to another thread. It also gives what had to be mended or guessed.
pub fn job(
    body: Vec<u8>,
    headers: &HeaderMap,
    format: Format,
    spec: &EntrySpec,
) -> impl FnOnce() -> (Decoded, Notes) + use<> {
    let mut decoder = Decoder {
        format,
        options: spec.processing.format_options.clone().unwrap_or_default(),
        content_type: ContentType::new(headers.get(CONTENT_TYPE)),
        max_body: spec.request.max_body,
        notes: Notes::new(),
        columns: Vec::new(),
    };
    move || (decoder.decode(body.into()), decoder.notes)
}

impl Decoder {
    fn decode(&mut self, body: Bytes) -> Decoded {
        let format = if self.format == Format::Auto { self.content_type.format() } else { self.format };
        if format == Format::Bytes {
            return self.bytes(body);
        }
        let is_text = self.content_type.is_text() || self.options.charset.is_some();
        let text =
            match charset::decode(&body, format, &self.content_type, self.options.charset, &mut self.notes) {
                Ok(text) => text,
                Err(_) if format == Format::Auto && !is_text => return self.bytes(body),
                Err(unreadable) => {
                    return refuse(String::from_utf8_lossy(&body).into(), format, unreadable.into());
                }
            };
        match self.parse(&text, &body, format) {
            Ok((Shape::Text, content))
                if format == Format::Auto
                    && content.media == Media::Text
                    && !is_text
                    && self.content_type.is_opaque() =>
            {
                self.bytes(body)
            }
            Ok((shape, content)) => {
                Decoded { columns: std::mem::take(&mut self.columns), ..Decoded::new(shape, content) }
            }
            Err(fault) => refuse(text.into(), format, fault),
        }
    }

    fn bytes(&self, body: Bytes) -> Decoded {
        Decoded::new(Shape::Bytes, Content { media: Media::Bytes, label: self.content_type.as_sent(), body })
    }

    /// `text` was decoded from `body`.
    fn parse(&mut self, text: &str, body: &Bytes, format: Format) -> Result<(Shape, Content), Failure> {
        let (options, notes) = (&*self.options, &mut self.notes);
        let as_text =
            || Content { media: Media::Text, label: None, body: share_or_copy(text.as_bytes(), body) };
        Ok(match format {
            Format::Json => (Shape::Json, json::document(text, body, notes)?),
            Format::Ndjson => (Shape::Json, json::lines(text, notes)?),
            Format::Csv => {
                let csv::Table { json, columns } = csv::read(text, &options.csv, self.max_body, notes)?;
                self.columns = columns;
                (Shape::Csv(self.columns.first().copied().unwrap_or(ColumnHash::of(""))), json)
            }
            Format::Xml => (Shape::Xml, xml::to_json(text, &options.xml_lists, notes)?),
            Format::Form => (Shape::Form, form::in_charset(text, options.charset)?),
            Format::Html => (Shape::Html, as_text()),
            Format::Text => (Shape::Text, as_text()),
            Format::Auto | Format::Bytes => self.guess(text, body)?,
        })
    }

    /// Detects the format from the body, when `Content-Type` does not settle it.
    fn guess(&mut self, text: &str, body: &Bytes) -> Result<(Shape, Content), Failure> {
        let start = text.trim_start();
        let starts_with = |marks: &[&str]| marks.iter().any(|mark| start.starts_with(mark));
        let is_compound = starts_with(&["{", "["]);
        let json =
            if is_compound { json::value(text, body, &mut self.notes) } else { Content::parse_json(text) };
        match json {
            Ok(json) if is_compound => Ok((Shape::Json, json)),
            // Today's `1.2` may be tomorrow's `1.2.3`, so a bare value does not promise JSON.
            Ok(json) => Ok((Shape::Text, json)),
            Err(error @ JsonError::TooDeep) => Err(Unreadable::because(error).into()),
            Err(_) if looks_like_html(text) => self.parse(text, body, Format::Html),
            Err(_) if starts_with(&["<?xml", "<rss", "<feed"]) => self.parse(text, body, Format::Xml),
            Err(_) if starts_with(&["<"]) && !self.options.xml_lists.is_empty() => {
                self.parse(text, body, Format::Xml)
            }
            Err(_) => {
                if is_compound && json::is_lines(text) {
                    self.notes.push(
                        "the reply is lines of JSON, kept as text; format = \"ndjson\" gives an array".into(),
                    );
                }
                self.parse(text, body, Format::Text)
            }
        }
    }
}

/// Copies `part` only if it does not lie inside `body`.
fn share_or_copy(part: &[u8], body: &Bytes) -> Bytes {
    if body.as_ptr_range().contains(&part.as_ptr()) {
        body.slice_ref(part)
    } else {
        Bytes::copy_from_slice(part)
    }
}

/// If a web page came in place of data, the failure says that, which helps more than the parser's own error.
fn refuse(text: String, format: Format, fault: Failure) -> Decoded {
    let wants_data = !matches!(format, Format::Auto | Format::Html | Format::Text);
    let fault = if wants_data && looks_like_html(&text) { Unreadable::html_page().into() } else { fault };
    Decoded::failed(text, fault)
}

fn looks_like_html(text: &str) -> bool {
    let start = text.trim_start().chars().take(256).collect::<String>().to_ascii_lowercase();
    let first_of = |tags: &[&str]| tags.iter().filter_map(|tag| start.find(tag)).min();
    let page = first_of(&["<!doctype html", "<html", "<head", "<body", "<h1"]);
    // A feed may have HTML in its very first post.
    let feed = first_of(&["<rss", "<feed", "<rdf:rdf"]);
    start.starts_with('<') && page.is_some_and(|page| feed.is_none_or(|feed| page < feed))
}

/// The `format` that would give fields to a reply that was left as text or bytes, if one plainly would.
pub fn better_format(content: &Content, headers: &HeaderMap) -> Option<&'static str> {
    let Content { media, body, .. } = content;
    let text = str::from_utf8(body).ok().filter(|_| *media != Media::Json)?;
    if json::is_lines(text) {
        Some("ndjson")
    } else if ContentType::new(headers.get(CONTENT_TYPE)).is_csv() {
        Some("csv")
    } else {
        xml::is_feed(text).then_some("xml")
    }
}
