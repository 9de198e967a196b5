//! Server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use serde::Deserialize;
use tokio::time::timeout;

use super::State;
use crate::common::budget::UNCOUNTED;
use crate::engine::{Lagged, Subscription};
use crate::server::App;
use crate::server::connections::Activity;
use crate::server::input::Params;
use crate::server::problem::Problem;
use crate::server::slow_callers::Holding;

/// Keeps a quiet stream from being closed as idle, here or by a proxy.
pub const HEARTBEAT: Duration = Duration::from_secs(15);

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct EventFilter {
    /// Only the keys that start with this.
    prefix: String,
}

struct Subscriber {
    app: Arc<App>,
    subscription: Subscription,
    headers: HeaderMap,
    activity: Arc<Activity>,
}

/// Follow changes
///
/// Events are `changed`, `failed`, `recovered`, `expired` and `removed`. `lagged` says that some were missed.
/// `Last-Event-ID` resumes a stream.
#[cfg_attr(test, utoipa::path(get, path = "/v1/events", tag = "values", params(EventFilter),
    responses((status = 200, description = "A stream with no end", content_type = "text/event-stream", body = String))))]
pub async fn subscribe(
    app: State,
    Params(filter): Params<EventFilter>,
    Extension(activity): Extension<Arc<Activity>>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    // An id that is not a number is treated as too old, so the subscriber gets `lagged`.
    let last_id = headers.get("last-event-id").filter(|id| !id.is_empty());
    let last_id = last_id.map(|id| id.to_str().ok().and_then(|id| id.parse().ok()).unwrap_or(0));
    let subscription = app.engine.subscribe(&filter.prefix, last_id)?;
    // With an id from the start, a client that reconnects before its first event misses nothing.
    let opening = Bytes::from(format!(": freshd\nid: {}\n\n", subscription.last_id()));
    let subscriber = Subscriber { subscription, app: app.0, headers, activity };
    let events = stream::unfold(subscriber, async |mut subscriber| {
        Some((stream::iter(subscriber.next().await?), subscriber))
    });
    let body = Body::from_stream(stream::iter([opening]).chain(events.flatten()).map(Ok::<_, Infallible>));
    // Without `X-Accel-Buffering`, nginx holds events back until its buffer is full.
    Ok((
        [("content-type", "text/event-stream"), ("cache-control", "no-cache"), ("x-accel-buffering", "no")],
        body,
    ))
}

impl Subscriber {
    /// The next event or heartbeat, in pieces. axum's `Sse` would copy a large event for each subscriber.
    async fn next(&mut self) -> Option<Vec<Bytes>> {
        let Ok(next) = timeout(HEARTBEAT, self.subscription.next()).await else {
            return Some(vec![Bytes::from_static(b":\n\n")]);
        };
        let (next, engine) = (next?, &self.app.engine);
        let caller = self.app.identify_again(&self.headers).ok()?;
        let (id, name, data) = match next {
            Err(Lagged(id)) => (id, "lagged", r#"{"event":"lagged"}"#.into()),
            Ok(event) => {
                let (secret, trusted) = (engine.is_secret(&event.key), caller.may_read_secret(&event.key));
                let data = event.data(engine.budget(), secret, trusted).await;
                (event.id, event.name(), event.count_while_sent(data, engine.budget()))
            }
        };
        let is_large = data.len() > UNCOUNTED;
        self.activity.hold(is_large.then_some(Holding::Counted));
        let pieces = [format!("id: {id}\nevent: {name}\ndata: ").into(), data, Bytes::from_static(b"\n\n")];
        Some(if is_large { pieces.into() } else { vec![pieces.concat().into()] })
    }
}
