//! RFC 9535 queries, on jsonpath-rust.

mod dialects;
mod document;
mod node;
mod patterns;
mod validation;
mod walk;

use jsonpath_rust::parser::errors::JsonPathError;
use jsonpath_rust::parser::model::{JpQuery, Segment, Selector};
use jsonpath_rust::parser::parse_json_path;
use jsonpath_rust::query::JsonPathEvalContext;
use jsonpath_rust::query::queryable::Queryable;
use serde_json::Value;

use super::{Checked, QueryFault};
use crate::common::content::JsonError;
use crate::common::text;
pub use document::Document;
use node::Node;
use walk::SimpleSegment;

/// The most values that a query may visit or copy.
const MAX_NODES: usize = 20_000_000;

#[derive(Clone, Debug, PartialEq)]
pub struct JsonPath {
    source: Box<str>,
    steps: Vec<Step>,
    /// The same steps, if all of them can run on a document's bytes without a tree.
    simple_segments: Option<Box<[SimpleSegment]>>,
    singular: bool,
    /// A filter goes through the document again for each node that it tests.
    quadratic: bool,
    compares: bool,
    has_length_property: bool,
}

/// A part of a query that the crate runs on one node, and with one selector, at a time. Given many nodes it
/// orders `[a, b]` by selector rather than by node, and it has no bound on how much it collects.
#[derive(Clone, Debug, PartialEq)]
struct Step {
    descends: bool,
    selectors: Vec<JpQuery>,
}

#[derive(Debug, thiserror::Error)]
pub enum PathError {
    #[error("`{0}` matches nothing")]
    NoMatch(Box<str>),
    #[error("`{0}` selects or visits more than the limit of {1} values; narrow it")]
    TooMuch(Box<str>, usize),
    #[error(
        "`{0}` matches nothing, as `.length` is a name and not a size; write `length(@.tags)` in a filter, \
         use jq = \".tags | length\", or write `['length']` for the name"
    )]
    LengthProperty(Box<str>),
    #[error(
        "`{0}` compares a string with a number or a boolean, and those never match; write the value with quotes \
         where the data has them, or convert as in jq = \"map(select((.n | tonumber) > 5))\""
    )]
    MixedTypes(Box<str>),
    #[error("`{}` gives a part that is over {} larger than the whole; narrow it", .0, text::size(*.1 as u64))]
    TooLarge(Box<str>, usize),
    #[error(transparent)]
    Unreadable(#[from] JsonError),
}

impl JsonPath {
    /// For a query that is run at once, so that a flaw refuses it.
    pub fn parse(source: &str) -> Result<Self, QueryFault> {
        let Checked { query, flaw } = Self::check(source)?;
        flaw.map_or(Ok(query), Err)
    }

    pub fn check(source: &str) -> Result<Checked<Self>, QueryFault> {
        validation::check_size(source)?;
        let mut query = parse_json_path(source).map_err(|error| explain(source, &error))?;
        validation::check(&query.segments).map_err(|fault| dialects::extension(source).unwrap_or(fault))?;
        let flaw = dialects::misreading(source).or_else(|| patterns::misreading(&query.segments));
        node::take_over_comparisons(&mut query.segments);
        let singular = is_singular(&query.segments);
        let simple_segments = query.segments.iter().map(SimpleSegment::of).collect();
        let roots = validation::roots_in_filters(source);
        let steps = if !roots.is_empty() {
            // The query must run in one piece, since a step that ran alone would take its own input for `$`.
            validation::check_whole(&query.segments)?;
            vec![Step { descends: false, selectors: vec![query] }]
        } else {
            let steps = query.segments.into_iter().map(|segment| match segment {
                Segment::Descendant(inner) => Step::new(true, *inner),
                child => Step::new(false, child),
            });
            steps.collect()
        };
        let query = Self {
            source: source.into(),
            steps,
            simple_segments,
            singular,
            quadratic: roots.iter().any(|query| query.contains(['*', ':', ',']) || query.contains("..")),
            compares: dialects::without_strings(source).contains(['=', '<', '>']),
            has_length_property: dialects::has_length_property(source),
        };
        Ok(Checked { query, flaw })
    }

