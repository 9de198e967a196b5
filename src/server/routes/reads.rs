//! The reads of one value that `ConnectionService` cannot answer at once: those that wait, and those of a new part.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::response::Response;
use http::HeaderMap;
use serde::Deserialize;

use super::State;
use crate::common::content::is_string;
use crate::config::Fault;
use crate::engine::Wants;
use crate::query::JsonPath;
use crate::server::connections::Activity;
use crate::server::input::{Flag, Key, Params, TimeSpan};
use crate::server::parts::PartId;
use crate::server::problem::Problem;
use crate::server::reply::{self, Answer};
use crate::store::Stored;

const MAX_WAIT: Duration = Duration::from_secs(3600);

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct Read {
    /// A JSONPath to a part of the value.
    #[cfg_attr(test, param(example = "$"))]
    path: Option<String>,
    /// Gives a string without its quotes.
    raw: Flag,
    /// Refreshes first unless the value is this young.
    max_age: Option<TimeSpan>,
    /// Refreshes first unless the value has this long left.
    min_ttl: Option<TimeSpan>,
    /// With `If-None-Match`: holds the request until the value changes, for an hour at most.
    wait: Option<TimeSpan>,
}

impl Read {
    /// `None` also for a query with a mistake, which the route explains.
    pub fn without_wait(query: &str) -> Option<Self> {
        serde_urlencoded::from_str(query).ok().filter(|read: &Self| read.wait.is_none())
    }

    pub fn wants(&self) -> Wants {
        Wants { max_age: self.max_age.map(|age| age.0), min_ttl: self.min_ttl.map(|left| left.0) }
    }

    /// `None` if it asks for the value as it is.
    pub fn part_of<'a>(&'a self, key: &'a str, value: &Stored) -> Option<PartId<&'a str>> {
        let unquotes = self.raw.0 && is_string(value.media, value.body());
        (self.path.is_some() || unquotes).then(|| PartId::new(key, value, self.path.as_deref(), self.raw.0))
    }
}

/// Read a value
#[cfg_attr(test, utoipa::path(get, path = "/v1/values/{key}", operation_id = "read", tag = "values", params(Read), responses(
    (status = 200, description = "The value: JSON, or the text or bytes of an unprocessed reply", content(("*/*")), headers(
        ("ETag" = String, description = "Changes only with the value"),
        ("Age" = u64, description = "Seconds since it was fetched or stored"),
        ("Freshd-State" = String, description = "`fresh` or `stale`"),
        ("Freshd-Expires-At" = String, description = "RFC 3339, if it expires"),
    )),
    (status = 304, description = "It is still the one in `If-None-Match`"),
)))]
pub async fn one(
    app: State,
    Key(key): Key,
    Params(read): Params<Read>,
    Extension(activity): Extension<Arc<Activity>>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let engine = &app.engine;
    let path = read.path.as_deref().map(JsonPath::parse).transpose();
    let path = path.map_err(|fault| Problem::invalid("path", Fault::from(fault)))?.map(Arc::new);
    let wait = read.wait.map_or(Duration::ZERO, |wait| wait.0);
    if wait > MAX_WAIT {
        return Err(Problem::invalid("wait", "it is limited to 1h; ask again after each 304"));
    }
    let mut wants = read.wants();
    let deadline = engine.clock.now() + wait;
    // A reload can change the caller's rights, and the key's secrecy, while this waits for anything.
    let check_rights = || {
        let secret = engine.is_secret(&key);
        app.identify_again(&headers)?.check_read(&key, secret).map(|()| secret)
    };
    check_rights()?;
    // Watching starts before the read, so no change falls between the two.
    let mut watch = (!wait.is_zero()).then(|| engine.watch_key(&key));
    loop {
        let answer = async {
            let served = engine.read(&key, wants).await?;
            let part = match read.part_of(&key, &served.value) {
                Some(wanted) => Some(app.parts.get(&wanted, path.clone(), &served.value).await?),
                None => None,
            };
            Ok::<_, Problem>(Answer { served, part })
        };
        let answer = answer.await;
        let (secret, answer) = (check_rights()?, answer?);
        let Some(changes) = watch.as_mut().filter(|_| answer.is_not_modified(&headers)) else {
            activity.hold(answer.holding(&key));
            return Ok(reply::value(answer, secret, &engine.clock, headers).map(axum::body::Body::from));
        };
        // A long wait must not keep the value or its part in memory.
        drop(answer);
        wants.max_age = None;
        tokio::select! {
            () = changes.changed() => {}
            () = engine.clock.sleep_until(deadline) => watch = None,
            () = engine.stopping().cancelled() => watch = None,
        }
        check_rights()?;
    }
}
