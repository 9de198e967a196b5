//! Catches a JSONPath that was written for another form of an element than this reply happens to have: a list where
//! there is one, one where there are several, or plain text where there are attributes.
//!
//! The path is tried again on the other form. If it then finds more, it was written for that.

use std::cell::LazyCell;

use serde_json::Value;

use crate::query::{JsonPath, PathError};

/// How many of an element's repeats are tried in its place.
const MAX_REPEATS: usize = 8;

/// `tree` is a decoded XML document. The error is the cause and the remedy.
pub fn check(path: &JsonPath, tree: &Value) -> Result<(), String> {
    check_lists(path, tree)?;
    names_used_as_one(path.source()).try_for_each(|(name, after)| check_one(path, tree, name, after))
}

/// `after` is the rest of the path.
fn check_one(path: &JsonPath, tree: &Value, name: &str, after: &str) -> Result<(), String> {
    let (source, elements) = (path.source(), fields_named(tree, name));
    let count = |tree: &Value| path.nodes(tree).map_or(0, |nodes| nodes.len());
    let as_it_is = LazyCell::new(|| count(tree));
    let is_written_for = |form: &dyn Fn(&mut Value) -> Option<Value>| {
        let mut other = tree.clone();
        replace_fields(&mut other, name, form);
        if after.starts_with("!=") { count(&other) < *as_it_is } else { count(&other) > *as_it_is }
    };
    let repeats = elements.iter().filter_map(|element| element.as_array()).map(Vec::len).max().unwrap_or(0);
    let is_for_one = |nth: usize| {
        is_written_for(&|element| {
            element.as_array_mut()?.iter_mut().take(nth + 1).next_back().map(Value::take)
        })
    };
    if (0..repeats.min(MAX_REPEATS)).any(is_for_one) {
        return Err(format!(
            "`{source}` takes <{name}> for one element, and the reply has a list of them; set xml_lists = [\"{name}\"], \
             and write `{name}[0]`, `{name}[*]` or in a filter `@.{name}[?@ == 'a']`"
        ));
    }
    let has_attributes = elements.iter().any(|element| element.get("#text").is_some());
    if has_attributes && is_written_for(&|element| element.get_mut("#text").map(Value::take)) {
        return Err(format!(
            "`{source}` takes <{name}> for text, and the reply has one with attributes; test `@.{name}['#text']` too"
        ));
    }
    Ok(())
}

/// The names that the path looks into or compares, with what follows each. `length()` suits a list as well.
fn names_used_as_one(source: &str) -> impl Iterator<Item = (&str, &str)> {
    let is_in_name = |c: char| c.is_alphanumeric() || "_-:".contains(c);
    let mut offset = 0;
    let names = source.split_inclusive(move |c| !is_in_name(c)).map(move |piece| {
        let name = piece.trim_end_matches(|c| !is_in_name(c));
        let after = &source[offset + name.len()..];
        offset += piece.len();
        let unbracketed = after.strip_prefix("']").or_else(|| after.strip_prefix("\"]"));
        (name, unbracketed.unwrap_or(after).trim_start())
    });
    names.filter(move |(name, after)| {
        !name.is_empty()
            && after.starts_with(['.', '[', ',', '=', '!', '<', '>'])
            && !names_used_as_lists(source).any(|list| list == *name)
    })
}

fn fields_named<'a>(value: &'a Value, name: &str) -> Vec<&'a Value> {
    match value {
        Value::Array(items) => items.iter().flat_map(|item| fields_named(item, name)).collect(),
        Value::Object(fields) => {
            fields.values().flat_map(|field| fields_named(field, name)).chain(fields.get(name)).collect()
        }
        _ => Vec::new(),
    }
}

fn replace_fields(value: &mut Value, name: &str, form: &dyn Fn(&mut Value) -> Option<Value>) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| replace_fields(item, name, form)),
        Value::Object(fields) => {
            fields.values_mut().for_each(|field| replace_fields(field, name, form));
            if let Some(other) = fields.get_mut(name).and_then(form) {
                fields.insert(name.into(), other);
            }
        }
        _ => {}
    }
}

fn check_lists(path: &JsonPath, tree: &Value) -> Result<(), String> {
    let source = path.source();
    let singles: Vec<_> = names_used_as_lists(source).filter(|name| has_single(tree, name, true)).collect();
    if singles.is_empty() {
        return Ok(());
    }
    // A path that fails as it is has a message of its own.
    let Ok(as_it_is) = path.nodes(tree).map(|nodes| nodes.len()) else { return Ok(()) };
    // A final `[*]` finds something either way: over one element, it gives the element's fields.
    let final_list = source.strip_suffix("[*]").map(|rest| rest.trim_end_matches([']', '\'', '"']));
    let is_misread = |names: &&[&str]| {
        let mut listed = tree.clone();
        make_lists(&mut listed, names, true);
        let ends_in_one = final_list.is_some_and(|rest| names.iter().any(|name| rest.ends_with(name)));
        let has_more = path
            .nodes(&listed)
            .map_or_else(|error| matches!(error, PathError::MixedTypes(_)), |nodes| nodes.len() > as_it_is);
        has_more || (ends_in_one && path.nodes(&listed).ok() != path.nodes(tree).ok())
    };
    let all_at_once = Some(&singles[..]).filter(|names| names.len() > 1);
    match singles.chunks(1).chain(all_at_once).find(is_misread) {
        None => Ok(()),
        Some(names) => Err(format!(
            "`{source}` takes <{}> for a list, and the reply has just one; add xml_lists = {names:?}",
            names.join("> and <")
        )),
    }
}

/// The names that have a wildcard, index, slice or filter right after them.
fn names_used_as_lists(source: &str) -> impl Iterator<Item = &str> {
    source.match_indices(['[', '.']).filter_map(|(at, opening)| {
        let (before, selector) = (source[..at].trim_end(), source[at + 1..].trim_start());
        let takes_items = selector.starts_with('*')
            || (opening == "[" && selector.starts_with(|c: char| c.is_ascii_digit() || "-?:".contains(c)));
        let name = match before.strip_suffix(']') {
            Some(bracketed) => bracketed.rsplit(['\'', '"']).nth(1),
            None => before.rsplit('.').next(),
        };
        name.filter(|_| takes_items)
    })
}

/// The root is never one of several, and an empty element has nothing to miss.
fn is_single(element: &Value, is_root: bool) -> bool {
    !is_root && !element.is_array() && !element.is_null()
}

fn has_single(value: &Value, name: &str, is_document: bool) -> bool {
    match value {
        Value::Array(items) => items.iter().any(|item| has_single(item, name, false)),
        Value::Object(fields) => fields.iter().any(|(key, field)| {
            (key == name && is_single(field, is_document)) || has_single(field, name, false)
        }),
        _ => false,
    }
}

fn make_lists(value: &mut Value, names: &[&str], is_document: bool) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| make_lists(item, names, false)),
        Value::Object(fields) => {
            for (key, field) in fields {
                make_lists(field, names, false);
                if names.contains(&key.as_str()) && is_single(field, is_document) {
                    *field = vec![field.take()].into();
                }
            }
        }
        _ => {}
    }
}
