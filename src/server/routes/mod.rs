//! The routes. Each handler carries its own description for `/openapi.json`.

mod dashboard;
mod entries;
mod events;
mod listing;
mod metrics;
#[cfg(test)]
mod openapi;
mod operations;
mod reads;
mod refresh;
mod writes;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};
use http::header::CONTENT_TYPE;

pub use entries::Page;
pub use operations::{Overview, Reloaded};
pub use reads::Read;
pub use refresh::{LoginLine, Trial};
pub use writes::InvalidatedCount;

use super::App;
use super::problem::Code;

const OPENAPI: &str = include_str!("openapi.json");

type State = axum::extract::State<Arc<App>>;

pub fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/v1/values", get(listing::many).post(writes::put_many))
        .route(
            "/v1/values/{*key}",
            get(reads::one).put(writes::put).patch(writes::retime).delete(writes::take),
        )
        .route("/v1/invalidate", post(writes::invalidate))
        .route("/v1/entries", get(entries::list).post(entries::declare_many))
        .route(
            "/v1/entries/{*key}",
            get(entries::status).put(entries::declare).patch(entries::merge).delete(entries::remove),
        )
        .route("/v1/refresh/{*key}", post(refresh::refresh))
        .route("/v1/try/{*key}", post(refresh::trial))
        .route("/v1/login/{*key}", post(refresh::login).put(refresh::paste))
        .route("/v1/events", get(events::subscribe))
        .route("/v1/stats", get(operations::stats).delete(operations::reset_stats))
        .route("/v1/reload", post(operations::reload))
        .route("/healthz", get(operations::health))
        .route("/readyz", get(operations::readiness))
        .route("/metrics", get(metrics::metrics))
        .route("/openapi.json", get(async || ([(CONTENT_TYPE, "application/json")], OPENAPI)))
        .merge(dashboard::files())
        .fallback(async || {
            Code::NotFound.because(
                "there is no such route; a value is at /v1/values/KEY, and /openapi.json lists the rest",
            )
        })
        .method_not_allowed_fallback(async || {
            Code::MethodNotAllowed.because("this route does not take that method; see its `Allow` header")
        })
        .with_state(app)
}

/// The routes that show nothing of the daemon's data, and so need no key and count against no rate.
pub fn is_open(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz" | "/") || path.starts_with("/dashboard/")
}
