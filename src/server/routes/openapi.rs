//! `/openapi.json`: the handlers' own descriptions, and what they all have in common.

use axum::Json;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{entries, events, metrics, operations, reads, refresh, writes};
use crate::config::run_time_entry_schema;
use crate::server::input::{Flag, Lifetime, TimeSpan};
use crate::server::problem::{self, Problem};

#[derive(OpenApi)]
#[openapi(
    paths(
        reads::one,
        reads::many,
        writes::put,
        writes::put_many,
        writes::retime,
        writes::take,
        writes::invalidate,
        entries::list,
        entries::status,
        entries::declare,
        entries::merge,
        entries::remove,
        entries::declare_many,
        refresh::refresh,
        refresh::trial,
        refresh::login,
        refresh::paste,
        events::subscribe,
        operations::stats,
        operations::reset_stats,
        operations::reload,
        operations::health,
        operations::readiness,
        metrics::metrics,
    ),
    components(schemas(Problem, Flag, Lifetime, TimeSpan))
)]
struct Api;

pub async fn document() -> Json<Value> {
    let mut api = json!(Api::openapi());
    api["components"]["schemas"]["Entry"] = run_time_entry_schema();
    api["components"]["securitySchemes"] = json!({ "key": { "type": "http", "scheme": "bearer" } });
    api["security"] = json!([{}, { "key": [] }]);
    let refusal = json!({
        "description": "A problem document",
        "content": { problem::MEDIA_TYPE: { "schema": { "$ref": "#/components/schemas/Problem" } } },
    });
    for (path, item) in api["paths"].as_object_mut().into_iter().flatten() {
        for (_, operation) in item.as_object_mut().into_iter().flatten() {
            for status in ["4XX", "502", "503", "507"] {
                operation["responses"][status] = refusal.clone();
            }
        }
        if path.contains("{key}") {
            let schema = json!({ "type": "string", "minLength": 1, "maxLength": 512 });
            item["parameters"] = json!([{ "name": "key", "in": "path", "required": true, "schema": schema, "example": "rates" }]);
        }
    }
    Json(api)
}
