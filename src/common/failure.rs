//! Why a refresh failed, classified once where it happened.

use serde::{Deserialize, Serialize};

use crate::policy::Severity;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum FailureKind {
    Network,
    Timeout,
    Tls,
    Status,
    RateLimited,
    Unauthorized,
    Template,
    Dependency,
    Decode,
    TooLarge,
    Redirect,
    Pages,
    Rejected,
    Expiry,
    Processor,
    Oauth,
    NeedsLogin,
    Storage,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub kind: FailureKind,
    pub severity: Severity,
    pub message: String,
    /// freshd itself ran out of files or memory, so this says nothing of the upstream or of an item.
    #[serde(skip)]
    pub is_own_shortage: bool,
}

impl FailureKind {
    #[rustfmt::skip]
    pub const ALL: [Self; 18] = [
        Self::Network, Self::Timeout, Self::Tls, Self::Status, Self::RateLimited, Self::Unauthorized,
        Self::Template, Self::Dependency, Self::Decode, Self::TooLarge, Self::Redirect, Self::Pages,
        Self::Rejected, Self::Expiry, Self::Processor, Self::Oauth, Self::NeedsLogin, Self::Storage,
    ];

    /// A failure of this kind, with the kind's usual severity.
    pub fn because(self, message: impl Into<String>) -> Failure {
        let severity = match self {
            Self::Network | Self::Timeout | Self::RateLimited | Self::Dependency | Self::Storage => {
                Severity::Passing
            }
            Self::NeedsLogin => Severity::Final,
            _ => Severity::Lasting,
        };
        Failure { kind: self, severity, message: message.into(), is_own_shortage: false }
    }
}

impl Failure {
    pub fn own_shortage(self) -> Self {
        Self { is_own_shortage: true, ..self.passing() }
    }

    pub fn passing(self) -> Self {
        Self { severity: Severity::Passing, ..self }
    }
}

/// The name that serde gives to a variant with no fields.
pub fn wire_name(variant: &impl Serialize) -> String {
    match serde_json::to_value(variant) {
        Ok(serde_json::Value::String(name)) => name,
        _ => String::new(),
    }
}
