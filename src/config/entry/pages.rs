//! `pages`: how to get from one page of a list to the next.

use std::sync::Arc;

use super::reader::{Offer, Reader};
use crate::config::fault::{Fault, Parsed};
use crate::config::node::{Data, Node};
use crate::config::section::Section;
use crate::config::template::{JsonTemplate, Reference};
use crate::config::{keys, scalar};
use crate::query::{Jq, JsonPath};

#[derive(PartialEq)]
pub struct Pages {
    /// `None` when the page itself is the array.
    pub items: Option<Arc<JsonPath>>,
    pub next: NextPage,
    /// The query parameter that takes the cursor or the number. Without one, the request has `{{ page }}`.
    pub param: Option<String>,
    pub start: Option<JsonTemplate>,
    pub until: Option<Jq>,
    pub limit: Option<u32>,
    pub rebase: bool,
    pub max: u32,
}

#[derive(PartialEq)]
pub enum NextPage {
    Link,
    Url(Arc<JsonPath>),
    Cursor(Arc<JsonPath>),
    Number,
    Offset,
}

impl Pages {
    /// Whether the first page has a number or a cursor. This is asked before `pages` is read.
    pub(super) fn has_first_page(entry: &Section<'_>) -> bool {
        let pages = entry.field("pages").map(|pages| pages.node.to_json()).unwrap_or_default();
        pages.get("start").is_some() || pages["next"] == "page" || pages["next"] == "offset"
    }

    /// Comes after the rest of the request, which shows whether `{{ page }}` is used.
    pub(super) fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        let pages = entry.table("pages")?.allowing(&[keys::PAGES]);
        pages.require("next", "\"link\"");
        let items = pages.get("items", |node| reader.jsonpath(node));
        let until = pages.get("until", |node| reader.jq(node));
        let [max, limit] = ["max", "limit"].map(|key| pages.get(key, scalar::count));
        let rebase = pages.get("rebase", scalar::flag).unwrap_or(false);
        let param = pages.get("param", scalar::filled_text).map(String::from);
        let next = pages.get("next", |node| NextPage::read(node, param.is_some(), reader))?;
        let start = pages.get("start", |node| next.read_start(node, reader));
        if rebase && !next.is_address() {
            let remedy = "remove it, or set `next` to \"link\" or to the JSONPath of a URL";
            pages.refuse("rebase", "`rebase` does nothing where no link is followed", remedy);
        }
        Some(Self { items, next, param, start, until, limit, rebase, max: max.unwrap_or(100) })
    }
}

impl NextPage {
    fn read(node: &Node, has_param: bool, reader: &Reader<'_>) -> Parsed<Self> {
        let has_place = has_param || reader.has_met(|met| *met == Reference::Page);
        match (scalar::text(node)?, has_place) {
            ("link", false) => Ok(Self::Link),
            ("link", true) if has_param => Err(Fault::new("\"link\" takes no `param`", "remove `param`")),
            ("link", true) => {
                Err(Fault::new("\"link\" gives no `page`", "remove {{ page }} from the request"))
            }
            ("page", true) => Ok(Self::Number),
            ("offset", true) => Ok(Self::Offset),
            (word @ ("page" | "offset"), false) => Err(Fault::new(
                "it needs the name of a query parameter",
                format!("add param = \"{word}\", or put {{{{ page }}}} into the request"),
            )),
            (_, false) => reader.jsonpath(node).map(Self::Url),
            (_, true) => reader.jsonpath(node).map(Self::Cursor),
        }
    }

    fn read_start(&self, node: &Node, reader: &Reader<'_>) -> Parsed<JsonTemplate> {
        if self.is_address() {
            let remedy = "add `param`, or put {{ page }} into the request";
            return Err(Fault::new("the request has no place for it", remedy));
        }
        let may_be_whole = match &node.data {
            Data::Number(number) => number.is_u64(),
            Data::Text(text) => text.contains('{') || text.parse::<u64>().is_ok(),
            _ => false,
        };
        if self.is_counted() && !may_be_whole {
            return Err(Fault::expected("a whole number", node, "0"));
        }
        reader.offering(Offer { page: false, ..reader.offer() }, || reader.json(node))
    }

    pub fn is_address(&self) -> bool {
        matches!(self, Self::Link | Self::Url(_))
    }

    pub fn is_counted(&self) -> bool {
        matches!(self, Self::Number | Self::Offset)
    }
}
