//! Strings with Jinja placeholders. What a placeholder inserts stays text, wherever it lands.

mod bytes;
mod calls;
mod jinja;
mod outlined;
mod page;
mod references;
mod scope;
mod signing;
mod syntax;
mod url;
mod values;

use serde_json::Value;

pub use self::url::{UrlTemplate, parse_url};
pub use outlined::{Outlines, TemplateInput};
pub use references::Reference;
pub use scope::{RequestView, Scope};
pub use signing::without_keys;
pub use syntax::{outside_placeholders, pattern};

use super::fault::{Fault, Parsed};
use crate::common::failure::Failure;

#[derive(Clone, PartialEq)]
pub struct Template(Box<str>);

/// JSON whose strings are templates.
#[derive(Clone, PartialEq)]
pub enum JsonTemplate {
    Fixed(Value),
    Text(Template),
    List(Vec<JsonTemplate>),
    Object(Vec<(String, JsonTemplate)>),
}

impl Template {
    /// The template, and what it refers to.
    pub fn parse(source: &str) -> Parsed<(Self, Vec<Reference>)> {
        let template = Self(source.into());
        let references = if template.literal().is_some() { Vec::new() } else { references::find(source)? };
        Ok((template, references))
    }

    /// A mistake that parsing lets pass, and that would fail each fetch.
    pub fn unknown_call(&self) -> Option<Fault> {
        if self.literal().is_some() { None } else { calls::first_unknown(&self.0) }
    }

    /// What the keys of its `hmac` filters refer to.
    pub fn references_in_keys(&self) -> Vec<Reference> {
        let keys = signing::key_expressions(&self.0);
        keys.into_iter().flat_map(|key| references::in_code(key, &self.0).unwrap_or_default()).collect()
    }

    pub fn uses_request(&self) -> bool {
        references::mentions(&self.0, &["request"])
    }

    pub fn uses_body(&self) -> bool {
        self.uses_request() && self.0.contains("body")
    }

    /// Whether it gives other text for each request of one fetch.
    pub fn varies(&self) -> bool {
        references::mentions(&self.0, &["now", "nonce", "jwt", "request"])
    }

    /// Whether its field, parameter or header is not sent: it is only `page`, and there is none yet.
    pub fn is_left_out(&self, scope: &Scope) -> bool {
        !scope.has_page() && page::is_only_page(&self.0)
    }

    /// Whether it can be filled in only once `page` has a value.
    pub fn needs_a_page(&self) -> bool {
        page::needs_a_page(&self.0)
    }

    /// Whether it uses the environment, a file, a JWT or another entry.
    pub fn may_insert_a_secret(&self) -> bool {
        references::mentions(&self.0, &["env", "file", "api", "jwt"])
    }

    /// Whether it is one placeholder and nothing else, and so can give any type.
    pub fn is_one_placeholder(&self) -> bool {
        matches!(syntax::leading_placeholder(&self.0), Some((_, "")))
    }

    pub fn source(&self) -> &str {
        &self.0
    }

    /// What is inside each of its tags.
    pub fn code(&self) -> impl Iterator<Item = &str> {
        syntax::code_in(&self.0)
    }

    /// The text, if it has no placeholder.
    pub fn literal(&self) -> Option<&str> {
        (!self.0.contains("{{") && !self.0.contains("{%")).then_some(&self.0)
    }

    pub fn render(&self, scope: &Scope) -> Result<String, Failure> {
        self.literal().map_or_else(|| jinja::render(&jinja::TEXT, &self.0, scope), |text| Ok(text.into()))
    }

    /// Renders something that must never be echoed in a message.
    pub fn render_secret(&self, scope: &Scope) -> Result<String, Failure> {
        self.render(scope).inspect(|secret| scope.redactor().learn(secret))
    }

    /// A string that is only a placeholder keeps the type of what it names.
    fn render_json(&self, scope: &Scope) -> Result<Value, Failure> {
        match syntax::leading_placeholder(&self.0) {
            Some((expression, "")) => jinja::evaluate(expression, scope),
            _ => self.render(scope).map(Value::String),
        }
    }
}

impl JsonTemplate {
    pub fn render(&self, scope: &Scope) -> Result<Value, Failure> {
        match self {
            Self::Fixed(value) => Ok(value.clone()),
            Self::Text(template) => template.render_json(scope),
            Self::List(items) => items.iter().map(|item| item.render(scope)).collect(),
            Self::Object(fields) => fields
                .iter()
                .filter(|(_, field)| !matches!(field, Self::Text(text) if text.is_left_out(scope)))
                .map(|(name, field)| {
                    let value = field.render(scope)?;
                    if crate::common::credential_name::names_a_credential(name) {
                        scope.redactor().learn_json(&value);
                    }
                    Ok((name.clone(), value))
                })
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests;
