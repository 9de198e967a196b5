//! Looks for the token in what an `oauth2` entry's processors made of a reply.
//!
//! Some issuers fail with a 200 and words of their own. A program then finds `null` where the token should be.

use serde_json::Value;

use super::Processor;
use crate::common::content::Content;
use crate::upstream::Reply;

const TOKEN_NAMES: [&str; 2] = ["access_token", "accessToken"];
/// A shorter string may be inside another by chance.
const MIN_PART_LENGTH: usize = 8;
/// Keeps the search from growing with the square of a reply's size.
const MAX_TEXTS: usize = 64;

impl Processor<'_> {
    /// `value` was made of `reply`, which has no `access_token` at its top.
    pub fn lacks_token(&self, value: &Content, reply: &Reply) -> bool {
        let tree = |content: &Content| content.tree().unwrap_or_default();
        let (value, body) = (tree(value), tree(&reply.body.content));
        let had_token = self.previous.as_ref().is_some_and(|previous| holder(&tree(previous)).is_some());
        let is_named_gap =
            TOKEN_NAMES.iter().chain(&["token"]).any(|name| value.get(name).is_some_and(is_gap));
        let parts = leaves(&value);
        is_named_gap
            || (had_token && holder(&value).is_none())
            || (parts.iter().any(|part| is_gap(part)) && !repeats_word(&parts, &body, reply))
    }
}

/// The outermost object that has an access token, and that token.
pub fn holder(tree: &Value) -> Option<(&Value, &str)> {
    let own = TOKEN_NAMES.iter().find_map(|name| tree[name].as_str().filter(|token| !token.is_empty()));
    own.map(|token| (tree, token)).or_else(|| children(tree).into_iter().find_map(holder))
}

/// What a missing field leaves behind: `null`, nothing, `"Bearer null"` or `"Bearer "`.
fn is_gap(leaf: &Value) -> bool {
    match leaf {
        Value::String(text) => matches!(text.rsplit(' ').next(), Some("" | "null")),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
        other => other.is_null(),
    }
}

/// Whether `parts` have a string of the reply that could be a token, as a sentence could not.
fn repeats_word(parts: &[&Value], body: &Value, reply: &Reply) -> bool {
    let in_headers = reply.headers.values().filter_map(|value| value.to_str().ok());
    let strings = leaves(body).into_iter().filter_map(Value::as_str).chain(in_headers);
    let mut words = strings
        .chain(reply.cookies.values().map(String::as_str))
        .filter(|word| !word.is_empty() && !word.contains(' '));
    let texts: Vec<_> = parts.iter().filter_map(|part| part.as_str()).take(MAX_TEXTS).collect();
    words.any(|word| {
        texts.iter().any(|text| *text == word || (word.len() >= MIN_PART_LENGTH && text.contains(word)))
    })
}

fn leaves(tree: &Value) -> Vec<&Value> {
    match children(tree) {
        none if none.is_empty() => vec![tree],
        children => children.into_iter().flat_map(leaves).collect(),
    }
}

fn children(tree: &Value) -> Vec<&Value> {
    match tree {
        Value::Array(items) => items.iter().collect(),
        Value::Object(fields) => fields.values().collect(),
        _ => Vec::new(),
    }
}
