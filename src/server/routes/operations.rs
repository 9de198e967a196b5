//! The daemon as a whole: statistics, reload and health.

use axum::Json;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::State;
use crate::common::budget::Usage;
use crate::common::offload::blocking;
use crate::engine::{EngineError, StateCounts};
use crate::forward::ForwardStatus;
use crate::server::App;
use crate::server::access::Caller;
use crate::server::input::{Admin, NoParams, Params};
use crate::server::problem::{Code, Problem};

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Overview {
    pub keys: usize,
    /// Of keys and values.
    pub bytes: u64,
    #[serde(default)]
    pub working_memory: Usage,
    pub hits: u64,
    pub misses: u64,
    pub fetches: u64,
    pub failures: u64,
    pub evictions: u64,
    pub states: StateCounts,
    /// Why state cannot be saved just now.
    pub storage_error: Option<String>,
    /// `null` without Redis.
    pub fleet: Option<FleetLink>,
    #[serde(default)]
    pub forwards: Vec<ForwardStatus>,
    pub version: String,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct FleetLink {
    pub link: LinkState,
    /// This daemon, as `fetched_by` names it.
    pub daemon: String,
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum LinkState {
    Up,
    Down,
}

impl Overview {
    fn of(App { engine, forwards, .. }: &App, caller: &Caller) -> Self {
        let ((keys, bytes), stats) = (engine.size(), &engine.stats);
        Self {
            keys,
            bytes,
            working_memory: engine.budget().usage(),
            hits: stats.hits.since_reset(),
            misses: stats.misses.since_reset(),
            fetches: stats.fetches.since_reset(),
            failures: stats.failures.since_reset(),
            evictions: stats.evictions.since_reset(),
            states: engine.state_counts(),
            storage_error: engine.storage_trouble(),
            fleet: engine.link().map(|(daemon, error)| FleetLink {
                link: if error.is_none() { LinkState::Up } else { LinkState::Down },
                daemon: daemon.into(),
                error,
            }),
            forwards: forwards.all().iter().map(|it| it.status(caller.may_forward(&it.spec.name))).collect(),
            version: env!("CARGO_PKG_VERSION").into(),
        }
    }
}

/// Get the daemon's statistics
#[cfg_attr(test, utoipa::path(get, path = "/v1/stats", tag = "daemon", responses((status = 200, description = "Counts since the start or the last reset", body = Overview))))]
pub async fn stats(app: State, caller: Caller, _: Params<NoParams>) -> Json<Overview> {
    Json(Overview::of(&app, &caller))
}

/// Reset the counters, the daemon's and each key's
#[cfg_attr(test, utoipa::path(delete, path = "/v1/stats", tag = "daemon", responses((status = 200, description = "The statistics after the reset", body = Overview))))]
pub async fn reset_stats(app: State, _: Admin, _: Params<NoParams>) -> Json<Overview> {
    let reset = blocking(move || {
        app.engine.reset_counters();
        app.forwards.all().iter().for_each(|forward| forward.stats.reset());
        Overview::of(&app, &Caller::Admin)
    });
    Json(reset.await)
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Reloaded {
    /// How many the file declares.
    pub entries: usize,
    pub warnings: Vec<String>,
}

/// Read the config file again
///
/// A file with mistakes is answered with all of them, and the old one keeps running.
#[cfg_attr(test, utoipa::path(post, path = "/v1/reload", tag = "daemon", responses((status = 200, description = "The new file is running", body = Reloaded))))]
pub async fn reload(app: State, _: Admin, _: Params<NoParams>) -> Result<Json<Reloaded>, Problem> {
    let (answer, answered) = oneshot::channel();
    app.reloads.send(answer).await.ok();
    Ok(Json(answered.await.map_err(|_| EngineError::stopping())??))
}

/// Check that the daemon is alive
#[cfg_attr(test, utoipa::path(get, path = "/healthz", tag = "daemon", responses((status = 200, description = "It is", body = String))))]
pub async fn health() -> &'static str {
    "ok\n"
}

/// Check that state is restored, and each entry's first attempt has ended
#[cfg_attr(test, utoipa::path(get, path = "/readyz", tag = "daemon", responses((status = 200, description = "It is ready", body = String))))]
pub async fn readiness(app: State) -> Result<&'static str, Problem> {
    app.engine
        .is_ready()
        .then_some("ready\n")
        .ok_or_else(|| Code::Unavailable.because("some entries have not ended their first fetch yet"))
}
