//! Finds and changes the form of elements in decoded XML: a list or a single one, with fields or plain text.

use crate::common::content::Content;
use crate::json::{Printer, Quoted, Scanner};
use crate::query::Document;

/// The forms in which the elements of one name come in a document.
#[derive(Default)]
pub struct Forms {
    /// The length of the longest list of them.
    pub repeats: usize,
    pub has_single: bool,
    pub has_single_with_fields: bool,
    pub has_text_beside_fields: bool,
}

/// Gives an element's JSON in another form, or `None` to leave it. It is told whether the element is the root.
pub type Reshape<'a> = &'a dyn Fn(&[u8], bool) -> Option<Vec<u8>>;

/// The root is never one of several, and an empty element has nothing to miss.
fn is_single(element: &[u8], is_root: bool) -> bool {
    !is_root && !element.starts_with(b"[") && element != b"null"
}

/// `None` unless `list` is an array.
pub fn nth_or_last(list: &[u8], nth: usize) -> Option<&[u8]> {
    let mut items = Vec::new();
    Scanner::new(list)?.each_item(|scanner| {
        let item = scanner.value()?;
        items.extend((items.len() <= nth).then_some(item));
        Some(())
    })?;
    items.pop()
}

/// `None` unless `element` is an object with `#text`.
pub fn text_of(element: &[u8]) -> Option<&[u8]> {
    let mut text = None;
    Scanner::new(element)?.each_field(|scanner, name| {
        let value = scanner.value()?;
        text = text.or(name.is("#text").then_some(value));
        Some(())
    })?;
    text
}

impl Forms {
    pub fn of(document: &Document, name: &str) -> Self {
        let mut forms = Self::default();
        if let Some(mut scanner) = Scanner::new(document.json()) {
            forms.search(&mut scanner, name, true);
        }
        forms
    }

    fn search(&mut self, scanner: &mut Scanner<'_>, wanted: &str, is_document: bool) -> Option<()> {
        match scanner.peek()? {
            b'[' => scanner.each_item(|scanner| self.search(scanner, wanted, false)),
            b'{' => scanner.each_field(|scanner, name| {
                if name.is(wanted) {
                    self.add(scanner.clone().value()?, is_document);
                }
                self.search(scanner, wanted, false)
            }),
            _ => scanner.skip_value(),
        }
    }

    fn add(&mut self, element: &[u8], is_root: bool) {
        let mut items = 0;
        if let Some(mut list) = Scanner::new(element) {
            list.each_item(|scanner| scanner.skip_value().map(|()| items += 1));
        }
        self.repeats = self.repeats.max(items);
        self.has_single |= is_single(element, is_root);
        self.has_single_with_fields |= is_single(element, is_root) && element.starts_with(b"{");
        self.has_text_beside_fields |= text_of(element).is_some();
    }
}

/// The document as it would be with `names` in `xml_lists`.
pub fn with_lists(document: &Document, names: &[&str]) -> Document {
    reshaped(document, names, &|element, is_root| {
        is_single(element, is_root).then(|| [b"[", element, b"]"].concat())
    })
}

pub fn reshaped(document: &Document, names: &[&str], reshape: Reshape<'_>) -> Document {
    let json = document.json();
    let mut copy = Reshaper { names, reshape, printer: Printer::default() };
    copy.printer.json.reserve(json.len() + json.len() / 2);
    // The decoder wrote this JSON, so scanning it cannot fail.
    if let Some(mut scanner) = Scanner::new(json) {
        copy.value(&mut scanner, true);
    }
    Document::new(&Content::compact_json(copy.printer.json.into()))
}

/// Copies a document, and reshapes the elements with one of `names`, innermost first.
struct Reshaper<'a> {
    names: &'a [&'a str],
    reshape: Reshape<'a>,
    printer: Printer,
}

impl Reshaper<'_> {
    fn value(&mut self, scanner: &mut Scanner<'_>, is_document: bool) -> Option<()> {
        match scanner.peek()? {
            b'[' => {
                self.printer.json.push(b'[');
                scanner
                    .each_item(|scanner| self.value(scanner, false).map(|()| self.printer.json.push(b',')))?;
                self.printer.close(b']');
            }
            b'{' => {
                self.printer.json.push(b'{');
                scanner.each_field(|scanner, name| self.field(scanner, name, is_document))?;
                self.printer.close(b'}');
            }
            _ => self.printer.json.extend_from_slice(scanner.value()?),
        }
        Some(())
    }

    fn field(&mut self, scanner: &mut Scanner<'_>, name: Quoted<'_>, is_root: bool) -> Option<()> {
        self.printer.json.extend_from_slice(name.literal);
        self.printer.json.push(b':');
        let start = self.printer.json.len();
        self.value(scanner, false)?;
        let json = &mut self.printer.json;
        if self.names.iter().any(|wanted| name.is(wanted))
            && let Some(other) = (self.reshape)(&json[start..], is_root)
        {
            json.truncate(start);
            json.extend_from_slice(&other);
        }
        json.push(b',');
        Some(())
    }
}
