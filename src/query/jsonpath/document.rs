//! JSON that paths are run on. Its tree is built only if one of them needs it.

use std::cell::OnceCell;

use bytes::Bytes;
use serde_json::Value;

use super::{JsonPath, MAX_NODES, PathError, validation, walk, weight_of};
use crate::common::content::{Content, JsonError};
use crate::json::{Scanner, parse_tree};

/// Matches can overlap, and so come to far more than their document. In a [`Document::bounded`], a part may have
/// this many bytes more than the document,
const MAX_GROWTH: usize = 32 << 20;
/// and a step this many more matches than the document has bytes.
const MAX_EXTRA_MATCHES: usize = 1_000_000;

pub struct Document {
    json: Bytes,
    tree: OnceCell<Value>,
    bounds: Option<Bounds>,
}

#[derive(Clone, Copy)]
struct Bounds {
    growth: usize,
    matches: usize,
}

impl Document {
    pub fn new(content: &Content) -> Self {
        Self { json: content.to_json(), tree: OnceCell::new(), bounds: None }
    }

    /// For paths that anyone may send: their memory stays in proportion to the document.
    pub fn bounded(content: &Content) -> Self {
        let document = Self::new(content);
        let matches = MAX_NODES.min(document.json.len() + MAX_EXTRA_MATCHES);
        Self { bounds: Some(Bounds { growth: MAX_GROWTH, matches }), ..document }
    }

    pub fn json(&self) -> &[u8] {
        &self.json
    }

    pub fn tree(&self) -> Result<&Value, PathError> {
        if let Some(tree) = self.tree.get() {
            return Ok(tree);
        }
        let tree = parse_tree(&self.json).map_err(JsonError::from)?;
        Ok(self.tree.get_or_init(|| tree))
    }

    /// As JSON: the value itself for a singular query, and an array for any other.
    pub fn select(&self, path: &JsonPath) -> Result<Vec<u8>, PathError> {
        self.select_in_bytes(path).unwrap_or_else(|| self.select_in_tree(path))
    }

    /// How many values `path` matches.
    pub fn count(&self, path: &JsonPath) -> Result<usize, PathError> {
        match self.select_in_bytes(path) {
            Some(matches) if path.singular => Ok(matches.is_ok().into()),
            Some(matches) => {
                Ok(Scanner::new(&matches?).and_then(|array| walk::count(&array)).unwrap_or(0) as usize)
            }
            None => Ok(path.nodes(self.tree()?)?.len()),
        }
    }

    /// The first match.
    pub fn first(&self, path: &JsonPath) -> Result<Option<Value>, PathError> {
        match path.singular.then(|| self.select_in_bytes(path)).flatten() {
            Some(Ok(json)) => Ok(Some(parse_tree(&json).map_err(JsonError::from)?)),
            Some(Err(_)) => Ok(None),
            None => Ok(path.first(self.tree()?)?.cloned()),
        }
    }

    /// `None` if the answer needs a tree.
    pub(super) fn select_in_bytes(&self, path: &JsonPath) -> Option<Result<Vec<u8>, PathError>> {
        let json = walk::matches(path.simple_segments.as_ref()?, &self.json, !path.singular)?;
        let is_nothing = if path.singular { json.is_empty() } else { json == b"[]" };
        match is_nothing {
            // Whether `.length` was meant as a size decides the error.
            true if path.has_length_property => None,
            true if path.singular => Some(Err(PathError::NoMatch(path.source.clone()))),
            _ => Some(Ok(json)),
        }
    }

    fn select_in_tree(&self, path: &JsonPath) -> Result<Vec<u8>, PathError> {
        let tree = self.tree()?;
        let Bounds { growth, matches } =
            self.bounds.unwrap_or(Bounds { growth: usize::MAX, matches: MAX_NODES });
        // What the crate collects inside a filter cannot be counted as it grows.
        let repeats = validation::repeats_in_filters(&path.source);
        if self.bounds.is_some() && repeats > 1 {
            path.within(matches, weight_of(tree).saturating_mul(repeats))?;
        }
        let mut json = Vec::from_iter((!path.singular).then_some(b'['));
        for (position, node) in path.selected(tree, matches)?.into_iter().enumerate() {
            json.extend((position > 0).then_some(b','));
            serde_json::to_writer(&mut json, node).map_err(JsonError::from)?;
            if json.len().saturating_sub(self.json.len()) > growth {
                return Err(PathError::TooLarge(path.source.clone(), growth));
            }
        }
        json.extend((!path.singular).then_some(b']'));
        Ok(json)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;
    use crate::json::samples;

    fn simple_path() -> impl Strategy<Value = JsonPath> {
        let segment = prop_oneof![
            3 => r#"\.(a|a|b|é|length)|\['(|/|q"|\\u0061)'\]"#,
            3 => r"\.\*",
            2 => r"\[(0|-?[1-4])\]",
            2 => r"\[(0|-?[1-5])?:(0|-?[1-5])?(:[1-3])?\]",
        ];
        prop::collection::vec(segment, 0..4)
            .prop_map(|simple_segments| JsonPath::parse(&format!("${}", simple_segments.concat())).unwrap())
    }

    fn shown(result: Result<Vec<u8>, PathError>) -> Result<String, String> {
        result.map(|json| String::from_utf8(json).unwrap()).map_err(|error| error.to_string())
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 500, ..seeded() })]

        #[test]
        fn a_walk_gives_the_bytes_and_errors_of_a_tree(
            json in samples::doubtful(),
            paths in prop::collection::vec(simple_path(), 12),
        ) {
            let content = Content::compact_json(json.into());
            let (document, tree) = (Document::new(&content), content.tree());
            for path in &paths {
                let general = tree.as_ref().map_err(ToString::to_string).and_then(|tree| {
                    shown(path.select(tree).map(|part| part.to_string().into()))
                });
                prop_assert_eq!(&shown(document.select(path)), &general, "{}", path.source());
                prop_assert_eq!(&shown(document.select_in_tree(path)), &general, "{}", path.source());
                let count = tree.as_ref().ok().and_then(|tree| Some(path.nodes(tree).ok()?.len()));
                prop_assert_eq!(document.count(path).ok(), count, "{}", path.source());
                let first = tree.as_ref().ok().and_then(|tree| Some(path.first(tree).ok()?.cloned()));
                prop_assert_eq!(document.first(path).ok(), first, "{}", path.source());
            }
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_simple_path_needs_no_tree(json in samples::container(), path in simple_path()) {
            let document = Document::new(&Content::compact_json(json.into()));
            document.select(&path).ok();
            prop_assert!(document.tree.get().is_none() || path.has_length_property);
        }
    }

    #[test]
    fn a_part_may_outgrow_its_document_only_so_far() {
        let document = Document {
            bounds: Some(Bounds { growth: 10, matches: 4 }),
            ..Document::new(&Content::compact_json("[12345]".into()))
        };
        let select = |path| shown(document.select(&JsonPath::parse(path).unwrap()));
        assert_eq!(select("$[0,0]").unwrap(), "[12345,12345]");
        assert!(select("$[0,0,0]").unwrap_err().contains("over 10 B larger than the whole"));
        assert_eq!(select("$[?$[0,0]]").unwrap(), "[12345]");
        for path in ["$[0,0,0,0,0].a", "$[?@[0,0,0]]"] {
            assert!(select(path).unwrap_err().contains("limit of 4 values"), "{path}");
        }
    }
}
