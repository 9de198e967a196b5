//! XML as JSON: attributes are `@name`, text beside them is `#text`, and a repeated element is an array.

mod entities;
mod feed;
mod lists;
#[cfg(test)]
mod tests;

use encoding_rs::Encoding;
use entities::Entities;
pub use lists::check as check_lists;
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};
use serde_json::{Map, Value};

use super::{Notes, Unreadable};
use crate::json::MAX_DEPTH;

/// Each element can become an array and an object.
const MAX_ELEMENT_DEPTH: usize = MAX_DEPTH / 2 - 1;

/// A document that is being read.
struct Document<'a> {
    /// Elements that are arrays even when they come once.
    lists: &'a [String],
    entities: &'a mut Entities,
    current: Element,
    parents: Vec<Element>,
    /// The text since the last markup. quick-xml splits it at each `&`, and a feed's references need it whole.
    escaped_text: String,
    /// The first element that has both text and children.
    mixed: Option<String>,
}

/// A document that has been read.
struct Tree {
    json: Value,
    mixed: Option<String>,
}

#[derive(Default)]
struct Element {
    name: String,
    fields: Map<String, Value>,
    children: usize,
    text: String,
}

pub fn to_json(text: &str, lists: &[String], notes: &mut Notes) -> Result<Value, Unreadable> {
    let feed_root = feed::root(text);
    let mut entities = Entities::new(feed_root.is_some());
    let (tree, is_mended) = match (Document::read(text, lists, &mut entities), feed_root) {
        (Err(_), Some(root)) => (Document::read(&feed::mend(&text[root..])?, lists, &mut entities)?, true),
        (tree, _) => (tree?, entities.met_bare_ampersand),
    };
    if is_mended {
        notes.push("the feed is not well-formed XML, and was read as feed readers read it".into());
    }
    if let Some(name) = tree.mixed {
        notes.push(format!("<{name:.40}> has elements inside its text, and its `#text` lacks their words"));
    }
    Ok(tree.json)
}

pub fn is_feed(text: &str) -> bool {
    feed::root(text).is_some()
}

impl<'a> Document<'a> {
    fn read(text: &str, lists: &'a [String], entities: &'a mut Entities) -> Result<Tree, Unreadable> {
        let mut reader = Reader::from_str(text.trim_start());
        reader.config_mut().expand_empty_elements = true;
        reader.config_mut().allow_dangling_amp = true;
        let (current, parents, escaped_text, mixed) = Default::default();
        let mut document = Self { lists, entities, current, parents, escaped_text, mixed };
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
        let mut element = Element { name: tag.name().0.into(), ..Element::default() };
        // The reader's own check for repeated names takes quadratic time.
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.map_err(not_xml)?;
            let on_one_line = attribute.value.replace("\r\n", " ").replace(['\t', '\r', '\n'], " ");
            let mut value = String::new();
            self.entities.unescape(&on_one_line, &mut value)?;
            element.fields.insert(format!("@{}", attribute.key.0), value.into());
        }
        self.parents.push(std::mem::replace(&mut self.current, element));
        Ok(())
    }

    fn close(&mut self) {
        let parent = self.parents.pop().unwrap_or_default();
        let Element { name, mut fields, text, children } = std::mem::replace(&mut self.current, parent);
        let text = Some(text.trim()).filter(|text| !text.is_empty());
        if text.is_some() && children > 0 {
            self.mixed.get_or_insert_with(|| name.clone());
        }
        let value = if fields.is_empty() {
            text.into()
        } else {
            fields.extend(text.map(|text| ("#text".to_owned(), text.into())));
            fields.into()
        };
        // A feed with one post must have the shape of a feed with many.
        let is_post = matches!(
            (self.current.name.as_str(), name.as_str()),
            ("channel" | "rdf:RDF", "item") | ("feed", "entry")
        );
        add_field(&mut self.current.fields, &name, value, is_post || self.lists.contains(&name));
        self.current.children += 1;
    }

    fn finish(self) -> Result<Tree, Unreadable> {
        let top = self.current;
        if !self.parents.is_empty() || top.children != 1 || !top.text.trim().is_empty() {
            return Err(not_xml("it needs exactly one root element, closed"));
        }
        if top.fields.keys().any(|root| root.eq_ignore_ascii_case("html")) {
            return Err(Unreadable::html_page());
        }
        Ok(Tree { json: top.fields.into(), mixed: self.mixed })
    }
}

fn not_xml(cause: impl std::fmt::Display) -> Unreadable {
    Unreadable::because(format!("it is not XML: {cause}"))
}

fn too_deep() -> Unreadable {
    Unreadable::because(format!("its elements are nested past the limit of {MAX_ELEMENT_DEPTH} levels"))
}

/// A name that comes again turns its field into an array. `value` is never one itself.
pub fn add_field(fields: &mut Map<String, Value>, name: &str, value: Value, always_array: bool) {
    match fields.get_mut(name) {
        Some(Value::Array(items)) => items.push(value),
        Some(first) => *first = vec![first.take(), value].into(),
        None => drop(fields.insert(name.into(), if always_array { vec![value].into() } else { value })),
    }
}

/// The `encoding` of an XML declaration.
pub fn declared_encoding(body: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(body.get(..body.len().min(128))?);
    let declaration = head.trim_start().strip_prefix("<?xml")?.split("?>").next()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    Encoding::for_label(label.as_bytes()).map(Encoding::output_encoding)
}
