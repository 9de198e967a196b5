//! The keys that turn a reply into a value.

use std::ops::RangeInclusive;
use std::sync::Arc;

use http::StatusCode;

use super::{Format, FormatOptions, Reader};
use crate::config::fault::{Fault, Parsed};
use crate::config::node::{Data, Node};
use crate::config::section::Section;
use crate::config::{keys, scalar};
use crate::query::{Css, Jq, JsonPath};

#[derive(PartialEq)]
pub struct Processing {
    pub format: Format,
    pub format_options: Option<Arc<FormatOptions>>,
    pub renew_if: Option<Jq>,
    /// Empty for any 2xx.
    accept_status: Box<[RangeInclusive<u16>]>,
    pub accept_if: Option<Jq>,
    pub expires: Option<Box<Expires>>,
    pub css: Option<Arc<Css>>,
    pub jsonpath: Option<Selection>,
    pub jq: Option<Jq>,
    pub command: Option<Box<Argv>>,
    /// The test of `repeat`.
    pub repeat_until: Option<Box<Jq>>,
    pub next_refresh: Option<Box<Jq>>,
}

#[derive(Clone, PartialEq)]
pub enum Expires {
    Headers,
    In(Arc<JsonPath>),
    At { path: Arc<JsonPath>, now: Option<Arc<JsonPath>> },
    Jwt { path: Arc<JsonPath>, now: Option<Arc<JsonPath>> },
}

#[derive(Clone, PartialEq)]
pub enum Selection {
    One(Arc<JsonPath>),
    Object(Arc<[(String, Arc<JsonPath>)]>),
}

#[derive(PartialEq)]
pub struct Argv {
    pub program: String,
    pub arguments: Vec<String>,
}

impl Processing {
    pub fn read(section: &Section<'_>, reader: &Reader<'_>) -> Self {
        let jq = |key| section.get(key, |node| reader.jq(node));
        Self {
            format: Format::read(section),
            format_options: FormatOptions::read(section).map(Arc::new),
            renew_if: jq("renew_if"),
            accept_status: section.get("accept_status", statuses).unwrap_or_default().into(),
            accept_if: jq("accept_if"),
            expires: Expires::read(section, reader).map(Box::new),
            css: section.get("css", |node| Ok(Css::parse(scalar::filled_text(node)?)?.into())),
            jsonpath: Selection::read(section, reader),
            jq: jq("jq"),
            command: section.get("command", |node| Argv::read(node, reader)).map(Box::new),
            repeat_until: repeat_until(section, reader).map(Box::new),
            next_refresh: section.get("next_refresh", |node| next_refresh(node, reader)).map(Box::new),
        }
    }

    pub fn accepts(&self, status: StatusCode) -> bool {
        match &*self.accept_status {
            [] => status.is_success(),
            listed => listed.iter().any(|range| range.contains(&status.as_u16())),
        }
    }

    /// Whether `accept_status` has this very status, rather than its class.
    pub fn lists(&self, status: StatusCode) -> bool {
        self.accept_status.contains(&(status.as_u16()..=status.as_u16()))
    }

    /// Those whose use of `$cookies` makes the entry secret.
    pub fn programs(&self) -> impl Iterator<Item = &Jq> {
        [&self.renew_if, &self.accept_if, &self.jq].into_iter().flatten()
    }

    /// Whether the value is something other than the reply.
    pub fn transforms(&self) -> bool {
        self.css.is_some() || self.jsonpath.is_some() || self.jq.is_some() || self.command.is_some()
    }
}

fn next_refresh(node: &Node, reader: &Reader<'_>) -> Parsed<Jq> {
    reader.jq(node).map_err(|fault| match (scalar::text(node), scalar::duration(node)) {
        (Ok(length), Ok(_)) => Fault::new(
            "it is a jq program, in which a length needs quotes of its own",
            format!("write '\"{length}\"', or use `every` for a steady gap"),
        ),
        _ => fault,
    })
}

fn repeat_until(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Jq> {
    let repeat = entry.table("repeat")?;
    if entry.has("oauth2") {
        entry.refuse("repeat", "a token request cannot have `repeat`", "remove `repeat` or `oauth2`");
    }
    repeat.require("until", "'.state == \"done\"'");
    repeat.get("until", |node| reader.jq(node))
}

fn statuses(node: &Node) -> Parsed<Vec<RangeInclusive<u16>>> {
    let wrong =
        || Fault::new("expected statuses from 100 to 599", "write it like [200, 404] or [\"2xx\", 404]");
    let ranges = scalar::each(node, |item| {
        let text = scalar::spelling(item)?.to_lowercase();
        let bound =
            |digits| text.replace("xx", digits).parse().ok().filter(|status| (100..600).contains(status));
        bound("00").zip(bound("99")).map(|(first, last)| first..=last).ok_or_else(wrong)
    })?;
    if ranges.is_empty() { Err(wrong()) } else { Ok(ranges) }
}

impl Expires {
    fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        let remedy = "write \"headers\", { in = \"$.expires_in\" }, { at = \"$.expires_at\" } or { jwt = \"$.token\" }";
        if !matches!(entry.field("expires")?.node.data, Data::Table(_)) {
            return entry.get("expires", |node| match scalar::text(node) {
                Ok("headers") => Ok(Self::Headers),
                _ => Err(Fault::new(
                    "it must say where the reply gives the lifetime (a fixed one is `ttl`)",
                    remedy,
                )),
            });
        }
        let section = entry.table("expires")?.allowing(&[keys::EXPIRES]);
        section.at_most_one_of(&["in", "at", "jwt"]);
        section.at_most_one_of(&["in", "now"]);
        if section.fields().iter().all(|field| field.name == "now") {
            entry.refuse("expires", "`expires` names no field of the reply", remedy);
        }
        let path = |key| section.get(key, |node| reader.jsonpath(node));
        match (path("in"), path("at"), path("jwt"), path("now")) {
            (Some(path), ..) => Some(Self::In(path)),
            (_, Some(path), _, now) => Some(Self::At { path, now }),
            (_, _, path, now) => Some(Self::Jwt { path: path?, now }),
        }
    }

    pub fn is_in_body(&self) -> bool {
        *self != Self::Headers
    }
}

impl Selection {
    fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        if !matches!(entry.field("jsonpath")?.node.data, Data::Table(_)) {
            return entry.get("jsonpath", |node| reader.jsonpath(node)).map(Self::One);
        }
        let table = entry.table("jsonpath")?;
        let fields = table.fields().iter();
        let paths = fields
            .filter_map(|field| Some((field.name.clone(), table.read(field, |node| reader.jsonpath(node))?)));
        Some(Self::Object(paths.collect()))
    }
}

impl Argv {
    pub fn read(node: &Node, reader: &Reader<'_>) -> Parsed<Self> {
        reader.machine("programs")?;
        let example = "[\"program\", \"argument\"]; no shell is involved";
        let Data::List(words) = &node.data else { return Err(Fault::expected("a list", node, example)) };
        let mut words = words.iter().map(scalar::spelling);
        let program = words
            .next()
            .ok_or_else(|| Fault::new("it names no program", format!("write it like {example}")))??;
        Ok(Self { program, arguments: words.collect::<Parsed<_>>()? })
    }
}
