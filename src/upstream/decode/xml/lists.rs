//! Catches a JSONPath that takes an element for a list when the reply happens to have only one.
//!
//! The path is tried again as if `xml_lists` named the element. If it then finds more, it was written for a list.

use serde_json::Value;

use crate::query::JsonPath;

/// `tree` is a decoded XML document. The error is the cause and the remedy.
pub fn check(path: &JsonPath, tree: &Value) -> Result<(), String> {
    let source = path.source();
    let singles: Vec<_> = names_used_as_lists(source).filter(|name| has_single(tree, name, true)).collect();
    if singles.is_empty() {
        return Ok(());
    }
    let count = |tree: &Value| path.nodes(tree).map_or(0, |nodes| nodes.len());
    let as_it_is = count(tree);
    // A final `[*]` finds something either way: over one element, it gives the element's fields.
    let final_list = source.strip_suffix("[*]").map(|rest| rest.trim_end_matches([']', '\'', '"']));
    let is_misread = |names: &&[&str]| {
        let mut listed = tree.clone();
        make_lists(&mut listed, names, true);
        let ends_in_one = final_list.is_some_and(|rest| names.iter().any(|name| rest.ends_with(name)));
        count(&listed) > as_it_is || (ends_in_one && path.nodes(&listed).ok() != path.nodes(tree).ok())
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
