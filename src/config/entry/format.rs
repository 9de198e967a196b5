//! The keys that say how a reply's bytes are read.

use std::collections::HashSet;

use encoding_rs::Encoding;

use crate::config::fault::{Fault, Parsed};
use crate::config::node::{Data, Node};
use crate::config::section::Section;
use crate::config::{keys, scalar};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Auto,
    Json,
    Ndjson,
    Csv,
    Form,
    Xml,
    Html,
    Text,
    Bytes,
}

/// What the user knows about a reply and the reply does not say.
#[derive(Debug, Default, PartialEq)]
pub struct FormatOptions {
    pub charset: Option<&'static Encoding>,
    pub csv: CsvOptions,
    pub xml_lists: Vec<String>,
}

/// Whatever is `None` is detected.
#[derive(Debug, Default, PartialEq)]
pub struct CsvOptions {
    pub separator: Option<char>,
    /// Lines above the table.
    pub skip: Option<usize>,
    /// Names for a table that has no header row.
    pub columns: Option<Vec<String>>,
}

impl Format {
    const NAMES: [(&str, Self); 9] = [
        ("auto", Self::Auto),
        ("json", Self::Json),
        ("ndjson", Self::Ndjson),
        ("csv", Self::Csv),
        ("form", Self::Form),
        ("xml", Self::Xml),
        ("html", Self::Html),
        ("text", Self::Text),
        ("bytes", Self::Bytes),
    ];

    pub fn read(entry: &Section<'_>) -> Self {
        let written = entry.get("format", |node| scalar::choice(node, &Self::NAMES));
        // A misspelt format has been reported, and the other keys cannot be judged against it.
        if written.is_none() && entry.has("format") {
            return Self::Auto;
        }
        let format = match written.unwrap_or(Self::Auto) {
            Self::Auto | Self::Text if entry.has("css") => Self::Html,
            Self::Auto if entry.has("csv") => Self::Csv,
            format => format,
        };
        format.check_fits(entry);
        format
    }

    fn check_fits(self, entry: &Section<'_>) {
        let needs_fields = ["oauth2", "pages"].into_iter().find(|key| entry.has(key));
        if let (Self::Text | Self::Html | Self::Bytes, Some(key)) = (self, needs_fields) {
            let culprit = if entry.has("css") { "css" } else { "format" };
            entry.refuse(
                culprit,
                format!("`{key}` needs a reply with fields"),
                format!("remove `{culprit}`"),
            );
        }
        let fitting = [
            ("css", self == Self::Html, "html"),
            ("csv", self == Self::Csv, "csv"),
            ("xml_lists", matches!(self, Self::Auto | Self::Xml), "xml"),
            ("charset", self != Self::Bytes, "text"),
        ];
        for (key, fits, needed) in fitting {
            if entry.has(key) && !fits {
                let remedy = format!("set format = \"{needed}\", or remove `{key}`");
                entry.refuse(key, format!("`{key}` does not apply to this entry's format"), remedy);
            }
        }
    }
}

impl FormatOptions {
    /// `None` if the entry sets none.
    pub fn read(entry: &Section<'_>) -> Option<Self> {
        let options = Self {
            charset: entry.get("charset", charset),
            csv: entry.table("csv").map(CsvOptions::read).unwrap_or_default(),
            xml_lists: entry.get("xml_lists", element_names).unwrap_or_default(),
        };
        (options != Self::default()).then_some(options)
    }
}

impl CsvOptions {
    fn read(table: Section<'_>) -> Self {
        let table = table.allowing(&[keys::CSV]);
        Self {
            separator: table.get("separator", separator),
            skip: table.get("skip", line_count),
            columns: table.get("columns", column_names),
        }
    }
}

fn charset(node: &Node) -> Parsed<&'static Encoding> {
    let name = scalar::text(node)?;
    let find = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    // Python's spellings, such as `latin-1` and `utf_8`, differ from the web's in their punctuation.
    let found =
        find(name).or_else(|| find(&name.replace('_', "-"))).or_else(|| find(&name.replace(['-', '_'], "")));
    found.ok_or_else(|| {
        Fault::new(
            "it is not a charset that browsers know",
            "use a name like \"utf-8\", \"windows-1252\", \"iso-8859-2\" or \"shift_jis\"",
        )
    })
}

fn element_names(node: &Node) -> Parsed<Vec<String>> {
    let names = scalar::texts(node)?;
    let is_foreign = |c: char| c.is_whitespace() || "$/[]<>*@,".contains(c);
    if names.iter().any(|name| name.contains(is_foreign)) {
        return Err(Fault::new(
            "it takes the names of elements, not paths",
            "write it like [\"row\", \"dc:subject\"]",
        ));
    }
    Ok(names)
}

fn separator(node: &Node) -> Parsed<char> {
    // In TOML's single quotes, `\t` is two characters.
    let text = scalar::text(node)?.replace("\\t", "\t");
    let separator = text.parse().ok().filter(|&c: &char| !c.is_alphanumeric() && !"\"\r\n".contains(c));
    separator.ok_or_else(|| {
        Fault::new(
            "it must be one character, and not a letter, digit, quote or line break",
            "write it like \";\", \"|\" or \"\\t\"",
        )
    })
}

fn line_count(node: &Node) -> Parsed<usize> {
    let count = match &node.data {
        Data::Number(number) => number.as_u64().and_then(|count| count.try_into().ok()),
        _ => None,
    };
    count.ok_or_else(|| {
        Fault::new("it must be a number of lines, 0 or more", "write it like 2, without quotes")
    })
}

fn column_names(node: &Node) -> Parsed<Vec<String>> {
    let names = scalar::texts(node)?;
    if names.is_empty() || names.iter().collect::<HashSet<_>>().len() < names.len() {
        return Err(Fault::new(
            "it needs a different name for each column",
            "write it like [\"day\", \"price\"]",
        ));
    }
    Ok(names)
}
