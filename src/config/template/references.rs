//! Checks a template and finds what it refers to.

use std::sync::LazyLock;

use regex::Regex;

use super::syntax::{STRING, code_in, pattern};
use super::{RequestView, calls, jinja, signing};
use crate::config::fault::{Fault, Parsed};

const MAX_SOURCE_BYTES: usize = 256 * 1024;
const NAMES: [&str; 11] =
    ["env", "file", "api", "args", "jwt", "now", "nonce", "request", "item", "page", "previous"];

#[derive(Clone, Debug, PartialEq)]
pub enum Reference {
    Api(String),
    Argument(String),
    /// `optional` when the template copes with its absence.
    Env {
        name: String,
        optional: bool,
    },
    /// The path, where it is a literal.
    File(Option<String>),
    Item,
    Jwt,
    Nonce,
    Page,
    Previous,
    Request,
    /// `hmac` or `hash`.
    Signature,
}

/// One of our names with its first accessor; strings and attributes match with no group.
static NAME: LazyLock<Regex> = LazyLock::new(|| {
    let accessor = r#"\s*(?:\.\s*(\w+)(-[A-Za-z][\w-]*)?|[\[(]\s*["']([^"']*)["']\s*[\])])"#;
    pattern(&format!(r"{STRING}|\.\s*\w+|\b(env|file|api|args|jwt|now|nonce|request)\b(?:{accessor})?"))
});

/// A filter's name; strings match with no group.
static FILTER: LazyLock<Regex> = LazyLock::new(|| pattern(&format!(r"{STRING}|\|\s*(\w+)")));

pub fn find(source: &str) -> Parsed<Vec<Reference>> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(Fault::new(
            "a template is limited to 256 KiB",
            "move the text to a file, and use `file()`",
        ));
    }
    let template = jinja::TEXT.template_from_str(source).map_err(|error| {
        let remedy = "write placeholders like {{ env.NAME }}; for literal braces, write {{ '{{' }}";
        Fault::new(format!("the template is not valid: {}", error.detail().unwrap_or("syntax error")), remedy)
    })?;
    let mut references = Vec::new();
    for code in code_in(source) {
        for filter in FILTER.captures_iter(code).filter_map(|found| found.get(1)).map(|name| name.as_str()) {
            match filter {
                "hmac" | "hash" => references.push(Reference::Signature),
                _ if jinja::has_filter(filter) => {}
                _ => return Err(calls::unknown_filter(filter)),
            }
        }
        signing::check(code)?;
        references.extend(in_code(code, source)?);
    }
    let is_known = |name: &String| {
        NAMES.contains(&name.as_str()) || jinja::TEXT.globals().any(|(global, _)| global == name)
    };
    let free = template.undeclared_variables(false);
    // A template may well have an `item` or a `page` of its own, which only its parser can tell.
    let common = [("item", Reference::Item), ("page", Reference::Page), ("previous", Reference::Previous)];
    references.extend(common.into_iter().filter(|(name, _)| free.contains(*name)).map(|(_, found)| found));
    match free.into_iter().filter(|name| !is_known(name)).min() {
        None => Ok(references),
        Some(unknown) => Err(calls::unknown_name(&unknown, source, &NAMES)),
    }
}

/// The names that one expression of `source` uses.
pub fn in_code(code: &str, source: &str) -> Parsed<Vec<Reference>> {
    let mut references = Vec::new();
    for found in NAME.captures_iter(code) {
        let Some(root) = found.get(1).map(|root| root.as_str()) else { continue };
        if root == "now" || (matches!(root, "nonce" | "request") && is_the_templates_own(root, source)) {
            continue;
        }
        let name = found.get(2).or(found.get(4)).map(|name| name.as_str().to_owned());
        if let (Some(name), Some(dashed)) = (&name, found.get(3)) {
            let remedy = format!("write {root}['{name}{}']", dashed.as_str());
            return Err(Fault::new("a `-` in a name is read as a subtraction", remedy));
        }
        let optional = code.contains("default") || source.contains("defined");
        references.push(match (root, name) {
            ("file", path) => Reference::File(path),
            ("jwt", _) => Reference::Jwt,
            ("nonce", _) => Reference::Nonce,
            ("request", Some(part)) if !RequestView::PARTS.contains(&part.as_str()) => {
                let remedy = format!("use one of its parts: {}", RequestView::PARTS.join(", "));
                return Err(Fault::new(format!("there is no `request.{part}`"), remedy));
            }
            ("request", _) => Reference::Request,
            ("api", Some(name)) => Reference::Api(name),
            ("args", Some(name)) => Reference::Argument(name),
            (_, Some(name)) => Reference::Env { name, optional },
            (_, None) => {
                let remedy = format!("write {root}.NAME or {root}['NAME']");
                return Err(Fault::new(format!("`{root}` must be followed by a literal name"), remedy));
            }
        });
    }
    Ok(references)
}

/// Whether `name` is a variable of the template or the name of an argument, as in `dict(nonce=1)`.
fn is_the_templates_own(name: &str, source: &str) -> bool {
    let is_free = |template: minijinja::Template<'_, '_>| template.undeclared_variables(false).contains(name);
    let is_bound = calls::defines(source, name) || source.replace(' ', "").contains(&format!("{name}="));
    is_bound && !jinja::TEXT.template_from_str(source).is_ok_and(is_free)
}

/// Whether a tag in `source` uses one of our names that is among `roots`.
pub fn mentions(source: &str, roots: &[&str]) -> bool {
    let mut found =
        code_in(source).flat_map(|code| NAME.captures_iter(code)).filter_map(|found| found.get(1));
    found.any(|root| roots.contains(&root.as_str()))
}