    pub fn is_singular(&self) -> bool {
        self.singular
    }

    /// Whether it can be run on a document's bytes, in one pass.
    pub fn is_simple(&self) -> bool {
        self.simple_segments.is_some()
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    /// The `name` of a path that starts with `$.name`.
    pub fn first_name(&self) -> Option<&str> {
        let Step { descends: false, selectors } = self.steps.first()? else { return None };
        let [query] = &selectors[..] else { return None };
        let Segment::Selector(Selector::Name(name)) = query.segments.first()? else { return None };
        Some(name)
    }

    /// The matches, in order.
    pub fn nodes<'a>(&self, root: &'a Value) -> Result<Vec<&'a Value>, PathError> {
        self.nodes_within(root, MAX_NODES)
    }

    /// No step may match more than `max_matches`.
    fn nodes_within<'a>(&self, root: &'a Value, max_matches: usize) -> Result<Vec<&'a Value>, PathError> {
        if self.quadratic {
            self.within(MAX_NODES, weight_of(root).saturating_pow(2))?;
        }
        if !self.compares && !self.has_length_property {
            return self.walk(root, max_matches);
        }
        let view = Node::over(root);
        let matches = self.walk(&view, max_matches)?;
        if self.has_length_property && view.length_meant_size() {
            return Err(PathError::LengthProperty(self.source.clone()));
        }
        if self.compares && view.has_field_of_other_type() {
            return Err(PathError::MixedTypes(self.source.clone()));
        }
        Ok(matches.into_iter().filter_map(Node::in_document).collect())
    }

    fn walk<'a, T: Queryable>(&self, root: &'a T, max_matches: usize) -> Result<Vec<&'a T>, PathError> {
        let mut context = JsonPathEvalContext::with_regex_cache();
        let mut nodes = vec![root];
        for step in &self.steps {
            if step.descends {
                nodes = self.with_descendants(nodes, max_matches)?;
            }
            let mut matches = Vec::new();
            for node in nodes {
                for selector in &step.selectors {
                    let found = selector.execute_with_context(node, &mut context).unwrap_or_default();
                    matches.extend(found.into_iter().map(|found| found.val));
                    self.within(max_matches, matches.len())?;
                }
            }
            nodes = matches;
        }
        Ok(nodes)
    }

    /// The value itself for a singular query, and an array for any other.
    pub fn select(&self, root: &Value) -> Result<Value, PathError> {
        let mut copies = self.selected(root, MAX_NODES)?.into_iter().cloned();
        Ok(if self.singular { copies.next().unwrap_or_default() } else { copies.collect() })
    }

    /// The matches, if they may be copied. A singular query must have one.
    fn selected<'a>(&self, root: &'a Value, max_matches: usize) -> Result<Vec<&'a Value>, PathError> {
        let nodes = self.nodes_within(root, max_matches)?;
        if self.singular {
            return if nodes.is_empty() { Err(PathError::NoMatch(self.source.clone())) } else { Ok(nodes) };
        }
        // Matches can overlap, so copies of them can be far larger than the document.
        let mut weight = 0;
        for node in &nodes {
            weight += weight_of(node);
            self.within(MAX_NODES, weight)?;
        }
        Ok(nodes)
    }

    pub fn first<'a>(&self, root: &'a Value) -> Result<Option<&'a Value>, PathError> {
        Ok(self.nodes(root)?.first().copied())
    }

    fn with_descendants<'a, T: Queryable>(
        &self,
        mut pending: Vec<&'a T>,
        max_matches: usize,
    ) -> Result<Vec<&'a T>, PathError> {
        pending.reverse();
        let mut visited = Vec::new();
        while let Some(node) = pending.pop() {
            match (node.as_array(), node.as_object()) {
                (Some(items), _) => pending.extend(items.iter().rev()),
                (_, Some(fields)) => pending.extend(fields.into_iter().rev().map(|(_, field)| field)),
                _ => continue,
            }
            visited.push(node);
            self.within(max_matches, visited.len())?;
        }
        Ok(visited)
    }

    fn within(&self, max_matches: usize, count: usize) -> Result<(), PathError> {
        if count > max_matches { Err(PathError::TooMuch(self.source.clone(), max_matches)) } else { Ok(()) }
    }
}

