//! What routes take from a request. Each extractor refuses with a problem that names the field.

use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, IF_MATCH, IF_NONE_MATCH};
use http::request::Parts;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::access::Caller;
use super::problem::{Code, Problem};
use crate::common::content::Content;
use crate::common::offload::offload_if_large;
use crate::common::text;
use crate::config::{nonzero, parse_duration};
use crate::engine::{Condition, check_key};

pub const MAX_BODY_BYTES: usize = 16 << 20;
const BODY_TIME: Duration = Duration::from_secs(30);
const MAX_BATCH_BYTES: usize = 10_000;

/// The key in the path.
pub struct Key(pub String);

/// A key that the caller may change.
pub struct WritableKey(pub String);

/// A caller with any key. Like [`Admin`], it refuses before the body is read.
pub struct Keyed(pub Caller);

pub struct Admin;

/// The query string.
pub struct Params<T>(pub T);

/// A body that is JSON, whatever its `Content-Type`: curl's `-d` labels it a form.
pub struct JsonBody(pub Content);

/// A duration such as `500ms`, `90s` or `1h30m`, or a number of seconds.
#[derive(Clone, Copy)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(value_type = String, example = "10m"))]
pub struct TimeSpan(pub Duration);

/// A duration above zero, or `none` for no expiry.
#[derive(Clone, Copy, Default)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(value_type = String, example = "1h"))]
pub struct Lifetime(pub Option<Duration>);

/// A parameter that is true by being there.
#[derive(Clone, Copy, Default)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(value_type = bool))]
pub struct Flag(pub bool);

impl<S: Send + Sync> FromRequestParts<S> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(parts.extensions.get().cloned().unwrap_or(Self::Anonymous))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Keyed {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let caller = Caller::from_request_parts(parts, state).await?;
        caller.check_keyed().map(|()| Self(caller))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        Caller::from_request_parts(parts, state).await?.check_admin().map(|()| Self)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Key {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let found = Path::<String>::from_request_parts(parts, state).await;
        let Path(key) = found.map_err(|_| Problem::invalid("key", "it must be UTF-8, percent-encoded"))?;
        check_key(&key)?;
        Ok(Self(key))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for WritableKey {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let Key(key) = Key::from_request_parts(parts, state).await?;
        Caller::from_request_parts(parts, state).await?.check_write(&key).map(|()| Self(key))
    }
}

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let pairs = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let read = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs));
        read.map(Self).map_err(|error| naming_the_field(&error, "query"))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Condition {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let tags = |name| {
            let lines: Vec<_> = parts
                .headers
                .get_all(name)
                .iter()
                .map(|line| String::from_utf8_lossy(line.as_bytes()))
                .collect();
            (!lines.is_empty()).then(|| lines.join(","))
        };
        Ok(Self { if_match: tags(IF_MATCH), if_none_match: tags(IF_NONE_MATCH) })
    }
}

impl<S: Send + Sync> FromRequest<S> for JsonBody {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let too_large = || {
            Code::TooLarge.because(format!(
                "a body is limited to {}; send less at once",
                text::size(MAX_BODY_BYTES as u64)
            ))
        };
        if declared_length(request.headers()).is_some_and(|length| length > MAX_BODY_BYTES as u64) {
            return Err(too_large());
        }
        let read =
            tokio::time::timeout(BODY_TIME, Limited::new(request.into_body(), MAX_BODY_BYTES).collect())
                .await;
        let bytes = match read {
            Ok(Ok(collected)) => collected.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(too_large()),
            Ok(Err(_)) => return Err(Problem::invalid("body", "it broke off; send it again")),
            Err(_) => {
                return Err(
                    Code::TooSlow.because(format!("a body must arrive within {}", text::duration(BODY_TIME)))
                );
            }
        };
        offload_if_large(bytes.len(), move || {
            let text = text::decode(&bytes, None)
                .map_err(|encoding| Problem::invalid("body", format!("it is not JSON in {encoding}")))?;
            Content::parse_json(&text).map(Self).map_err(|error| Problem::invalid("body", error))
        })
        .await
    }
}

fn declared_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

impl JsonBody {
    /// `shape` says what the whole should be, such as "an array".
    pub async fn parse<T: DeserializeOwned + Send + 'static>(
        self,
        shape: &'static str,
    ) -> Result<T, Problem> {
        let opening = if shape.starts_with("an array") { b"[" } else { b"{" };
        if !self.0.body.starts_with(opening) {
            return Err(Problem::invalid("body", format!("it must be {shape}")));
        }
        offload_if_large(self.0.body.len(), move || {
            let read =
                serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(&self.0.body));
            read.map_err(|error| naming_the_field(&error, "body"))
        })
        .await
    }
}

fn naming_the_field(error: &serde_path_to_error::Error<impl Error>, whole: &str) -> Problem {
    let path = error.path().to_string();
    Problem::invalid(
        if path == "." { whole } else { &path },
        format_args!("{:.400}", error.inner().to_string()),
    )
}

pub fn check_batch(field: &str, size: usize) -> Result<(), Problem> {
    if size > MAX_BATCH_BYTES {
        return Err(Problem::invalid(
            field,
            format!("a batch is limited to {MAX_BATCH_BYTES} items; send several"),
        ));
    }
    Ok(())
}

/// A string, or a number as it is written.
fn spelling<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::String(text) => text,
        other => other.to_string(),
    })
}

impl<'de> Deserialize<'de> for TimeSpan {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_duration(&spelling(deserializer)?).map(Self).map_err(D::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Lifetime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match spelling(deserializer)?.as_str() {
            "none" | "null" => Ok(Self(None)),
            text => {
                parse_duration(text).and_then(nonzero).map(|ttl| Self(Some(ttl))).map_err(D::Error::custom)
            }
        }
    }
}

impl<'de> Deserialize<'de> for Flag {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match spelling(deserializer)?.to_lowercase().as_str() {
            "" | "true" | "1" => Ok(Self(true)),
            "false" | "0" => Ok(Self(false)),
            _ => Err(D::Error::custom("it must be true or false")),
        }
    }
}

/// For a route that takes no parameter: one that is sent is a mistake, and not to be ignored.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoParams {}
