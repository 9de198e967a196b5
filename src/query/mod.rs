//! The languages that pick values out of replies.

mod css;
mod jq;
mod jsonpath;

pub use css::Css;
pub use jq::{Jq, JqVariables, JqWorkers, serve_jq_if_asked};
pub use jsonpath::{JsonPath, PathError};

/// Why a query does not compile.
#[derive(Clone, Debug, PartialEq)]
pub struct QueryFault {
    pub cause: String,
    pub remedy: String,
}

impl QueryFault {
    fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into() }
    }
}
