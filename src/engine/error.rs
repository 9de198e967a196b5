use std::time::Duration;

use crate::common::failure::Failure;
use crate::config::ConfigError;
use crate::store::StoreError;

/// Why the engine did not do what a caller asked.
#[derive(Clone, Debug, thiserror::Error)]
pub enum EngineError {
    #[error("{0}")]
    NotFound(String),
    #[error("{message}")]
    Invalid { field: String, message: String },
    #[error("{0}")]
    BadEntry(ConfigError),
    #[error("{0}")]
    Conflict(String),
    #[error("what is there is not what `If-Match` or `If-None-Match` asks for; read it again")]
    ConditionFailed,
    #[error("{0}")]
    Full(String),
    /// There is nothing to serve, and no fetch can give it just now.
    #[error("{reason}{}", cause.as_ref().map_or(String::new(), |cause| format!(": {cause}")))]
    Unavailable { reason: String, cause: Option<Failure>, retry_after: Option<Duration> },
    /// A refresh that was asked for failed.
    #[error("{0}")]
    Failed(Failure),
    #[error("nothing was changed: {0}")]
    Store(#[from] StoreError),
}

impl EngineError {
    pub fn invalid(field: impl Into<String>, message: impl Into<String>) -> Self {
        Self::Invalid { field: field.into(), message: message.into() }
    }

    pub fn unavailable(reason: impl Into<String>, retry_after: Duration) -> Self {
        Self::Unavailable { reason: reason.into(), cause: None, retry_after: Some(retry_after) }
    }

    pub fn stopping() -> Self {
        Self::unavailable("the daemon is stopping", Duration::from_secs(1))
    }

    /// The value of `key` is not good enough for a reader.
    pub fn unmet(key: &str, retry_after: Option<Duration>) -> Self {
        let reason = format!(
            "the newest value of `{key}` does not meet `max_age` or `min_ttl`, or has already expired; ask for less"
        );
        Self::Unavailable { reason, cause: None, retry_after }
    }

    pub fn unknown(key: &str) -> Self {
        Self::NotFound(format!("there is no entry or value named `{key}`; `freshd status` lists them"))
    }
}
