//! Server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use serde::Deserialize;

use super::State;
use crate::common::offload::offload_if_large;
use crate::engine::{Lagged, Subscription};
use crate::server::App;
use crate::server::input::Params;
use crate::server::problem::Problem;

/// Keeps a quiet stream from being closed as idle, here or by a proxy.
pub const HEARTBEAT: Duration = Duration::from_secs(15);

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct Interest {
    /// Only the keys that start with this.
    prefix: String,
}

struct Subscriber {
    app: Arc<App>,
    subscription: Subscription,
    headers: HeaderMap,
}

/// Follow changes
///
/// Events are `changed`, `failed`, `recovered`, `expired` and `removed`. `lagged` says that some were missed.
/// `Last-Event-ID` resumes a stream.
#[cfg_attr(test, utoipa::path(get, path = "/v1/events", tag = "values", params(Interest),
    responses((status = 200, description = "A stream with no end", content_type = "text/event-stream", body = String))))]
pub async fn subscribe(
    app: State,
    Params(interest): Params<Interest>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    // An id that is no number is like one that is too old.
    let last_id = headers.get("last-event-id").filter(|id| !id.is_empty());
    let last_id = last_id.map(|id| id.to_str().ok().and_then(|id| id.parse().ok()).unwrap_or(0));
    let subscriber =
        Subscriber { subscription: app.engine.subscribe(&interest.prefix, last_id)?, app: app.0, headers };
    // With an id from the start, a client that reconnects before its first event misses nothing.
    let opening = sse::Event::default().comment("freshd").id(subscriber.subscription.last_id().to_string());
    let events =
        stream::unfold(subscriber, async |mut subscriber| Some((subscriber.next().await?, subscriber)));
    let events = Sse::new(stream::iter([opening]).chain(events).map(Ok::<_, Infallible>));
    // Without this header, nginx holds events back until its buffer is full.
    Ok(([("x-accel-buffering", "no")], events.keep_alive(KeepAlive::new().interval(HEARTBEAT))))
}

impl Subscriber {
    async fn next(&mut self) -> Option<sse::Event> {
        let next = self.subscription.next().await?;
        let caller = self.app.identify_again(&self.headers).ok()?;
        let (id, name, data) = match next {
            Err(Lagged(id)) => (id, "lagged", r#"{"event":"lagged"}"#.into()),
            Ok(event) => {
                let (secret, trusted) =
                    (self.app.engine.is_secret(&event.key), caller.may_read_secret(&event.key));
                (
                    event.id,
                    event.name(),
                    offload_if_large(event.weight(), move || event.data(secret, trusted)).await,
                )
            }
        };
        Some(sse::Event::default().id(id.to_string()).event(name).data(data))
    }
}
