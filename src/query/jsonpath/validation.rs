//! Refuses what jsonpath-rust would answer wrongly or too slowly, and what RFC 9535 calls ill-typed.

use jsonpath_rust::parser::model::{
    Comparable, Comparison, Filter, FilterAtom, FnArg, Literal, Segment, Selector, Test, TestFunction,
};

use super::dialects::without_strings;
use super::{QueryFault, is_singular};

const MAX_SOURCE_BYTES: usize = 1024;
/// The parser backtracks, so its time doubles or more with each level.
const MAX_DEPTH: usize = 6;

type Validated = Result<(), QueryFault>;

pub fn check_size(source: &str) -> Validated {
    let depths = source.chars().scan(0usize, |depth, c| {
        *depth = match c {
            '(' | '[' => *depth + 1,
            ')' | ']' => depth.saturating_sub(1),
            _ => *depth,
        };
        Some(*depth)
    });
    if source.len() > MAX_SOURCE_BYTES || depths.max() > Some(MAX_DEPTH) {
        let cause =
            format!("a JSONPath is limited to {MAX_SOURCE_BYTES} bytes and {MAX_DEPTH} levels of brackets");
        return Err(QueryFault::new(cause, "use `jq` for a query of this size"));
    }
    Ok(())
}

pub fn check(segments: &[Segment]) -> Validated {
    segments.iter().flat_map(selectors).try_for_each(|selector| match selector {
        Selector::Filter(filter) => check_filter(filter),
        _ => Ok(()),
    })
}

/// The queries that start at a second or later `$`, with their strings emptied.
pub fn roots_in_filters(source: &str) -> Vec<String> {
    let query = |rest: &str| {
        let mut depth = 0;
        let goes_on = |c: &char| {
            depth += i32::from(*c == '[') - i32::from(*c == ']');
            depth > 0 || (depth == 0 && !"),=!<>&|".contains(*c))
        };
        rest.chars().take_while(goes_on).collect()
    };
    without_strings(source).split('$').skip(2).map(query).collect()
}

/// At most how many times over the `[a, b]` inside a filter can match one node.
pub fn repeats_in_filters(source: &str) -> usize {
    let mut depth = 0;
    let is_inner_comma = |c: &char| {
        depth += i32::from(*c == '[') - i32::from(*c == ']');
        *c == ',' && depth > 1
    };
    1 + without_strings(source).chars().filter(is_inner_comma).count()
}

/// For a query that the crate must run in one piece.
pub fn check_whole(segments: &[Segment]) -> Validated {
    let descents = segments.iter().filter(|segment| matches!(segment, Segment::Descendant(_))).count();
    if descents > 1 || segments.iter().any(|segment| selectors(segment).len() > 1) {
        let cause = "a query with `$` in a filter may have only one `..`, and no `[a, b]`";
        return Err(QueryFault::new(cause, "use `jq` for this query"));
    }
    Ok(())
}

pub fn selectors(segment: &Segment) -> &[Selector] {
    match segment {
        Segment::Descendant(inner) => selectors(inner),
        Segment::Selector(selector) => std::slice::from_ref(selector),
        Segment::Selectors(selectors) => selectors,
    }
}

fn check_filter(filter: &Filter) -> Validated {
    match filter {
        Filter::Or(parts) | Filter::And(parts) => parts.iter().try_for_each(check_filter),
        Filter::Atom(FilterAtom::Filter { expr, .. }) => check_filter(expr),
        Filter::Atom(FilterAtom::Comparison(comparison)) => check_comparison(comparison),
        Filter::Atom(FilterAtom::Test { expr, .. }) => match &**expr {
            Test::Function(function) if gives_value(function) => {
                Err(ill_typed("its result must be compared"))
            }
            test => check_test(test),
        },
    }
}

