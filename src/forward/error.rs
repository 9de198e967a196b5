use std::time::Duration;

use crate::common::budget::Exhausted;
use crate::common::failure::Failure;

/// Why freshd answers in place of the upstream. No message shows a path or a credential.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ForwardError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("the request's body stalled for longer than the forward's `timeout`")]
    TooSlow,
    #[error("{reason}, so this was not sent")]
    Limited { reason: String, wait: Duration },
    #[error("a reload changed this forward while the request waited; send it again")]
    Reloaded,
    #[error(
        "freshd has no open file left for another forwarded request; try again, or raise its limit on open files"
    )]
    NoFiles,
    #[error(transparent)]
    NoMemory(#[from] Exhausted),
    #[error(transparent)]
    Failed(#[from] Failure),
}
