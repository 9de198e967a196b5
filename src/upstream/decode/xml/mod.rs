//! XML as JSON: attributes are `@name`, text beside them is `#text`, and a repeated element is an array.

mod element_forms;
mod entities;
mod error_reply;
mod feed;
mod lists;
#[cfg(test)]
mod tests;

use encoding_rs::Encoding;
use entities::Entities;
pub use error_reply::check as check_is_no_error;
pub use lists::check as check_lists;
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::{Notes, Unreadable};
use crate::common::content::Content;
use crate::json::{MAX_DEPTH, ObjectWriter, OnRepeat, OpenObject};

/// Each element can become an array and an object.
const MAX_ELEMENT_DEPTH: usize = MAX_DEPTH / 2 - 1;

/// A document that is being read.
struct Document<'a> {
    /// Elements that are arrays even when they come once.
    lists: &'a [String],
    entities: &'a mut Entities,
    writer: ObjectWriter,
    current: Element,
    parents: Vec<Element>,
    /// The text since the last markup. quick-xml splits it at each `&`, and a feed's references need it whole.
    escaped_text: String,
    /// The first element that has both text and children.
    mixed: Option<String>,
    has_html_root: bool,
}

/// A document that has been read.
struct Converted {
    json: Vec<u8>,
    mixed: Option<String>,
}

#[derive(Default)]
struct Element {
    name: String,
    object: OpenObject,
    children: usize,
    text: String,
}

pub fn to_json(text: &str, lists: &[String], notes: &mut Notes) -> Result<Content, Unreadable> {
    let feed_root = feed::root(text);
    let mut entities = Entities::new(feed_root.is_some());
    let (converted, is_mended) = match (Document::read(text, lists, &mut entities), feed_root) {
        (Err(_), Some(root)) => (Document::read(&feed::mend(&text[root..])?, lists, &mut entities)?, true),
        (converted, _) => (converted?, entities.met_bare_ampersand),
    };
    if is_mended {
        notes.push("the feed is not well-formed XML, and was read as feed readers read it".into());
    }
    if let Some(name) = converted.mixed {
        notes.push(format!("<{name:.40}> has elements inside its text, and its `#text` lacks their words"));
    }
    Ok(Content::compact_json(converted.json.into()))
}

pub fn is_feed(text: &str) -> bool {
    feed::root(text).is_some()
}

impl<'a> Document<'a> {
    fn read(text: &str, lists: &'a [String], entities: &'a mut Entities) -> Result<Converted, Unreadable> {
        let mut reader = Reader::from_str(text.trim_start());
        reader.config_mut().expand_empty_elements = true;
        reader.config_mut().allow_dangling_amp = true;
        let (current, parents, escaped_text, mixed) = Default::default();
        let writer = ObjectWriter::with_capacity(2 * text.len());
        let mut document =
            Self { lists, entities, writer, current, parents, escaped_text, mixed, has_html_root: false };
        loop {
            let event = reader.read_event().map_err(not_xml)?;
            if !matches!(event, Event::Text(_) | Event::GeneralRef(_)) {
                document.end_text()?;
            }
            match event {
                Event::Start(tag) => document.open(&tag)?,
                Event::End(_) => document.close(),
                Event::Text(text) => document.escaped_text += &text.xml10_content(),
                Event::GeneralRef(name) => document.escaped_text.extend(["&", &name.xml10_content(), ";"]),
                Event::CData(text) => document.current.text += &text.xml10_content(),
                Event::DocType(doctype) => document.entities.declare(&doctype.xml10_content()),
                Event::Eof => return document.finish(),
                _ => {}
            }
        }
    }

    fn end_text(&mut self) -> Result<(), Unreadable> {
        self.entities.unescape(&self.escaped_text, &mut self.current.text)?;
        self.escaped_text.clear();
        Ok(())
    }

    fn open(&mut self, tag: &BytesStart<'_>) -> Result<(), Unreadable> {
        if self.parents.len() == MAX_ELEMENT_DEPTH {
            return Err(too_deep());
        }
        let name = tag.name().0;
        self.has_html_root |= self.parents.is_empty() && name.eq_ignore_ascii_case("html");
        // A feed with one post must have the shape of a feed with many.
        let is_post =
            matches!((self.current.name.as_str(), name), ("channel" | "rdf:RDF", "item") | ("feed", "entry"));
        let is_list = is_post || self.lists.iter().any(|list| list == name);
        let on_repeat = if is_list { OnRepeat::AlwaysCollect } else { OnRepeat::Collect };
        self.writer.begin_field(self.current.object, name, on_repeat);
        let element = Element { name: name.into(), object: self.writer.begin_object(), ..Element::default() };
        // The reader's own check for repeated names takes quadratic time.
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.map_err(not_xml)?;
            let on_one_line = attribute.value.replace("\r\n", " ").replace(['\t', '\r', '\n'], " ");
            let mut value = String::new();
            self.entities.unescape(&on_one_line, &mut value)?;
            self.writer.string_field(
                element.object,
                &format!("@{}", attribute.key.0),
                &value,
                OnRepeat::Replace,
            );
        }
        self.parents.push(std::mem::replace(&mut self.current, element));
        Ok(())
    }

    fn close(&mut self) {
        let parent = self.parents.pop().unwrap_or_default();
        let Element { name, object, text, children } = std::mem::replace(&mut self.current, parent);
        let text = Some(text.trim()).filter(|text| !text.is_empty());
        if text.is_some() && children > 0 {
            self.mixed.get_or_insert(name);
        }
        if self.writer.has_fields(object) {
            if let Some(text) = text {
                self.writer.string_field(object, "#text", text, OnRepeat::Replace);
            }
            self.writer.end_object(object);
        } else {
            self.writer.scalar(text);
        }
        self.writer.end_field();
        self.current.children += 1;
    }

    fn finish(mut self) -> Result<Converted, Unreadable> {
        let top = self.current;
        if !self.parents.is_empty() || top.children != 1 || !top.text.trim().is_empty() {
            return Err(not_xml("it needs exactly one root element, closed"));
        }
        if self.has_html_root {
            return Err(Unreadable::html_page());
        }
        self.writer.end_object(top.object);
        Ok(Converted { json: self.writer.into_json(), mixed: self.mixed })
    }
}

fn not_xml(cause: impl std::fmt::Display) -> Unreadable {
    Unreadable::because(format!("it is not XML: {cause}"))
}

fn too_deep() -> Unreadable {
    Unreadable::because(format!("its elements are nested past the limit of {MAX_ELEMENT_DEPTH} levels"))
}

/// The `encoding` of an XML declaration.
pub fn declared_encoding(body: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(body.get(..body.len().min(128))?);
    let declaration = head.trim_start().strip_prefix("<?xml")?.split("?>").next()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    Encoding::for_label(label.as_bytes()).map(Encoding::output_encoding)
}
