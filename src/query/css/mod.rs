//! CSS selectors over an HTML page, on Servo's parser and matcher.

mod page;

use std::time::{Duration, Instant};

use ego_tree::NodeRef;
use html5ever::tree_builder::QuirksMode;
use scraper::selector::Simple;
use scraper::{ElementRef, Html, Node};
use selectors::matching::{self, MatchingContext, MatchingForInvalidation, MatchingMode, NeedsSelectorFlags};
use selectors::parser::{ParseRelative, SelectorList, SelectorParseErrorKind};
use serde_json::{Map, Value};

use super::QueryFault;
use crate::common::text;

const MAX_SELECTOR_LENGTH: usize = 1024;

#[derive(Debug)]
pub struct Css {
    source: Box<str>,
    selectors: SelectorList<Simple>,
}

#[derive(Debug, thiserror::Error)]
pub enum CssError {
    #[error("`{0}` matches nothing; check it against the page's source, as no script is run")]
    NoMatch(Box<str>),
    #[error("cannot read a page with {0} past the limit of {1}; ask for a smaller page")]
    PastLimit(&'static str, usize),
    #[error("selects more than the `max_body` of {}; narrow it", text::size(*.0))]
    TooLarge(u64),
    #[error("took longer than the `timeout` of {}; simplify it, or ask for a smaller page", text::duration(*.0))]
    TooSlow(Duration),
}

/// Parsing and matching cannot be stopped from outside, so they look at this as they go.
struct Deadline {
    began: Instant,
    allowed: Duration,
}

/// Which parts of CSS are understood.
struct Dialect;

impl Css {
    pub fn parse(source: &str) -> Result<Self, QueryFault> {
        if source.len() > MAX_SELECTOR_LENGTH {
            return Err(QueryFault::new(
                format!("a selector is limited to {MAX_SELECTOR_LENGTH} bytes"),
                "shorten it",
            ));
        }
        let selectors = SelectorList::parse(&Dialect, &mut cssparser::Parser::new(source), ParseRelative::No);
        Ok(Self { source: source.into(), selectors: selectors.map_err(|_| explain(source))? })
    }

    /// A JSON array with an object for each match, in the page's order.
    pub fn select(&self, html: &str, timeout: Duration, max_bytes: u64) -> Result<String, CssError> {
        let deadline = Deadline { began: Instant::now(), allowed: timeout };
        let page = page::parse(html, &deadline)?;
        let mut caches = matching::SelectorCaches::default();
        let mut context = MatchingContext::new(
            MatchingMode::Normal,
            None,
            &mut caches,
            quirks_mode(&page),
            NeedsSelectorFlags::No,
            MatchingForInvalidation::No,
        );
        let mut json = String::new();
        for element in descendants(page.tree.root()).filter_map(ElementRef::wrap) {
            deadline.check()?;
            if matching::matches_selector_list(&self.selectors, &element, &mut context) {
                json.push(if json.is_empty() { '[' } else { ',' });
                json += &describe(element).to_string();
            }
            if json.len() as u64 >= max_bytes {
                return Err(CssError::TooLarge(max_bytes));
            }
        }
        if json.is_empty() { Err(CssError::NoMatch(self.source.clone())) } else { Ok(json + "]") }
    }
}

impl PartialEq for Css {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

impl Deadline {
    fn check(&self) -> Result<(), CssError> {
        if self.began.elapsed() > self.allowed { Err(CssError::TooSlow(self.allowed)) } else { Ok(()) }
    }
}

impl selectors::Parser<'_> for Dialect {
    type Impl = Simple;
    type Error = SelectorParseErrorKind;

    fn parse_is_and_where(&self) -> bool {
        true
    }

    fn parse_has(&self) -> bool {
        true
    }

    fn parse_nth_child_of(&self) -> bool {
        true
    }

    /// Otherwise `:is(:checked)`, which a browser understands, would quietly match nothing.
    fn allow_forgiving_selectors(&self) -> bool {
        false
    }
}

/// In a page with no doctype, browsers match classes and ids in either case.
fn quirks_mode(page: &Html) -> matching::QuirksMode {
    match page.quirks_mode {
        QuirksMode::Quirks => matching::QuirksMode::Quirks,
        QuirksMode::LimitedQuirks => matching::QuirksMode::LimitedQuirks,
        QuirksMode::NoQuirks => matching::QuirksMode::NoQuirks,
    }
}

/// In the page's order. What a `<template>` holds is no part of the page.
fn descendants(top: NodeRef<'_, Node>) -> impl Iterator<Item = NodeRef<'_, Node>> {
    std::iter::successors(Some(top), move |node| {
        let first_child = node.first_child().filter(|_| !node.value().is_fragment());
        first_child.or_else(|| {
            let mut upwards =
                [*node].into_iter().chain(node.ancestors()).take_while(|above| above.id() != top.id());
            upwards.find_map(|above| above.next_sibling())
        })
    })
}

fn describe(element: ElementRef<'_>) -> Value {
    let mut fields = Map::new();
    for (name, value) in &element.value().attrs {
        let key = match name.prefix.as_deref().filter(|prefix| !prefix.is_empty()) {
            Some(prefix) => format!("@{prefix}:{}", &*name.local),
            None => format!("@{}", &*name.local),
        };
        fields.insert(key, (&**value).into());
    }
    let text: String =
        descendants(*element).filter_map(|node| node.value().as_text()).map(|text| &**text).collect();
    // A script is code or data such as JSON-LD, in whose strings white space counts.
    let is_script = element.value().name() == "script";
    let text = if is_script { text } else { text.split_whitespace().collect::<Vec<_>>().join(" ") };
    fields.insert("#text".into(), text.into());
    fields.into()
}

fn explain(source: &str) -> QueryFault {
    let has = |marks: &[&str]| marks.iter().any(|mark| source.contains(mark));
    let remedy = if source.trim_start().starts_with('/') {
        "write CSS, not XPath: `//p[@class='price']/a` is `p.price > a`"
    } else if has(&["::text", "::attr"]) {
        "select the element, and pick from it with jsonpath = \"$[*]['#text']\" or \"$[*]['@href']\""
    } else if has(&["contains(", ":has-text("]) {
        "filter by text afterwards, with jq = 'map(select(.[\"#text\"] | contains(\"word\")))'"
    } else if has(&[
        ":checked",
        ":selected",
        ":disabled",
        ":enabled",
        ":required",
        ":link",
        ":any-link",
        ":lang(",
    ]) {
        "select by attribute, like `[checked]`, `[selected]`, `[href]` or `[lang|=en]`"
    } else if has(&[":eq(", ":first", ":last"]) {
        "use `:first-child` or `:nth-of-type(2)`, or pick a match with jsonpath = \"$[0]\""
    } else {
        "write it like `p.price a` or `#rates tr:nth-child(2) > td`"
    };
    QueryFault::new("it is not a CSS selector that can be matched against a page's source", remedy)
}
