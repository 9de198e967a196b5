//! Reads that the front door leaves: those that wait, those of several keys, and those of a new part.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::HeaderMap;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::State;
use crate::common::content::is_string;
use crate::common::offload::blocking;
use crate::config::Fault;
use crate::engine::{Engine, Wants};
use crate::query::JsonPath;
use crate::server::access::Caller;
use crate::server::input::{Flag, Key, Params, TimeSpan};
use crate::server::parts::PartId;
use crate::server::problem::Problem;
use crate::server::reply::{self, Answer};
use crate::store::Stored;

const MAX_WAIT: Duration = Duration::from_secs(3600);
const MAX_KEYS: usize = 100_000;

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
        let Some(changes) = watch.as_mut().filter(|_| answer.is_held_by_caller(&headers)) else {
            return Ok(reply::value(answer, secret, &engine.clock, headers).map(axum::body::Body::from));
        };
        // A long wait must not hold on to the value, or to its part's room.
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

enum Choice {
    Keys,
    Key,
    Prefix,
}

impl Choice {
    fn named(name: &str) -> Result<Self, Problem> {
        match name {
            "keys" => Ok(Self::Keys),
            "key" => Ok(Self::Key),
            "prefix" => Ok(Self::Prefix),
            _ => {
                Err(Problem::invalid(name, "a read of several values takes only `keys`, `key` and `prefix`"))
            }
        }
    }
}

#[derive(Default, Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Many {
    /// Text is a JSON string here, and bytes are one in base64.
    #[cfg_attr(test, schema(value_type = BTreeMap<String, serde_json::Value>))]
    values: BTreeMap<Box<str>, Box<RawValue>>,
    errors: BTreeMap<Box<str>, Problem>,
}

/// Read several values from memory, with no fetch
#[cfg_attr(test, utoipa::path(get, path = "/v1/values", operation_id = "read_many", tag = "values", params(
    ("keys" = Option<String>, Query, description = "Keys, with commas between them"),
    ("key" = Option<Vec<String>>, Query, description = "One key, which may have commas in it; can be repeated"),
    ("prefix" = Option<String>, Query, description = "Every key that starts with this"),
), responses((status = 200, description = "Each key is in one of the two", body = Many))))]
pub async fn many(
    app: State,
    caller: Caller,
    Params(pairs): Params<Vec<(String, String)>>,
) -> Result<Response, Problem> {
    let choices: Vec<_> = pairs
        .into_iter()
        .map(|(name, text)| Choice::named(&name).map(|choice| (choice, text)))
        .collect::<Result<_, _>>()?;
    if choices.is_empty() {
        return Err(Problem::invalid("keys", "name the values with `keys=a,b` or `prefix=P`"));
    }
    let json = blocking(move || gather(&app.engine, &caller, &choices)).await?;
    Ok(([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")], json).into_response())
}

fn gather(engine: &Engine, caller: &Caller, choices: &[(Choice, String)]) -> Result<Vec<u8>, Problem> {
    let mut keys = HashSet::new();
    for (choice, text) in choices {
        match choice {
            Choice::Key => keys.extend([text.as_str().into()]),
            Choice::Keys => keys.extend(text.split(',').filter(|key| !key.is_empty()).map(Box::from)),
            Choice::Prefix => keys.extend(engine.keys(text).take(MAX_KEYS + 1).map(Box::<str>::from)),
        }
        if keys.len() > MAX_KEYS {
            return Err(Problem::invalid(
                "prefix",
                format!("one read is limited to {MAX_KEYS} keys; use a longer prefix"),
            ));
        }
    }
    let mut many = Many::default();
    for key in keys {
        let served = engine.peek(&key, |secret| caller.check_read(&key, secret).is_ok());
        match served.and_then(|served| serde_json::from_slice(&served.value.content().to_json()).ok()) {
            Some(json) => drop(many.values.insert(key, json)),
            None => {
                let refusal = caller.check_read(&key, engine.is_secret(&key)).err();
                let problem = refusal.unwrap_or_else(|| engine.explain_miss(&key).into());
                many.errors.insert(key, problem);
            }
        }
    }
    Ok(serde_json::to_vec(&many).unwrap_or_default())
}
