//! The languages that pick values out of replies.

mod css;
mod decimal;
mod jq;
mod jsonpath;

pub use css::Css;
pub use jq::{Jq, JqError, JqJob, JqPriority, JqVariables, JqWorkers, serve_jq_if_asked};
pub use jsonpath::{Document, JsonPath, PathError};

/// A query that compiles.
#[derive(Clone, Debug)]
pub struct Checked<T> {
    pub query: T,
    /// Why it must not run all the same. Configs with such a query have always loaded, and still must.
    pub flaw: Option<QueryFault>,
}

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
