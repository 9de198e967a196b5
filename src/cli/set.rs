//! `freshd set`: stores a plain value.

use std::io::Read;

use http::Method;

use super::Place;
use super::client::Client;
use super::exit::{Exit, Outcome};
use super::get::checked_duration;
use crate::common::content::{Content, JsonError};
use crate::common::text;
use crate::server::MAX_BODY_BYTES;

/// Store a value: JSON if it is JSON, and otherwise a string
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  freshd set flags '{\"beta\": true}' --ttl 1h\n  freshd set report < report.json"
)]
pub struct Arguments {
    /// Any name that no entry has
    key: String,
    /// Without it, standard input is stored
    #[arg(allow_negative_numbers = true)]
    value: Option<String>,
    /// How long it lives [default: for ever]
    #[arg(long, value_name = "DURATION", value_parser = checked_duration)]
    ttl: Option<String>,
    /// Each read renews --ttl
    #[arg(long, requires = "ttl")]
    sliding: bool,
    /// Store a string even if it looks like JSON
    #[arg(long)]
    string: bool,
}

pub async fn run(Arguments { key, value, ttl, sliding, string }: Arguments, place: &Place) -> Outcome {
    let client = Client::find(place)?;
    let text = value.map_or_else(standard_input, Ok)?;
    let json = match (!string).then(|| Content::parse_json(&text)) {
        Some(Ok(json)) => json.body,
        Some(Err(error @ JsonError::TooDeep)) => {
            return Err(Exit::wrong_call(format!("the value cannot be stored: {error}")));
        }
        _ => Content::text(text).to_json(),
    };
    if json.len() > MAX_BODY_BYTES {
        return Err(too_large());
    }
    let request = client
        .request_for(Method::PUT, "values", &key)?
        .query(&[("ttl", ttl)])
        .query(&[("sliding", sliding)]);
    client.send(request.body(json)).await.map(drop)
}

fn too_large() -> Exit {
    Exit::wrong_call(format!("a value is limited to {}", text::size(MAX_BODY_BYTES as u64)))
}

/// Less its final newline.
fn standard_input() -> Outcome<String> {
    let mut bytes = Vec::new();
    let read = std::io::stdin().take(MAX_BODY_BYTES as u64 + 1).read_to_end(&mut bytes);
    if read.map_err(|error| Exit::failure(format!("cannot read standard input: {error}")))? > MAX_BODY_BYTES {
        return Err(too_large());
    }
    let text = text::decode(&bytes, None).map_err(|encoding| {
        Exit::wrong_call(format!("standard input is not {encoding}; store bytes as base64"))
    })?;
    Ok(text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text).into())
}
