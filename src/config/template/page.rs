//! What a template makes of `page` and `previous` while they are none.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;

use super::syntax::pattern;

const BARE_PAGE: &str = r"\{\{-?\s*page\s*-?\}\}";

pub fn is_only_page(source: &str) -> bool {
    static WHOLE: LazyLock<Regex> = LazyLock::new(|| pattern(&format!("^{BARE_PAGE}$")));
    source.contains("page") && WHOLE.is_match(source)
}

/// Whether `page` is a part of longer text, which would have a gap on a first page with no cursor.
pub fn needs_a_page(source: &str) -> bool {
    static ANYWHERE: LazyLock<Regex> = LazyLock::new(|| pattern(BARE_PAGE));
    ANYWHERE.is_match(source) && !is_only_page(source) && !source.contains("{%")
}

/// `url` without the query parameters that are only `page`.
pub fn without_page_parameters(url: &str) -> Cow<'_, str> {
    let Some((address, query)) = url.split_once('?').filter(|(_, query)| query.contains("page")) else {
        return url.into();
    };
    let is_kept = |pair: &&str| !pair.split_once('=').is_some_and(|(_, value)| is_only_page(value));
    match query.split('&').filter(is_kept).collect::<Vec<_>>().join("&") {
        kept if kept.is_empty() => address.into(),
        kept => format!("{address}?{kept}").into(),
    }
}

/// Jinja's `default` and `defined` take none for a value, so a template that asks them about `name` gets no `name`.
pub fn asks_if_defined(source: &str, name: &str) -> bool {
    static QUESTION: LazyLock<Regex> =
        LazyLock::new(|| pattern(r"\b(page|previous)\s*(?:\|\s*default|is\s+(?:not\s+)?(?:un)?defined)\b"));
    source.contains(name) && QUESTION.captures_iter(source).any(|found| &found[1] == name)
}
