//! A mistake in one value, before it is given its place in the file.

use super::node::Node;
use crate::query::QueryFault;

/// Why one value is wrong.
#[derive(Debug, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct Fault {
    pub cause: String,
    pub remedy: String,
}

pub type Parsed<T> = Result<T, Fault>;

impl Fault {
    pub fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into() }
    }

    pub fn expected(what: &str, found: &Node, example: &str) -> Self {
        Self::new(format!("expected {what}, found {}", found.kind()), format!("write it like {example}"))
    }
}

impl From<QueryFault> for Fault {
    fn from(fault: QueryFault) -> Self {
        Self::new(fault.cause, fault.remedy)
    }
}
