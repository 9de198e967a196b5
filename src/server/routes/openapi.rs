//! Makes `openapi.json` from the handlers' own descriptions, and what they all have in common.
//!
//! Only tests compile this. The daemon serves the file, so a change to the API shows in a diff.

use serde_json::{Value, json};
use utoipa::openapi::{RefOr, Schema};
use utoipa::{OpenApi, PartialSchema, ToSchema};

use super::{entries, events, listing, metrics, operations, reads, refresh, writes};
use crate::config::run_time_entry_schema;
use crate::server::input::{Flag, Lifetime, TimeSpan};
use crate::server::problem::{self, Problem};

#[derive(OpenApi)]
#[openapi(
    paths(
        reads::one,
        listing::many,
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

/// The keys of an `[api.NAME]` table. The document gets its schema from the config's.
pub struct Entry;

impl ToSchema for Entry {}

impl PartialSchema for Entry {
    fn schema() -> RefOr<Schema> {
        Value::schema()
    }
}

fn document() -> Value {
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
    api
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

#[test]
fn the_served_document_describes_the_handlers() {
    let current = format!("{:#}\n", document());
    if std::env::var_os("FRESHD_WRITE_OPENAPI").is_some() {
        std::fs::write("src/server/routes/openapi.json", &current).unwrap();
    } else {
        assert!(
            super::OPENAPI.lines().eq(current.lines()),
            "openapi.json is out of date; run `FRESHD_WRITE_OPENAPI=1 cargo test --lib openapi`"
        );
    }
}
