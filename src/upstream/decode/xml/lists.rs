//! Catches a JSONPath that was written for another form of an element than this reply happens to have: a list where
//! there is one, one where there are several, or plain text where there are attributes.
//!
//! The path is tried again on a copy of the document in the other form. If it then finds more, it was written for
//! that form. The copies are made as JSON text, so a path that needs no tree is also checked without one.

use std::cell::LazyCell;

use super::element_forms::{Forms, Reshape, nth_or_last, reshaped, text_of, with_lists};
use crate::query::{Document, JsonPath, PathError};

/// How many of an element's repeats are tried in its place.
const MAX_REPEATS: usize = 8;

/// `document` is decoded XML. The error is the cause and the remedy.
pub fn check(path: &JsonPath, document: &Document) -> Result<(), String> {
    check_lists(path, document)?;
    names_in_length(path.source()).try_for_each(|name| check_length(path, document, name))?;
    names_used_as_one(path.source()).try_for_each(|(name, after)| check_one(path, document, name, after))
}

/// `after` is the rest of the path.
fn check_one(path: &JsonPath, document: &Document, name: &str, after: &str) -> Result<(), String> {
    let (source, forms) = (path.source(), Forms::of(document, name));
    let count = |document: &Document| document.count(path).unwrap_or(0);
    let as_it_is = LazyCell::new(|| count(document));
    let is_written_for = |reshape: Reshape<'_>| {
        let other = count(&reshaped(document, &[name], reshape));
        if after.starts_with("!=") { other < *as_it_is } else { other > *as_it_is }
    };
    let is_for_one = |nth: usize| is_written_for(&|element, _| nth_or_last(element, nth).map(Vec::from));
    if (0..forms.repeats.min(MAX_REPEATS)).any(is_for_one) {
        return Err(format!(
            "`{source}` takes <{name}> for one element, and the reply has a list of them; set xml_lists = [\"{name}\"], \
             and write `{name}[0]`, `{name}[*]` or in a filter `@.{name}[?@ == 'a']`"
        ));
    }
    if forms.has_text_beside_fields && is_written_for(&|element, _| text_of(element).map(Vec::from)) {
        return Err(format!(
            "`{source}` takes <{name}> for text, and the reply has one with attributes; test `@.{name}['#text']` too"
        ));
    }
    Ok(())
}

/// `length()` of a single element counts its fields or its letters. It is taken to mean the letters only if the
/// element is plain text, and is nowhere repeated.
fn check_length(path: &JsonPath, document: &Document, name: &str) -> Result<(), String> {
    let forms = Forms::of(document, name);
    if !(forms.has_single_with_fields || (forms.has_single && forms.repeats > 0)) {
        return Ok(());
    }
    // The two documents differ only in brackets, so the same matches are the same text without those.
    let matches = |document: &Document| {
        let mut json = document.select(path).ok()?;
        json.retain(|byte| !b"[]".contains(byte));
        Some(json)
    };
    if matches(document) == matches(&with_lists(document, &[name])) {
        return Ok(());
    }
    Err(format!(
        "`{}` takes the `length` of <{name}> for the number of them, and the reply has just one; \
         add xml_lists = [\"{name}\"], or count what it holds with `count(@.{name}.*)`",
        path.source()
    ))
}

/// The last name in the argument of each `length()`.
fn names_in_length(source: &str) -> impl Iterator<Item = &str> {
    source.split("length(").skip(1).filter_map(|rest| last_name(rest.split(')').next()?.trim_end()))
}

/// The name that `path` ends in, written as `.name` or as `['name']`.
fn last_name(path: &str) -> Option<&str> {
    match path.strip_suffix(']') {
        Some(bracketed) => bracketed.rsplit(['\'', '"']).nth(1),
        None => path.rsplit('.').next(),
    }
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

fn check_lists(path: &JsonPath, document: &Document) -> Result<(), String> {
    let source = path.source();
    let singles: Vec<_> =
        names_used_as_lists(source).filter(|name| Forms::of(document, name).has_single).collect();
    if singles.is_empty() {
        return Ok(());
    }
    // A path that fails as it is has a message of its own.
    let Ok(as_it_is) = document.count(path) else { return Ok(()) };
    // A final `[*]` finds something either way: over one element, it gives the element's fields.
    let final_list = source.strip_suffix("[*]").map(|rest| rest.trim_end_matches([']', '\'', '"']));
    let is_misread = |names: &&[&str]| {
        let listed = with_lists(document, names);
        let ends_in_one = final_list.is_some_and(|rest| names.iter().any(|name| rest.ends_with(name)));
        let has_more = listed
            .count(path)
            .map_or_else(|error| matches!(error, PathError::MixedTypes(_)), |matches| matches > as_it_is);
        has_more || (ends_in_one && listed.select(path).ok() != document.select(path).ok())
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
        last_name(before).filter(|_| takes_items)
    })
}
