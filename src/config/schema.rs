//! The JSON Schema of the file, for editors, and of an entry, for the API's description.

use serde_json::{Map, Value, json};

use super::keys::{self, Key, Shape};

pub fn file_schema() -> Value {
    let mut schema = table(&[keys::TOP]);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "freshd's apis.toml".into();
    schema
}

#[cfg(test)]
pub fn run_time_entry_schema() -> Value {
    table(keys::RUN_TIME_ENTRY)
}

fn table(groups: &[&[Key]]) -> Value {
    let property = |key: &Key| {
        let mut schema = describe(&key.shape);
        schema["description"] = key.meaning.into();
        (key.name.to_owned(), schema)
    };
    let properties: Map<_, _> = groups.iter().copied().flatten().map(property).collect();
    json!({ "type": "object", "properties": properties, "additionalProperties": false })
}

fn describe(shape: &Shape) -> Value {
    match shape {
        Shape::Any => json!({}),
        Shape::Text => json!({ "type": "string" }),
        Shape::Flag => json!({ "type": "boolean" }),
        Shape::Count => json!({ "type": "integer", "minimum": 1 }),
        Shape::Whole => json!({ "type": "integer", "minimum": 0 }),
        Shape::Scalar => json!({ "type": ["string", "number", "boolean"] }),
        Shape::Duration => json!({ "type": ["string", "number"], "examples": ["10m"] }),
        Shape::Size => json!({ "type": ["string", "integer"], "examples": ["16MiB"] }),
        Shape::Rate => json!({ "type": "string", "examples": ["10/s"] }),
        Shape::Choice(words) => json!({ "type": "string", "enum": words }),
        Shape::List(item) => json!({ "type": "array", "items": describe(item) }),
        Shape::Named(item) => json!({ "type": "object", "additionalProperties": describe(item) }),
        Shape::Table(groups) => table(groups),
        Shape::Either(shapes) => json!({ "anyOf": shapes.iter().map(describe).collect::<Value>() }),
    }
}