impl Step {
    fn new(descends: bool, segment: Segment) -> Self {
        let segments = match segment {
            Segment::Selectors(selectors) => selectors.into_iter().map(Segment::Selector).collect(),
            only => vec![only],
        };
        let selectors = segments.into_iter().map(|segment| JpQuery { segments: vec![segment] }).collect();
        Self { descends, selectors }
    }
}

fn is_singular(segments: &[Segment]) -> bool {
    segments
        .iter()
        .all(|segment| matches!(segment, Segment::Selector(Selector::Name(_) | Selector::Index(_))))
}

/// The values in `value`, a long string counting as several.
fn weight_of(value: &Value) -> usize {
    1 + match value {
        Value::Array(items) => items.iter().map(weight_of).sum(),
        Value::Object(fields) => fields.iter().map(|(name, field)| name.len() / 64 + weight_of(field)).sum(),
        Value::String(text) => text.len() / 64,
        _ => 0,
    }
}

fn explain(source: &str, error: &JsonPathError) -> QueryFault {
    if let Some(fault) = dialects::extension(source).filter(|_| source.starts_with('$')) {
        return fault;
    }
    let cause = match error {
        JsonPathError::PestError(error) => {
            let column =
                error.to_string().lines().next().and_then(|at| Some(at.rsplit_once(':')?.1.to_owned()));
            format!("the JSONPath cannot be read past character {}", column.unwrap_or_default())
        }
        other => format!("the JSONPath is not valid: {other}"),
    };
    let is_plain = |c: char| c.is_alphanumeric() || c == '_';
    let awkward_name = source.split(['.', '[']).skip(1).find(|name| {
        name.chars().all(|c| is_plain(c) || "-@#:$".contains(c))
            && (!name.chars().all(is_plain) || name.starts_with(|c: char| c.is_ascii_digit()))
    });
    let remedy = match awkward_name {
        _ if source.is_empty() => "write it like `$.items[0].name`".into(),
        _ if !source.starts_with('$') => format!("start it with `$`: `$.{}`", source.trim_start_matches('.')),
        Some(index) if index.bytes().all(|byte| byte.is_ascii_digit()) => {
            let bracketed = with_indexes(source);
            format!("put an index in brackets: `{bracketed}`; if it is a name, write `['{index}']`")
        }
        Some(name) => {
            format!(
                "put the name in brackets: `{}`",
                source.replacen(&format!(".{name}"), &format!("['{name}']"), 1)
            )
        }
        None if source.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.len() > 15) => {
            dialects::LONG_NUMBERS.into()
        }
        None => "write it as RFC 9535 does, like `$.items[0].name` or `$.items[?@.price < 10]`".into(),
    };
    QueryFault::new(cause, remedy)
}

