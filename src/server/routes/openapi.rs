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
    api["components"]["securitySchemes"] = json!({
        "key": { "type": "http", "scheme": "bearer" },
        "api_key": { "type": "apiKey", "in": "header", "name": "X-Api-Key" },
    });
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
    api["paths"]["/v1/forward/{name}/{path}"] = forwarding();
    Json(api)
}

/// It has no handler, and its bodies and statuses are the upstream's.
fn forwarding() -> Value {
    let parameter = |name: &str, description: &str| json!({ "name": name, "in": "path", "required": true, "description": description, "schema": { "type": "string" } });
    let mut item = json!({ "parameters": [
        parameter("name", "Of a [forward] table"),
        parameter("path", "Added to the forward's `url`, with the query. It may have slashes"),
    ] });
    for method in ["get", "head", "post", "put", "patch", "delete", "options"] {
        item[method] = json!({
            "operationId": format!("forward_{method}"),
            "tags": ["forwarding"],
            "summary": "Send a request on to an API, with the forward's credential",
            "security": [{ "key": [] }, { "api_key": [] }],
            "responses": { "default": {
                "description": "The upstream's reply. With a `Freshd-Error` header, a problem document of freshd's own",
            } },
        });
    }
    item
}
