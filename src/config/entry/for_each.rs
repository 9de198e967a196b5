//! `for_each`: a request for each item of a list.

use serde_json::Value;
use url::Url;

use super::{Body, Reader, RequestSpec};
use crate::common::credential_name::names_a_credential;
use crate::common::failure::{Failure, FailureKind};
use crate::config::fault::{Fault, Parsed};
use crate::config::node::{Data, Node};
use crate::config::section::Section;
use crate::config::template::{JsonTemplate, Reference, Scope, Template, UrlTemplate, outside_placeholders};
use crate::config::{keys, scalar};

const USUAL_MAX: u32 = 1000;

#[derive(PartialEq)]
pub struct ForEach {
    pub items: JsonTemplate,
    pub max: u32,
    pub on_failure: OnFailure,
    /// The items come from `env` or `file`, and so may be keys.
    pub reads_machine: bool,
    /// Where the requests may go. Empty for wherever `url` says.
    origins: Vec<UrlTemplate>,
    /// The items come from an upstream, a reader or a file, and not from the config itself.
    is_foreign_text: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OnFailure {
    Fail,
    Skip,
    Keep,
}

impl ForEach {
    /// Comes before the rest of the entry, so that all which `reader` has met is in the items.
    pub(super) fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        entry.at_most_one_of(&["oauth2", "for_each"]);
        let with_defaults = |node: &Node| {
            let items = items(node, reader)?;
            let is_foreign_text = reader.has_met(|met| {
                matches!(met, Reference::Api(_) | Reference::Argument(_) | Reference::File(_))
            });
            Ok(Self {
                items,
                max: USUAL_MAX,
                on_failure: OnFailure::Fail,
                origins: Vec::new(),
                reads_machine: reader
                    .has_met(|met| matches!(met, Reference::Env { .. } | Reference::File(_))),
                is_foreign_text,
            })
        };
        if !matches!(entry.field("for_each")?.node.data, Data::Table(_)) {
            return entry.get("for_each", with_defaults);
        }
        let table = entry.table("for_each")?.allowing(&[keys::FOR_EACH]);
        table.require("items", "\"{{ api.NAME }}\"");
        let usual = table.get("items", with_defaults);
        let choices = [("fail", OnFailure::Fail), ("skip", OnFailure::Skip), ("keep", OnFailure::Keep)];
        let on_failure = table.get("on_failure", |node| scalar::choice(node, &choices));
        let origins = table.get("origins", |node| scalar::each(node, |origin| reader.url_setting(origin)));
        Some(Self {
            max: table.get("max", scalar::count).unwrap_or(USUAL_MAX),
            on_failure: on_failure.unwrap_or(OnFailure::Fail),
            origins: origins.unwrap_or_default(),
            ..usual?
        })
    }

    /// Fails the entry if an item could take a credential to an origin that the config does not name.
    pub(super) fn guard_credentials(&self, entry: &Section<'_>, request: &RequestSpec, reader: &Reader<'_>) {
        // An item of the config's own can still pick an address out of foreign text.
        let picks_from = |name| request.url.as_ref().is_some_and(|url| url.lets_choose_origin(name));
        let is_foreign_text = self.is_foreign_text || picks_from("api") || picks_from("file");
        let is_unguarded = is_foreign_text && self.origins.is_empty() && request.item_chooses_origin();
        if let Some(url) =
            entry.field("url").filter(|_| is_unguarded && may_hold_a_credential(entry, request))
        {
            let fault = Fault::new(
                "an item would choose the origin that gets this request's credentials",
                "name the origins that may have them: for_each = { items = ..., origins = [\"https://api.example.com\"] }",
            );
            reader.fail_entry(&url.node, fault);
        }
    }

    pub fn check_origin(&self, url: &Url, scope: &Scope) -> Result<(), Failure> {
        let allowed =
            self.origins.iter().map(|origin| origin.render(scope)).collect::<Result<Vec<_>, _>>()?;
        if allowed.is_empty() || allowed.iter().any(|allowed| allowed.origin() == url.origin()) {
            return Ok(());
        }
        Err(FailureKind::Template.because(format!(
            "{} is not in `for_each.origins`, so nothing was sent; add it if you trust it",
            url.origin().ascii_serialization()
        )))
    }

    /// How many items there are, if the config lists them.
    pub fn fixed_count(&self) -> Option<usize> {
        match &self.items {
            JsonTemplate::List(items) => Some(items.len()),
            _ => None,
        }
    }
}

/// Whether `item` goes into a credential, which makes its list one.
pub(super) fn item_is_a_credential(entry: &Section<'_>) -> bool {
    let written = |key| entry.field(key).map(|field| field.node.to_json()).unwrap_or_default();
    let headers = written("headers");
    let named = headers.as_object().into_iter().flatten().filter(|(name, _)| names_a_credential(name));
    let others = ["bearer", "basic", "digest", "aws"].map(written);
    named.map(|(_, value)| value).chain(&others).any(uses_item)
}

fn uses_item(json: &Value) -> bool {
    match json {
        Value::String(text) => {
            Template::parse(text).is_ok_and(|(_, references)| references.contains(&Reference::Item))
        }
        Value::Object(fields) => fields.values().any(uses_item),
        _ => false,
    }
}

impl RequestSpec {
    pub fn item_chooses_origin(&self) -> bool {
        self.url.as_ref().is_some_and(|url| url.lets_choose_origin("item"))
    }
}

fn items(node: &Node, reader: &Reader<'_>) -> Parsed<JsonTemplate> {
    match reader.items(node)? {
        JsonTemplate::Text(text) if text.is_one_placeholder() => Ok(JsonTemplate::Text(text)),
        list @ JsonTemplate::List(_) => Ok(list),
        _ => Err(Fault::expected("a list or one placeholder", node, "\"{{ api.NAME }}\" or [\"a\", \"b\"]")),
    }
}

/// When in doubt it does, since naming the origins is little work.
fn may_hold_a_credential(entry: &Section<'_>, request: &RequestSpec) -> bool {
    let in_text = |text: &Template| {
        text.may_insert_a_secret() || outside_placeholders(text.source()).any(names_a_credential)
    };
    let is_ordinary = |name: &str| {
        ["accept", "content-", "user-agent"].iter().any(|start| name.to_lowercase().starts_with(start))
    };
    let written = |key| entry.field(key).map(|field| field.node.to_json()).unwrap_or_default();
    let headers = written("headers");
    request.authorization.is_some()
        || request.connection.as_ref().is_some_and(|connection| connection.identity.is_some())
        || request.url.as_ref().is_some_and(|url| in_text(url.template()) || url.host_source().contains('@'))
        || headers.as_object().is_some_and(|headers| !headers.keys().all(|name| is_ordinary(name)))
        || matches!(request.body.as_deref(), Some(Body::Text(text)) if in_text(text))
        || ["query", "json", "form", "headers"].into_iter().any(|key| has_secret_field(&written(key)))
}

fn has_secret_field(json: &Value) -> bool {
    match json {
        Value::String(text) => Template::parse(text).is_ok_and(|(text, _)| text.may_insert_a_secret()),
        Value::Array(items) => items.iter().any(has_secret_field),
        Value::Object(fields) => {
            fields.iter().any(|(name, field)| names_a_credential(name) || has_secret_field(field))
        }
        _ => false,
    }
}