/// `$.a.0.b` as `$.a[0].b`.
fn with_indexes(source: &str) -> String {
    let mut pieces = source.split('.');
    let mut rewritten = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (name, rest) = piece.split_at(piece.find('[').unwrap_or(piece.len()));
        rewritten += &name.parse::<u64>().map_or(format!(".{piece}"), |index| format!("[{index}]{rest}"));
    }
    rewritten
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;
    use serde_json::json;

    use super::*;

    #[test]
    fn work_that_multiplies_is_refused_at_once() {
        for query in ["$[?$[?$[?@]]]", "$[?@..[?@..[?@]]]", "$[?count($[?@]) > 1]"] {
            assert!(JsonPath::parse(query).unwrap_err().remedy.contains("jq"), "{query}");
        }
        let long: Value = (0..10_000).collect();
        for query in ["$[?$.*.a]", "$[?$..a]", "$[?$[ 1 : ]]"] {
            assert!(
                matches!(JsonPath::parse(query).unwrap().select(&long), Err(PathError::TooMuch(..))),
                "{query}"
            );
        }
        assert_eq!(select("$[?@ == $[7]]", &long), json!([7]));
    }

    fn select(query: &str, document: &Value) -> Value {
        JsonPath::parse(query).unwrap().select(document).unwrap()
    }

    #[test]
    fn several_selectors_are_applied_node_by_node() {
        let document = json!([{"a": 1, "b": 2}, {"a": 3, "b": 4}]);
        assert_eq!(select("$[*]['a','b']", &document), json!([1, 2, 3, 4]));
        assert_eq!(select("$..['a','b']", &document), json!([1, 2, 3, 4]));
    }

    #[test]
    fn a_filter_finds_names_in_a_wide_object() {
        let wide: Value = (0..200).map(|number| (format!("k{number}"), number)).collect();
        assert_eq!(select("$[?@ == $.k150 || @ == $.absent]", &wide), json!([150]));
    }

    #[test]
    fn a_name_with_a_dash_gets_its_bracket_form() {
        assert_eq!(JsonPath::parse("$.a-b.c").unwrap_err().remedy, "put the name in brackets: `$['a-b'].c`");
    }

    #[test]
    fn a_number_after_a_dot_gets_its_index_form() {
        let remedy = JsonPath::parse("$.items.0.tags.10").unwrap_err().remedy;
        assert_eq!(remedy, "put an index in brackets: `$.items[0].tags[10]`; if it is a name, write `['0']`");
    }

    #[test]
    fn a_fault_quotes_only_what_is_wrong() {
        for (query, wrong) in [("$.items.[0]", ".["), ("$[?@.name='a' || @.b=1]", "="), ("$[?@.a=1]", "=")] {
            let cause = JsonPath::parse(query).unwrap_err().cause;
            assert_eq!(cause, format!("the JSONPath has `{wrong}`, which is not in RFC 9535"));
        }
    }

    #[test]
    fn queries_that_the_crate_would_get_wrong_are_refused_with_jq() {
        for query in ["$[?@[?@>1]]", "$[?count(@.*)==0]", "$[?count(@.a)<2]"] {
            assert!(JsonPath::parse(query).unwrap_err().remedy.contains("jq"), "{query}");
        }
    }

    #[derive(Deserialize)]
    struct Case {
        selector: String,
        #[serde(default)]
        document: Value,
        result: Option<Value>,
        #[serde(default)]
        results: Vec<Value>,
    }

    #[test]
    #[ignore = "needs the JSONPath Compliance Test Suite's cts.json in JSONPATH_CTS"]
    fn no_case_of_the_compliance_suite_gives_a_wrong_result() {
        let path = std::env::var("JSONPATH_CTS").expect("JSONPATH_CTS must name cts.json");
        let suite: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let cases: Vec<Case> = serde_json::from_str(&suite["tests"].to_string()).unwrap();
        let (mut refused, mut wrong, mut walked) = (Vec::new(), Vec::new(), 0);
        for case in &cases {
            let allowed: Vec<_> = case.result.iter().chain(&case.results).collect();
            match JsonPath::parse(&case.selector) {
                Err(_) if allowed.is_empty() => {}
                Err(fault) if fault.remedy.contains("jq") => refused.push(&case.selector),
                Err(_) => wrong.push(&case.selector),
                Ok(path) => {
                    let found: Value = path.nodes(&case.document).unwrap().into_iter().cloned().collect();
                    if !allowed.contains(&&found) {
                        wrong.push(&case.selector);
                    }
                    let document = Document::new(&crate::common::content::Content::json(&case.document));
                    if let Some(walk) = document.select_in_bytes(&path) {
                        let general = path.select(&case.document).map(|part| part.to_string().into_bytes());
                        assert_eq!(format!("{walk:?}"), format!("{general:?}"), "{}", case.selector);
                        walked += 1;
                    }
                }
            }
        }
        println!("{} cases, {walked} also with no tree; refused with a jq form: {refused:?}", cases.len());
        assert!(
            cases.len() > 700 && walked > 100 && refused.len() < 10 && wrong.is_empty(),
            "wrong: {wrong:?}"
        );
    }
}
