//! Statuses, and entries that are declared at run time.

use std::sync::Arc;

use axum::response::IntoResponse;
use axum::{Extension, Json};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::State;
use crate::common::offload::blocking;
use crate::engine::{Condition, EntryState, Filter, Status};
use crate::server::access::Caller;
use crate::server::connections::Activity;
use crate::server::input::{Admin, Flag, JsonBody, Key, NoParams, Params, check_batch};
use crate::server::problem::Problem;
use crate::server::slow_callers::Holding;

const MAX_PAGE_SIZE: usize = 1000;

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct Listing {
    prefix: String,
    /// The `next` of the page before.
    after: Option<String>,
    /// 100 by default. A page has at most 1,000.
    #[cfg_attr(test, param(minimum = 1))]
    limit: Option<usize>,
    /// Text anywhere in the key, in any case.
    search: Option<String>,
    #[cfg_attr(test, param(inline))]
    state: Option<EntryState>,
    /// Only those whose last refresh failed.
    failing: Flag,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Page {
    pub entries: Vec<Status>,
    pub next: Option<String>,
}

/// Removes the error messages of a secret entry unless the caller may read it, since they can quote the upstream.
pub fn redacted_for(caller: &Caller, mut status: Status) -> Status {
    if caller.check_read(&status.key, status.secret).is_err() {
        if let Some(error) = &mut status.last_error {
            error.message = None;
        }
        if let Some(items) = &mut status.items {
            items.failures.clear();
        }
    }
    status
}

/// List statuses, in key order
#[cfg_attr(test, utoipa::path(get, path = "/v1/entries", tag = "entries", params(Listing),
    responses((status = 200, description = "One page", body = Page))))]
pub async fn list(
    app: State,
    caller: Caller,
    Params(listing): Params<Listing>,
    Extension(activity): Extension<Arc<Activity>>,
) -> Result<impl IntoResponse, Problem> {
    let Listing { prefix, after, limit, search, state, failing } = listing;
    let limit = limit.unwrap_or(100).min(MAX_PAGE_SIZE);
    if limit == 0 {
        return Err(Problem::invalid("limit", "it must be 1 or more"));
    }
    let filter = Filter { prefix, after, search, state, failing: failing.0 };
    let page = blocking(move || {
        let mut found = app.engine.statuses(&filter).map(|status| redacted_for(&caller, status));
        let entries: Vec<_> = found.by_ref().take(limit).collect();
        let page = Page { next: found.next().and(entries.last()).map(|last| last.key.clone()), entries };
        app.engine.budget().admit(serde_json::to_vec(&page).unwrap_or_default().into())
    });
    activity.hold(Some(Holding::Counted));
    Ok(([(CONTENT_TYPE, "application/json")], page.await?))
}

/// Get one status
#[cfg_attr(test, utoipa::path(get, path = "/v1/entries/{key}", tag = "entries", responses((status = 200, description = "Its status", body = Status))))]
pub async fn status(
    app: State,
    caller: Caller,
    Key(key): Key,
    _: Params<NoParams>,
) -> Result<Json<Status>, Problem> {
    Ok(Json(redacted_for(&caller, app.engine.status(&key)?)))
}

/// Declare or replace an entry
///
/// It is kept across restarts, and cannot reach the machine's environment, files or programs. With
/// `If-None-Match: *` it must be new, and with `If-Match: *` it must not be.
#[cfg_attr(test, utoipa::path(put, path = "/v1/entries/{key}", tag = "entries", request_body = super::openapi::Entry, responses(
    (status = 200, description = "It replaced an entry", body = Status),
    (status = 201, description = "It is new", body = Status),
)))]
pub async fn declare(
    app: State,
    _: Admin,
    Key(name): Key,
    _: Params<NoParams>,
    condition: Condition,
    body: JsonBody,
) -> Result<(StatusCode, Json<Status>), Problem> {
    let done = app.engine.declare(named(&name, &body).await?, false, condition).await?;
    Ok((if done.created { StatusCode::CREATED } else { StatusCode::OK }, Json(app.engine.status(&name)?)))
}

/// Merge a change into an entry
///
/// By RFC 7386: tables are merged, and `null` removes a key.
#[cfg_attr(test, utoipa::path(patch, path = "/v1/entries/{key}", tag = "entries", request_body = Object,
    responses((status = 200, description = "Its status", body = Status))))]
pub async fn merge(
    app: State,
    _: Admin,
    Key(name): Key,
    _: Params<NoParams>,
    condition: Condition,
    body: JsonBody,
) -> Result<Json<Status>, Problem> {
    app.engine.declare(named(&name, &body).await?, true, condition).await?;
    Ok(Json(app.engine.status(&name)?))
}

async fn named(name: &str, body: &JsonBody) -> Result<Map<String, Value>, Problem> {
    Ok(Map::from_iter([(name.into(), body.parse("an object with an entry's keys").await?)]))
}

/// Remove an entry
#[cfg_attr(test, utoipa::path(delete, path = "/v1/entries/{key}", tag = "entries", responses((status = 204, description = "It is gone, with its value"))))]
pub async fn remove(
    app: State,
    _: Admin,
    Key(name): Key,
    _: Params<NoParams>,
    condition: Condition,
) -> Result<StatusCode, Problem> {
    app.engine.undeclare(&name, condition).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct DeclaredCount {
    declared: usize,
}

/// Declare many entries, all or none
#[cfg_attr(test, utoipa::path(post, path = "/v1/entries", tag = "entries", request_body = std::collections::HashMap<String, super::openapi::Entry>,
    responses((status = 200, description = "All are on disk", body = DeclaredCount))))]
pub async fn declare_many(
    app: State,
    _: Admin,
    _: Params<NoParams>,
    condition: Condition,
    body: JsonBody,
) -> Result<Json<DeclaredCount>, Problem> {
    let entries: Map<_, _> = body.parse("an object of names and entries").await?;
    check_batch("body", entries.len())?;
    Ok(Json(DeclaredCount { declared: app.engine.declare(entries, false, condition).await?.count }))
}
