//! Where a value goes besides the HTTP API.

use std::path::PathBuf;

use http::HeaderName;

use super::header_case::{HeaderCase, typed_names};
use super::{Argv, Reader};
use crate::config::keys;
use crate::config::section::Section;
use crate::config::template::{Template, UrlTemplate};

#[derive(PartialEq)]
pub struct Outputs {
    pub write_to: Option<PathBuf>,
    pub on_change: Option<Hook>,
    pub on_error: Option<Hook>,
    /// For the requests of both hooks.
    pub header_case: HeaderCase,
}

#[derive(PartialEq)]
pub enum Hook {
    Command(Argv),
    Post { url: UrlTemplate, headers: Vec<(HeaderName, Template)> },
}

impl Outputs {
    pub fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        entry.at_most_one_of(&["args", "write_to"]);
        let write_to = entry.get("write_to", |node| reader.path(node));
        let [on_change, on_error] = ["on_change", "on_error"].map(|key| Hook::read(entry, key, reader));
        let hooks = [("on_change", &on_change), ("on_error", &on_error)];
        let tables = hooks.into_iter().filter_map(|(key, hook)| hook.as_ref().and_then(|_| entry.table(key)));
        let header_case =
            HeaderCase::choose(&tables.flat_map(|hook| typed_names(&hook)).collect::<Vec<_>>(), entry);
        (write_to.is_some() || on_change.is_some() || on_error.is_some()).then_some(Self {
            write_to,
            on_change,
            on_error,
            header_case,
        })
    }
}

impl Hook {
    fn read(entry: &Section<'_>, key: &str, reader: &Reader<'_>) -> Option<Self> {
        let section = entry.table(key)?.allowing(&[keys::HOOK]);
        section.at_most_one_of(&["command", "url"]);
        section.only_with("url", &["headers"]);
        if section.has("command") {
            return section.get("command", |node| Argv::read(node, reader)).map(Self::Command);
        }
        section.require("url", "\"https://...\", or command = [\"program\"]");
        let headers =
            section.table("headers").map(|table| Reader::headers(&table, |_, node| reader.setting(node)));
        Some(Self::Post {
            url: section.get("url", |node| reader.url_setting(node))?,
            headers: headers.unwrap_or_default(),
        })
    }
}
