//! RFC 9457 problem documents: the one shape of every error.

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use crate::common::budget::Exhausted;
use crate::common::failure::wire_name;
use crate::config::{ConfigError, Diagnostic};
use crate::engine::EngineError;
use crate::store::StoreError;

pub const MEDIA_TYPE: &str = "application/problem+json";
/// This header repeats the code, so that a client can tell freshd's own errors from those that it forwards.
static ERROR_HEADER: HeaderName = HeaderName::from_static("freshd-error");

/// What went wrong, for programs. These names are stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Code {
    Invalid,
    BadConfig,
    Unauthorized,
    Forbidden,
    NotFound,
    NoMatch,
    MethodNotAllowed,
    TooSlow,
    Conflict,
    ConditionFailed,
    TooLarge,
    RateLimited,
    RefreshFailed,
    Unavailable,
    Storage,
    Full,
    UpstreamFailed,
    UpstreamTimeout,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Problem {
    #[serde(rename = "type")]
    kind: Box<str>,
    title: Box<str>,
    status: u16,
    pub code: Code,
    /// The cause and the remedy, for people.
    pub detail: Box<str>,
    /// The parameter, or the part of the body, that is wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<Box<str>>,
    /// Each mistake in a config or an entry.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    errors: Vec<Diagnostic>,
    /// Seconds, as in the `Retry-After` header.
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u64>,
}

impl Code {
    fn status(self) -> StatusCode {
        match self {
            Self::Invalid | Self::BadConfig => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound | Self::NoMatch => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::TooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::Conflict => StatusCode::CONFLICT,
            Self::ConditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            Self::RefreshFailed | Self::UpstreamFailed => StatusCode::BAD_GATEWAY,
            Self::UpstreamTimeout => StatusCode::GATEWAY_TIMEOUT,
            Self::Unavailable | Self::Storage => StatusCode::SERVICE_UNAVAILABLE,
            Self::Full => StatusCode::INSUFFICIENT_STORAGE,
        }
    }

    pub fn because(self, detail: impl Into<String>) -> Problem {
        let status = self.status();
        Problem {
            kind: "about:blank".into(),
            title: status.canonical_reason().unwrap_or_default().into(),
            status: status.as_u16(),
            code: self,
            detail: detail.into().into(),
            field: None,
            errors: Vec::new(),
            retry_after: None,
        }
    }
}

impl Problem {
    pub fn invalid(field: &str, cause: impl std::fmt::Display) -> Self {
        Self { field: Some(field.into()), ..Code::Invalid.because(format!("`{field}`: {cause}")) }
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some((wait.as_secs() + u64::from(wait.subsec_nanos() > 0)).max(1)), ..self }
    }
}

impl From<ConfigError> for Problem {
    fn from(error: ConfigError) -> Self {
        let field = error.diagnostics.iter().find_map(|mistake| mistake.field.as_deref()).map(Box::from);
        let problem = Code::BadConfig.because(error.to_string());
        Self { field, errors: error.diagnostics, ..problem }
    }
}

impl From<Exhausted> for Problem {
    fn from(error: Exhausted) -> Self {
        Code::Unavailable.because(error.to_string()).retry_after(Duration::from_secs(1))
    }
}

impl From<EngineError> for Problem {
    fn from(error: EngineError) -> Self {
        let detail = error.to_string();
        match error {
            EngineError::NotFound(_) => Code::NotFound.because(detail),
            EngineError::Invalid { field, message } => Self::invalid(&field, message),
            EngineError::BadEntry(mistakes) => mistakes.into(),
            EngineError::Conflict(_) => Code::Conflict.because(detail),
            EngineError::ConditionFailed => Code::ConditionFailed.because(detail),
            EngineError::Full(_) => Code::Full.because(detail),
            EngineError::Unavailable { retry_after: None, .. } => Code::Unavailable.because(detail),
            EngineError::Unavailable { retry_after: Some(wait), .. } => {
                Code::Unavailable.because(detail).retry_after(wait)
            }
            EngineError::Failed(_) => Code::RefreshFailed.because(detail),
            EngineError::Store(StoreError::Conflict) => Code::Conflict.because(detail),
            EngineError::Store(_) => Code::Storage.because(detail).retry_after(Duration::from_secs(1)),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response =
            (self.code.status(), [(CONTENT_TYPE, MEDIA_TYPE)], axum::Json(&self)).into_response();
        response
            .headers_mut()
            .extend(HeaderValue::try_from(wire_name(&self.code)).map(|code| (ERROR_HEADER.clone(), code)));
        if let Some(seconds) = self.retry_after {
            response.headers_mut().insert(RETRY_AFTER, seconds.into());
        }
        if self.code == Code::Unauthorized {
            response
                .headers_mut()
                .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"freshd\""));
        }
        response
    }
}
