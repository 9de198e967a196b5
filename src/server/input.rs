//! What routes take from a request. Each extractor refuses with a problem that names the field.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, EXPECT, IF_MATCH, IF_NONE_MATCH};
use http::request::Parts;
use http_body_util::BodyExt;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use tokio::time::timeout;

use super::App;
use super::access::Caller;
use super::connections::{Activity, Working};
use super::problem::{Code, Problem};
use crate::common::budget::{Permit, Share};
use crate::common::content::Content;
use crate::common::offload::offload_if_large;
use crate::common::text;
use crate::config::{nonzero, parse_duration};
use crate::engine::{Condition, check_key};

pub const MAX_BODY_BYTES: usize = 16 << 20;
const BODY_TIME: Duration = Duration::from_secs(30);
/// Until it is stored, a body is held up to this many times: as it came, compacted, and in its stored form.
const BODY_COPIES: usize = 3;
const MAX_BATCH_ITEMS: usize = 10_000;

/// The key in the path.
pub struct Key(pub String);

/// A key that the caller may change.
pub struct WritableKey(pub String);

/// A caller with any key. Like [`Admin`], it refuses before the body is read.
pub struct Keyed(pub Caller);

pub struct Admin;

/// The query string.
pub struct Params<T>(pub T);

/// A body that is JSON, whatever its `Content-Type`: curl's `-d` labels it a form. It counts against
/// `max_working_memory` until the last clone of its bytes is dropped.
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
        read.map(Self).map_err(|error| invalid_field(&error, "query"))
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

impl FromRequest<Arc<App>> for JsonBody {
    type Rejection = Problem;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Problem> {
        let (head, mut body) = request.into_parts();
        let length = usize::try_from(declared_length(&head.headers).unwrap_or(0)).unwrap_or(usize::MAX);
        let mut permit = app.engine.budget().permit(Share::Callers);
        let bytes = match timeout(BODY_TIME, read_body(&mut body, length, &mut permit)).await {
            Ok(Ok(bytes)) => bytes,
            Ok(Err(problem)) => {
                // A client that asked first has not begun to send, and reading would tell it to.
                if problem.code == Code::Unavailable && !head.headers.contains_key(EXPECT) {
                    let working = head.extensions.get::<Arc<Activity>>().map(Activity::work);
                    tokio::spawn(timeout(BODY_TIME, discard(body, working)));
                }
                return Err(problem);
            }
            Err(_) => {
                let detail = format!("a body must arrive within {}", text::duration(BODY_TIME));
                return Err(Code::TooSlow.because(detail));
            }
        };
        offload_if_large(bytes.len(), move || {
            let text = text::decode(&bytes, None)
                .map_err(|encoding| Problem::invalid("body", format!("it is not JSON in {encoding}")))?;
            let content = Content::parse_json(&text).map_err(|error| Problem::invalid("body", error))?;
            Ok(Self(Content { body: permit.attach(content.body), ..content }))
        })
        .await
    }
}

/// `permit` gets room for the `declared` length first, and grows with a body that has none.
async fn read_body(body: &mut Body, declared: usize, permit: &mut Permit) -> Result<Vec<u8>, Problem> {
    let mut reserve = |length: usize| {
        if length > MAX_BODY_BYTES {
            let limit = text::size(MAX_BODY_BYTES as u64);
            return Err(Code::TooLarge.because(format!("a body is limited to {limit}; send less at once")));
        }
        Ok(permit.try_reserve(BODY_COPIES * length)?)
    };
    reserve(declared)?;
    let mut bytes = Vec::with_capacity(declared);
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Problem::invalid("body", "it broke off; send it again"))?;
        let chunk = frame.into_data().unwrap_or_default();
        reserve(declared.max(bytes.len() + chunk.len()))?;
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

/// Closing a connection with unread bytes resets it, and a client that is still sending would never see its 503.
async fn discard(body: Body, _working: Option<Working>) {
    let mut body = http_body_util::Limited::new(body, MAX_BODY_BYTES);
    while let Some(Ok(_)) = body.frame().await {}
}

fn declared_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

impl JsonBody {
    /// `shape` says what the whole should be, such as "an array".
    pub async fn parse<T: DeserializeOwned + Send + 'static>(
        &self,
        shape: &'static str,
    ) -> Result<T, Problem> {
        let opening = if shape.starts_with("an array") { b"[" } else { b"{" };
        if !self.0.body.starts_with(opening) {
            return Err(Problem::invalid("body", format!("it must be {shape}")));
        }
        let json = self.0.body.clone();
        offload_if_large(json.len(), move || {
            let read = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(&json));
            read.map_err(|error| invalid_field(&error, "body"))
        })
        .await
    }
}

fn invalid_field(error: &serde_path_to_error::Error<impl Error>, whole: &str) -> Problem {
    let path = error.path().to_string();
    Problem::invalid(
        if path == "." { whole } else { &path },
        format_args!("{:.400}", error.inner().to_string()),
    )
}

pub fn check_batch(field: &str, size: usize) -> Result<(), Problem> {
    if size > MAX_BATCH_ITEMS {
        return Err(Problem::invalid(
            field,
            format!("a batch is limited to {MAX_BATCH_ITEMS} items; send several"),
        ));
    }
    Ok(())
}

/// A string, or a number as it is written.
fn as_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::String(text) => text,
        other => other.to_string(),
    })
}

impl<'de> Deserialize<'de> for TimeSpan {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_duration(&as_text(deserializer)?).map(Self).map_err(D::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Lifetime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match as_text(deserializer)?.as_str() {
            "none" | "null" => Ok(Self(None)),
            text => {
                parse_duration(text).and_then(nonzero).map(|ttl| Self(Some(ttl))).map_err(D::Error::custom)
            }
        }
    }
}

impl<'de> Deserialize<'de> for Flag {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match as_text(deserializer)?.to_lowercase().as_str() {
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
