//! Catches an XML reply that is not the document that an entry's JSONPaths were written for, such as an `<error>`
//! with status 200. A path with a wildcard would give `[]` for it, as if the list were empty.

use std::borrow::Cow;

use crate::json::Scanner;
use crate::query::{Document, JsonPath};

/// By the name after any prefix, in lower case.
const ERROR_ELEMENTS: [&str; 3] = ["error", "errors", "fault"];

/// `document` is decoded XML. The error is the cause and the remedy.
pub fn check(paths: &[&JsonPath], document: &Document) -> Result<(), String> {
    let Some((root, content)) = only_child(document.json()) else { return Ok(()) };
    let has_other_root = paths.iter().all(|path| path.first_name().is_some_and(|name| name != root));
    let is_selected = |name: &str| paths.iter().any(|path| path.source().contains(name));
    // SOAP wraps its `Fault` in an `Envelope` and a `Body`.
    let mut nested = std::iter::successors(Some((root.clone(), content)), |(_, content)| only_child(content));
    let error = nested.find(|(name, content)| is_error(name, content) && !is_selected(name));
    let found = match error {
        Some((name, _)) => format!("holds only an <{name:.40}>; check the upstream"),
        None if has_other_root => format!("has the root <{root:.40}>; check the upstream and the path"),
        None => return Ok(()),
    };
    match paths {
        [first, ..] if paths.iter().all(|path| document.count(path).is_ok_and(|matches| matches == 0)) => {
            Err(format!("`{}` matches nothing, as the reply {found}", first.source()))
        }
        _ => Ok(()),
    }
}

/// `<errors/>` and `<error>0</error>` are how some APIs say that all is well.
fn is_error(name: &str, content: &[u8]) -> bool {
    let name = name.rsplit(':').next().unwrap_or(name).to_ascii_lowercase();
    ERROR_ELEMENTS.contains(&name.as_str()) && !matches!(content, b"null" | br#""0""# | br#""false""#)
}

/// The name and content of the one element inside `element`, if it has just one. Attributes do not count.
fn only_child(element: &[u8]) -> Option<(Cow<'_, str>, &[u8])> {
    let mut only = None;
    Scanner::new(element)?.each_field(|scanner, name| {
        let name = name.text()?;
        if name.starts_with('@') {
            return scanner.skip_value();
        }
        if only.is_some() || scanner.peek()? == b'[' {
            return None;
        }
        only = Some((name, scanner.value()?));
        Some(())
    })?;
    only
}
