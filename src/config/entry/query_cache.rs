//! The jq programs and JSONPaths that a config has compiled so far.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use crate::config::fault::Parsed;
use crate::query::{Checked, Jq, JsonPath};

#[derive(Default)]
pub struct QueryCache {
    pub programs: RefCell<HashMap<String, Checked<Jq>>>,
    pub paths: RefCell<HashMap<String, Checked<Arc<JsonPath>>>>,
}

/// Many entries share a few queries, and compiling one costs far more than the rest of an entry.
pub fn remembered<T: Clone>(
    known: &RefCell<HashMap<String, T>>,
    source: &str,
    parse: impl FnOnce(&str) -> Parsed<T>,
) -> Parsed<T> {
    if let Some(found) = known.borrow().get(source) {
        return Ok(found.clone());
    }
    let parsed = parse(source)?;
    known.borrow_mut().insert(source.into(), parsed.clone());
    Ok(parsed)
}
