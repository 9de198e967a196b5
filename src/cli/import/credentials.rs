//! Recognises credentials, and puts environment variables in their place.

use super::text::{Piece, Text, is_variable_name};
use crate::common::credential_name::{Likelihood, is_well_known_key};

pub fn is_credential(name: &str, value: &Text) -> bool {
    Likelihood::of(name) >= Likelihood::Likely || is_well_known_key(name, &value.filled(""))
}

/// The variables that stand for one entry's credentials.
pub struct Credentials {
    prefix: String,
    /// Each variable, and where its value was.
    variables: Vec<(String, String)>,
}

impl Credentials {
    pub fn for_entry(name: &str) -> Self {
        let prefix = shouted(name);
        let prefix = if is_variable_name(&prefix) { prefix } else { format!("API_{prefix}") };
        Self { prefix, variables: Vec::new() }
    }

    /// Where the value of `variable` was, if it is one of these.
    pub fn place_of(&self, variable: &str) -> Option<&str> {
        self.variables.iter().find(|(name, _)| name == variable).map(|(_, place)| place.as_str())
    }

    /// A placeholder for `value`, named after `label`. `place` tells the user what to set it to.
    pub fn hide(&mut self, value: Text, label: &str, place: &str) -> Text {
        let known = value.filled(" ");
        let is_glue = known.split(|c: char| !c.is_alphanumeric()).all(|run| run.len() < 8);
        if value.is_empty() || (value.has_holes() && is_glue) {
            return value;
        }
        // Docs often put `$TOKEN` in single quotes, where they still mean the variable.
        if let Some(name) = known.strip_prefix('$').map(|name| name.trim_matches(['{', '}']))
            && is_variable_name(name)
            && name.chars().all(|c| c.is_ascii_uppercase() || c == '_')
        {
            return Text::env(name);
        }
        let label = shouted(label);
        let label = label.strip_prefix("X_").unwrap_or(&label);
        let label = label.strip_prefix(&format!("{}_", self.prefix)).unwrap_or(label);
        let mut variable = format!("{}_{label}", self.prefix);
        if self.place_of(&variable).is_some() {
            variable = format!("{variable}_{}", self.variables.len() + 1);
        }
        self.variables.push((variable.clone(), place.into()));
        Text::env(&variable)
    }

    /// Hides the credentials in `a=1&b=2`. Their variables hold the decoded values.
    pub fn hide_in_pairs(&mut self, pairs: &Text) -> Text {
        let hide = |pair: Text| match pair.split_once('=') {
            Some((name, value)) => {
                let label = name.decoded().unwrap_or_default().filled("");
                if !is_credential(&label, &value) {
                    return pair;
                }
                let place = format!("the value of `{label}`, not percent-encoded");
                let hidden = self.hide(value.clone(), &label, &place);
                name.and("=").and(if hidden == value { value } else { hidden.encoded() })
            }
            None => pair,
        };
        Text::join(pairs.split('&').map(hide), "&")
    }

    /// Hides the credentials among the `"name": "value"` members of JSON, and keeps its layout.
    pub fn hide_in_json(&mut self, json: &Text) -> Text {
        let mut hidden = Text::default();
        let (mut last_string, mut between) = (String::new(), String::new());
        let mut pieces = json.0.iter().cloned();
        while let Some(piece) = pieces.next() {
            hidden.0.push(piece.clone());
            match piece {
                Piece::Char('"') => {
                    let (string, closed) = json_string(&mut pieces);
                    let name = std::mem::replace(&mut last_string, string.filled(""));
                    let secret = std::mem::take(&mut between).trim() == ":" && is_credential(&name, &string);
                    let place = format!("the value of `{name}` in the body");
                    hidden.append(if secret { self.hide(string, &name, &place) } else { string });
                    hidden.append(if closed { "\"" } else { "" });
                }
                Piece::Char(other) => between.push(other),
                Piece::Hole(_) => between.push('$'),
            }
        }
        hidden
    }
}

/// The inside of a JSON string, still escaped, and whether its closing quote came.
fn json_string(pieces: &mut impl Iterator<Item = Piece>) -> (Text, bool) {
    let mut string = Text::default();
    while let Some(piece) = pieces.next() {
        match piece {
            Piece::Char('"') => return (string, true),
            Piece::Char('\\') => string.0.extend([piece].into_iter().chain(pieces.next())),
            other => string.0.push(other),
        }
    }
    (string, false)
}

/// `x-api-key` as `X_API_KEY`.
fn shouted(name: &str) -> String {
    let words = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_ascii_uppercase()
}
