//! The methods and paths that a forward lets through.

use globset::{GlobBuilder, GlobMatcher};
use http::Method;
use percent_encoding::percent_decode_str;

use crate::config::fault::{Fault, Parsed};
use crate::config::node::Node;
use crate::config::scalar;

const EXAMPLE: &str = "write it like \"GET /repos/**\" or \"* /issues/*\"";

/// `None` is the default: GET and HEAD of anything.
#[derive(Default)]
pub struct Allow(Option<Vec<Rule>>);

struct Rule {
    /// `None` for any.
    method: Option<Method>,
    /// A `%2F` in the rule is part of a segment here.
    path: Pattern,
    /// And here it is a slash, as it is to a server that decodes before it splits.
    decoded_path: Pattern,
}

/// A glob whose wildcards never stand for an empty name, since `/bucket/` is the bucket and no object in it.
struct Pattern {
    glob: GlobMatcher,
    ends_in_wildcard: bool,
}

impl Allow {
    pub fn read(node: &Node) -> Parsed<Self> {
        scalar::each(node, |item| Rule::parse(scalar::text(item)?)).map(|rules| Self(Some(rules)))
    }

    /// `path` is decoded, but for the slashes within a segment.
    pub fn permits(&self, method: &Method, path: &str) -> bool {
        self.any_rule(method, |rule| rule.path.is_match(path))
    }

    /// `path` is wholly decoded.
    pub fn permits_decoded(&self, method: &Method, path: &str) -> bool {
        self.any_rule(method, |rule| rule.decoded_path.is_match(path))
    }

    fn any_rule(&self, method: &Method, matches: impl Fn(&Rule) -> bool) -> bool {
        let Some(rules) = &self.0 else { return matches!(*method, Method::GET | Method::HEAD) };
        let has_method = |rule: &&Rule| rule.method.as_ref().is_none_or(|own| own == method);
        !is_never_forwarded(method) && rules.iter().filter(has_method).any(matches)
    }

    /// Decodes `path` as [`Self::permits`] wants it.
    pub fn decode_segments(path: &str) -> String {
        let decode = |segment| percent_decode_str(segment).decode_utf8_lossy().replace('/', "%2F");
        path.split('/').map(decode).collect::<Vec<_>>().join("/")
    }
}

/// These open a tunnel, or ask for the request back with its credential.
fn is_never_forwarded(method: &Method) -> bool {
    ["CONNECT", "TRACE", "TRACK"].iter().any(|name| name.eq_ignore_ascii_case(method.as_str()))
}

impl Rule {
    fn parse(text: &str) -> Parsed<Self> {
        let wrong = |cause: &str| Fault::new(format!("`{}` {cause}", text.escape_debug()), EXAMPLE);
        let parts = text.trim().split_once(' ').map(|(method, path)| (method, path.trim_start()));
        let (method, path) = parts.ok_or_else(|| wrong("is not a method and a path"))?;
        if !path.starts_with('/') {
            return Err(wrong("has a path that does not start with `/`"));
        }
        if path.split_once('?').is_some_and(|(_, query)| query.contains('=')) {
            return Err(wrong("has a query, and only the path is matched"));
        }
        let is_word = method.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'-');
        let method = match method.to_ascii_uppercase().parse::<Method>() {
            _ if method == "*" => None,
            Ok(method) if is_never_forwarded(&method) => {
                return Err(wrong("has a method that is never forwarded"));
            }
            Ok(method) if is_word => Some(method),
            _ => return Err(wrong("does not start with one method, or `*`")),
        };
        let compile =
            |path: &str| Pattern::new(path).map_err(|error| wrong(&format!("is wrong: {}", error.kind())));
        let path = Allow::decode_segments(path);
        Ok(Self { method, path: compile(&path)?, decoded_path: compile(&path.replace("%2F", "/"))? })
    }
}

impl Pattern {
    fn new(path: &str) -> Result<Self, globset::Error> {
        let segments: Vec<_> = path.split('/').map(|it| if it == "*" { "?*" } else { it }).collect();
        let glob = GlobBuilder::new(&segments.join("/")).literal_separator(true).build()?.compile_matcher();
        Ok(Self { glob, ends_in_wildcard: segments.last().is_some_and(|last| last.contains('*')) })
    }

    fn is_match(&self, path: &str) -> bool {
        let bare = path.trim_end_matches('/');
        let must_match_bare = self.ends_in_wildcard && !bare.is_empty() && bare.len() < path.len();
        self.glob.is_match(path) && (!must_match_bare || self.glob.is_match(bare))
    }
}