fn check_comparison(comparison: &Comparison) -> Validated {
    use Comparison::{Eq, Gt, Gte, Lt, Lte, Ne};
    let (left, right) = comparison.vals();
    for side in [left, right] {
        match side {
            Comparable::Function(function) if gives_value(function) => check_function(function)?,
            Comparable::Function(_) => return Err(ill_typed("it is a test, and cannot be compared")),
            _ => {}
        }
    }
    // When nothing matches, the crate's `count` gives no value rather than 0. That matters only if 0 would pass the test.
    let counts = |side| matches!(side, &Comparable::Function(TestFunction::Count(_)));
    let zero_passes_as_nothing_does = match (comparison, right) {
        (Eq(..) | Ne(..) | Gte(..), Comparable::Literal(Literal::Int(1..))) => true,
        (Gt(..), Comparable::Literal(Literal::Int(0..))) => true,
        (Eq(..) | Ne(..) | Gt(..) | Gte(..) | Lt(..) | Lte(..), _) => false,
    };
    if counts(right) || (counts(left) && !zero_passes_as_nothing_does) {
        let cause =
            "`count()` is supported only on the left of `==`, `!=`, `>=` or `>` and a positive number";
        return Err(QueryFault::new(cause, "use `length()`, or jq = \"map(select(length == 0))\""));
    }
    Ok(())
}

fn check_test(test: &Test) -> Validated {
    let segments = match test {
        Test::Function(function) => return check_function(function),
        Test::RelQuery(segments) => segments,
        Test::AbsQuery(query) => &query.segments,
    };
    let is_filter = |selector: &Selector| matches!(selector, Selector::Filter(_));
    let starts_with_filter = segments.first().is_some_and(|first| selectors(first).iter().any(is_filter));
    if starts_with_filter && matches!(test, Test::RelQuery(_)) {
        let remedy = "use jq = \"map(select(any(.[]; . > 1)))\" with your own test";
        return Err(QueryFault::new(
            "a filter directly inside a filter, `@[?...]`, is not supported",
            remedy,
        ));
    }
    let has_filter = segments.iter().flat_map(selectors).any(is_filter);
    let descends = segments.iter().any(|segment| matches!(segment, Segment::Descendant(_)));
    if has_filter && (descends || matches!(test, Test::AbsQuery(_))) {
        let cause = "a filter inside a filter may not follow `$` or `..`";
        return Err(QueryFault::new(cause, "use `jq` for this query"));
    }
    let multiplies = |segment: &&Segment| !matches!(segment, Segment::Selector(_));
    if segments.iter().filter(multiplies).count() > 1 {
        let cause = "a query inside a filter may have only one `..` or `[a, b]`";
        return Err(QueryFault::new(cause, "use `jq` for this query"));
    }
    check(segments)
}

fn gives_value(function: &TestFunction) -> bool {
    matches!(function, TestFunction::Length(_) | TestFunction::Count(_) | TestFunction::Value(_))
}

fn check_function(function: &TestFunction) -> Validated {
    match function {
        TestFunction::Length(argument) => check_value(argument),
        TestFunction::Count(FnArg::Test(nodes)) | TestFunction::Value(FnArg::Test(nodes))
            if !matches!(**nodes, Test::Function(_)) =>
        {
            check_test(nodes)
        }
        TestFunction::Count(_) | TestFunction::Value(_) => Err(ill_typed("its argument must be a query")),
        TestFunction::Match(text, pattern) | TestFunction::Search(text, pattern) => {
            check_value(text).and_then(|()| check_value(pattern))
        }
        _ => Err(QueryFault::new(
            "the JSONPath calls a function that RFC 9535 does not have",
            "use `length`, `count`, `value`, `match` or `search`, or use `jq`",
        )),
    }
}

fn check_value(argument: &FnArg) -> Validated {
    let fits = match argument {
        FnArg::Literal(_) => true,
        FnArg::Filter(_) => false,
        FnArg::Test(test) => match &**test {
            Test::RelQuery(segments) => is_singular(segments),
            Test::AbsQuery(query) => is_singular(&query.segments),
            Test::Function(function) => check_function(function).map(|()| gives_value(function))?,
        },
    };
    if fits { Ok(()) } else { Err(ill_typed("its argument must be a single value")) }
}

fn ill_typed(rule: &str) -> QueryFault {
    let remedy = "write it like `$[?length(@.tags) > 1]`, or use jq = \"map(select(.tags | length > 1))\"";
    QueryFault::new(format!("a JSONPath function is misused: {rule}"), remedy)
}
