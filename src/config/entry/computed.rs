//! `value`: an entry that is made from others, with no request.

use super::Reader;
use crate::config::keys;
use crate::config::section::Section;
use crate::config::template::{JsonTemplate, Reference};

/// The keys besides those of a request that mean nothing without one.
const ABOUT_REPLIES: &[&str] = &[
    "headers",
    "proxy",
    "format",
    "charset",
    "csv",
    "xml_lists",
    "renew_if",
    "accept_status",
    "expires",
    "next_refresh",
    "repeat",
    "active",
    "adaptive",
];

#[derive(PartialEq)]
pub struct Computed {
    pub value: JsonTemplate,
    /// It shows the environment or a file, which is where keys are kept.
    pub reads_machine: bool,
}

impl Computed {
    pub(super) fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        let value = entry.get("value", |node| reader.json(node))?;
        let of_request =
            keys::REQUEST.iter().map(|key| key.name).filter(|key| !matches!(*key, "value" | "args"));
        for key in of_request.chain(ABOUT_REPLIES.iter().copied()).filter(|key| entry.has(key)) {
            let cause = format!("`{key}` needs a request, and an entry with `value` makes none");
            entry.refuse(key, cause, format!("remove `{key}` or `value`"));
        }
        let reads_machine = reader.has_met(|met| matches!(met, Reference::Env { .. } | Reference::File(_)));
        Some(Self { value, reads_machine })
    }
}
