//! Storing, taking and invalidating values.

use std::collections::HashSet;
use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::header::ETAG;
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::State;
use crate::common::content::Content;
use crate::engine::{Condition, PlainValue, Selector, Served, Status, check_key};
use crate::server::connections::Activity;
use crate::server::input::{Flag, JsonBody, Keyed, Lifetime, NoParams, Params, WritableKey, check_batch};
use crate::server::problem::Problem;
use crate::server::reply;

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct LifetimeOptions {
    ttl: Lifetime,
    /// Each read renews `ttl`.
    sliding: Flag,
}

impl LifetimeOptions {
    fn into_value(self, key: String, content: Content, field: &str) -> Result<PlainValue, Problem> {
        if self.sliding.0 && self.ttl.0.is_none() {
            return Err(Problem::invalid(field, "`sliding` needs a `ttl` to renew"));
        }
        Ok(PlainValue { key, content, ttl: self.ttl.0, sliding: self.sliding.0 })
    }
}

/// Store a plain value
///
/// With `If-Match` or `If-None-Match: *`, only if that condition holds.
#[cfg_attr(test, utoipa::path(put, path = "/v1/values/{key}", operation_id = "set", tag = "values", params(LifetimeOptions), request_body = serde_json::Value, responses(
    (status = 200, description = "It replaced a value", body = Status, headers(("ETag" = String))),
    (status = 201, description = "The key had no value", body = Status, headers(("ETag" = String))),
)))]
pub async fn put(
    app: State,
    WritableKey(key): WritableKey,
    Params(life): Params<LifetimeOptions>,
    condition: Condition,
    JsonBody(content): JsonBody,
) -> Result<Response, Problem> {
    let done = app.engine.put(vec![life.into_value(key.clone(), content, "ttl")?], condition).await?;
    let etag = done.value.as_ref().and_then(|value| HeaderValue::from_bytes(value.etag()).ok());
    let headers: HeaderMap = etag.map(|etag| (ETAG, etag)).into_iter().collect();
    let code = if done.created { StatusCode::CREATED } else { StatusCode::OK };
    Ok((code, headers, Json(app.engine.status_after_write(&key, done.value))).into_response())
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `key` and `value`")]
struct Item {
    key: String,
    #[cfg_attr(test, schema(value_type = serde_json::Value))]
    value: Box<RawValue>,
    #[serde(default)]
    ttl: Lifetime,
    #[serde(default)]
    sliding: Flag,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct StoredCount {
    stored: usize,
}

/// Store many plain values, all or none
#[cfg_attr(test, utoipa::path(post, path = "/v1/values", operation_id = "set_many", tag = "values", request_body = Vec<Item>,
    responses((status = 200, description = "All are on disk", body = StoredCount))))]
pub async fn put_many(
    app: State,
    Keyed(caller): Keyed,
    _: Params<NoParams>,
    body: JsonBody,
) -> Result<Json<StoredCount>, Problem> {
    let items: Vec<Item> = body.parse("an array of {\"key\", \"value\", \"ttl\"}").await?;
    check_batch("body", items.len())?;
    let checked = |(index, Item { key, value, ttl, sliding })| {
        check_key(&key).map_err(|error| Problem::invalid(&format!("[{index}].key"), error))?;
        caller.check_write(&key)?;
        let content = Content::compact_json(String::from(Box::<str>::from(value)).into());
        LifetimeOptions { ttl, sliding }.into_value(key, content, &format!("[{index}].ttl"))
    };
    let values: Vec<_> = items.into_iter().enumerate().map(checked).collect::<Result<_, _>>()?;
    Ok(Json(StoredCount { stored: app.engine.put(values, Condition::default()).await?.count }))
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(deny_unknown_fields)]
pub struct NewLifetime {
    ttl: Lifetime,
}

/// Give a plain value a new lifetime, from now
#[cfg_attr(test, utoipa::path(patch, path = "/v1/values/{key}", operation_id = "set_ttl", tag = "values", params(NewLifetime),
    responses((status = 200, description = "Its status", body = Status))))]
pub async fn retime(
    app: State,
    WritableKey(key): WritableKey,
    Params(life): Params<NewLifetime>,
    condition: Condition,
) -> Result<Json<Status>, Problem> {
    let done = app.engine.retime(&key, life.ttl.0, condition).await?;
    Ok(Json(app.engine.status_after_write(&key, done.value)))
}

/// Remove a value and return it
///
/// Of several callers, one gets it. A background entry then refetches. `If-Match` is honoured.
#[cfg_attr(test, utoipa::path(delete, path = "/v1/values/{key}", operation_id = "take", tag = "values", responses(
    (status = 200, description = "The value that was removed", content(("*/*"))),
    (status = 204, description = "It was removed, and is a secret that the caller may not read"),
)))]
pub async fn take(
    app: State,
    WritableKey(key): WritableKey,
    _: Params<NoParams>,
    condition: Condition,
    Extension(activity): Extension<Arc<Activity>>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (engine, was_secret) = (&app.engine, app.engine.is_secret(&key));
    let (value, now) = (engine.take(&key, condition).await?, engine.clock.now());
    let secret = was_secret || engine.is_secret(&key);
    if app.identify_again(&headers).and_then(|caller| caller.check_read(&key, secret)).is_err() {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let freshness = value.life.freshness(now, value.stale_for(), value.doubtful);
    let answer = reply::Answer { served: Served { value, freshness, now }, part: None };
    activity.hold(answer.holding(&key));
    Ok(reply::value(answer, secret, &engine.clock, HeaderMap::new()).map(axum::body::Body::from))
}

/// Any value that one of these names. A client's selection covers only its `write` globs.
#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
struct Selection {
    /// A family's name stands for all its members.
    keys: Option<Vec<String>>,
    prefix: Option<String>,
    tags: Option<HashSet<String>>,
    all: bool,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct InvalidatedCount {
    pub invalidated: usize,
}

/// Remove values by key, prefix or tag, or all of them
///
/// A fetch that began earlier cannot bring an old value back. Refresh tokens stay.
#[cfg_attr(test, utoipa::path(post, path = "/v1/invalidate", tag = "values", request_body = Selection,
    responses((status = 200, description = "How many values there were", body = InvalidatedCount))))]
pub async fn invalidate(
    app: State,
    Keyed(caller): Keyed,
    _: Params<NoParams>,
    body: JsonBody,
) -> Result<Json<InvalidatedCount>, Problem> {
    let Selection { keys, prefix, tags, all } =
        body.parse("an object with `keys`, `prefix`, `tags` or `all`").await?;
    if prefix.as_deref() == Some("") {
        return Err(Problem::invalid("prefix", "it is empty; to remove everything, use `all`"));
    } else if keys.is_none() && prefix.is_none() && tags.is_none() && !all {
        return Err(Problem::invalid(
            "body",
            "it selects nothing; give `keys`, `prefix`, `tags` or \"all\": true",
        ));
    }
    let keys = keys.unwrap_or_default();
    check_batch("keys", keys.len())?;
    keys.iter().try_for_each(|key| caller.check_write(key))?;
    let selector = Selector {
        keys,
        prefix: if all { Some(String::new()) } else { prefix },
        tags: tags.unwrap_or_default(),
        may_write: Box::new(move |key| caller.may_write(key)),
    };
    Ok(Json(InvalidatedCount { invalidated: app.engine.invalidate(selector).await? }))
}
