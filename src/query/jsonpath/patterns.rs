//! Refuses a pattern of `match` or `search` that cannot have been meant. RFC 9535 has it match nothing, in silence.

use jsonpath_rust::parser::model::{
    Filter, FilterAtom, FnArg, JpQuery, Literal, Segment, Selector, Test, TestFunction,
};
use regex::Regex;

use super::QueryFault;
use super::validation::selectors;

pub fn misreading(segments: &[Segment]) -> Option<QueryFault> {
    segments.iter().flat_map(selectors).find_map(|selector| match selector {
        Selector::Filter(filter) => in_filter(filter),
        _ => None,
    })
}

fn in_filter(filter: &Filter) -> Option<QueryFault> {
    match filter {
        Filter::Or(parts) | Filter::And(parts) => parts.iter().find_map(in_filter),
        Filter::Atom(FilterAtom::Filter { expr, .. }) => in_filter(expr),
        Filter::Atom(FilterAtom::Comparison(_)) => None,
        Filter::Atom(FilterAtom::Test { expr, .. }) => match &**expr {
            Test::RelQuery(segments) | Test::AbsQuery(JpQuery { segments }) => misreading(segments),
            Test::Function(function) => match &**function {
                TestFunction::Match(_, FnArg::Literal(Literal::String(pattern)))
                | TestFunction::Search(_, FnArg::Literal(Literal::String(pattern))) => fault_of(pattern),
                _ => None,
            },
        },
    }
}

fn fault_of(pattern: &str) -> Option<QueryFault> {
    let (what, remedy) = if is_between_slashes(pattern) {
        (
            "is written as in JavaScript",
            "leave out the slashes, and start it with `(?i)` to ignore case; `[/]` is a slash",
        )
    } else if Regex::new(pattern).is_err() {
        (
            "is not a regular expression that RFC 9535 allows",
            "write `.*` for any text and `[.]` for a dot; for look-around and back-references use jq's `test`",
        )
    } else {
        return None;
    };
    Some(QueryFault::new(format!("the JSONPath's pattern `{pattern}` {what}"), remedy))
}

/// `/api/` may well be part of a path, so slashes count as delimiters only with flags or an anchor.
fn is_between_slashes(pattern: &str) -> bool {
    pattern.strip_prefix('/').and_then(|rest| rest.rsplit_once('/')).is_some_and(|(inside, flags)| {
        let is_anchored = inside.starts_with('^') || (inside.ends_with('$') && !inside.ends_with("\\$"));
        is_anchored || ["i", "g", "gi", "ig"].contains(&flags)
    })
}
