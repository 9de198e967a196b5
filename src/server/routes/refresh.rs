//! Fetches that a caller asks for: a refresh, a trial and a login.

use std::convert::Infallible;

use axum::Json;
use axum::body::Body;
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::State;
use super::entries::redacted_for;
use super::events::HEARTBEAT;
use crate::engine::{EngineError, Status, entry_name};
use crate::server::access::Caller;
use crate::server::input::{Admin, Flag, JsonBody, Key, NoParams, Params, WritableKey};
use crate::server::problem::{Code, Problem};
use crate::upstream::{Prompt, Step};

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct RefreshOptions {
    /// Also ends a pause that the upstream asked for, and tries a refresh token that was refused. For the admin only.
    force: Flag,
}

/// Refresh an entry now
#[cfg_attr(test, utoipa::path(post, path = "/v1/refresh/{key}", tag = "entries", params(RefreshOptions),
    responses((status = 200, description = "Its status after the refresh", body = Status))))]
pub async fn refresh(
    app: State,
    caller: Caller,
    WritableKey(key): WritableKey,
    Params(options): Params<RefreshOptions>,
    headers: HeaderMap,
) -> Result<Json<Status>, Problem> {
    if options.force.0 {
        caller.check_admin()?;
    }
    let mut refreshed =
        app.engine.refresh(&key, options.force.0).await.and_then(|()| app.engine.status(&key));
    let caller = app.identify_again(&headers)?;
    if let Err(EngineError::Failed(failure) | EngineError::Unavailable { cause: Some(failure), .. }) =
        &mut refreshed
        && caller.check_read(&key, app.engine.is_secret(&key)).is_err()
    {
        failure.message = format!("the refresh failed, and only a key that may read `{key}` is told why");
    }
    Ok(Json(redacted_for(&caller, refreshed?)))
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Trial {
    /// With secrets masked.
    pub steps: Vec<Step>,
    /// Why it gave no value, if it gave none.
    pub problem: Option<Problem>,
}

/// Refresh an entry now, and show each step
#[cfg_attr(test, utoipa::path(post, path = "/v1/try/{key}", tag = "entries", responses((status = 200, description = "What happened", body = Trial))))]
pub async fn trial(app: State, _: Admin, Key(key): Key, _: Params<NoParams>) -> Json<Trial> {
    let (steps, result) = app.engine.trial(&key).await;
    let problem = result.err().map(Problem::from).map(|problem| match app.forwards.get(entry_name(&key)) {
        Some(forward) if matches!(problem.code, Code::NotFound) => not_an_entry(&forward.spec.name),
        _ => problem,
    });
    Json(Trial { steps, problem })
}

fn not_an_entry(forward: &str) -> Problem {
    Code::NotFound.because(format!(
        "`{forward}` is a forward, and `try` fetches only entries; start the daemon, and send a request to its \
         address with a client's key: curl -i -H 'Authorization: Bearer KEY' localhost:7370/v1/forward/{forward}/PATH"
    ))
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum LoginLine {
    Prompt(Prompt),
    Waiting,
    Done,
    Failed(Problem),
}

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct LoginOptions {
    /// The caller will `PUT` the address that the browser ends on, so no port needs to listen for it.
    paste: Flag,
}

/// Log in by the browser or device flow
///
/// Hanging up ends the wait for the person, and never an exchange that has begun.
#[cfg_attr(test, utoipa::path(post, path = "/v1/login/{key}", tag = "entries", params(LoginOptions), responses(
    (status = 200, description = "Lines of JSON, which end with `done` or `failed`", content_type = "application/x-ndjson", body = LoginLine),
)))]
pub async fn login(
    app: State,
    _: Admin,
    Key(name): Key,
    Params(options): Params<LoginOptions>,
) -> impl IntoResponse {
    let (sender, receiver) = mpsc::unbounded_channel();
    let abandoned = app.engine.stopping().child_token();
    let cancel_on_drop = abandoned.clone().drop_guard();
    tokio::spawn(async move {
        let ask = {
            let (app, name, sender) = (app.clone(), name.clone(), sender.clone());
            move |mut prompt: Prompt| {
                let callback = prompt.callback.take();
                match callback
                    .as_ref()
                    .and_then(|callback| callback.needs_pasting.clone())
                    .filter(|_| !options.paste.0)
                {
                    Some(failure) => {
                        sender.send(LoginLine::Failed(EngineError::Failed(failure).into())).ok();
                    }
                    None => {
                        let mut logins = app.logins.lock();
                        logins.retain(|_, callback| callback.is_awaited());
                        logins.extend(callback.map(|callback| (name, callback)));
                        sender.send(LoginLine::Prompt(prompt)).ok();
                    }
                }
            }
        };
        let ended = app.engine.login(&name, ask, abandoned).await;
        sender.send(ended.map_or_else(|error| LoginLine::Failed(error.into()), |()| LoginLine::Done)).ok();
    });
    let lines = stream::unfold(Some((receiver, cancel_on_drop)), async |open| {
        let (mut receiver, guard) = open?;
        let line =
            tokio::time::timeout(HEARTBEAT, receiver.recv()).await.unwrap_or(Some(LoginLine::Waiting))?;
        let is_last = matches!(line, LoginLine::Done | LoginLine::Failed(_));
        Some((line, (!is_last).then_some((receiver, guard))))
    });
    let text = lines.map(|line| Ok::<_, Infallible>(serde_json::to_string(&line).unwrap_or_default() + "\n"));
    ([(CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(text))
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Pasted {
    /// The address that the browser ended on.
    address: String,
}

/// Finish a browser login with the address that the browser ended on
#[cfg_attr(test, utoipa::path(put, path = "/v1/login/{key}", tag = "entries", request_body = Pasted,
    responses((status = 204, description = "The waiting login has it, and its lines tell the outcome"))))]
pub async fn paste(
    app: State,
    _: Admin,
    Key(name): Key,
    _: Params<NoParams>,
    body: JsonBody,
) -> Result<StatusCode, Problem> {
    let Pasted { address } = body.parse("an object").await?;
    let callback =
        app.logins.lock().get(&name).filter(|callback| callback.is_awaited()).cloned().ok_or_else(|| {
            Code::NotFound.because(format!(
                "no browser login is waiting for `{name}`; run `freshd login {name} --paste`"
            ))
        })?;
    callback.paste(&address).map_err(|wrong| Problem::invalid("address", wrong))?;
    Ok(StatusCode::NO_CONTENT)
}
