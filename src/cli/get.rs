//! `freshd get`: a value, as a shell wants it.

use http::Method;
use http::header::CONTENT_TYPE;
use reqwest::{RequestBuilder, StatusCode};
use serde::Serialize;

use super::client::Client;
use super::exit::Outcome;
use super::{Place, terminal};
use crate::common::content::Content;
use crate::config::{Fault, parse_duration};

/// Print a value: a string bare, and anything else as JSON
#[derive(clap::Args, Serialize)]
#[command(after_help = "\
Examples:
  freshd get rates --path '$.EUR'
  curl -H \"Authorization: Bearer $(freshd get token --min-ttl 1m)\" https://api.example.com/me")]
pub struct Arguments {
    /// The value's name
    #[serde(skip)]
    key: String,
    /// Print only this part
    #[arg(long, value_name = "JSONPATH")]
    path: Option<String>,
    /// Refresh first unless the value is this young
    #[arg(long, value_name = "DURATION", value_parser = checked_duration)]
    max_age: Option<String>,
    /// Refresh first unless the value has this long left
    #[arg(long, value_name = "DURATION", value_parser = checked_duration)]
    min_ttl: Option<String>,
}

pub fn checked_duration(text: &str) -> Result<String, Fault> {
    parse_duration(text).map(|_| text.into())
}

pub async fn run(arguments: Arguments, place: &Place) -> Outcome {
    let client = Client::find(place)?;
    print_value(&client, client.request_for(Method::GET, "values", &arguments.key)?.query(&arguments)).await
}

/// Text and JSON end in a newline, and bytes stay as they are.
pub async fn print_value(client: &Client, request: RequestBuilder) -> Outcome {
    let response = client.send(request).await?;
    if response.status() == StatusCode::NO_CONTENT {
        return Ok(());
    }
    let label = response.headers().get(CONTENT_TYPE).cloned();
    let mut body = client.body(response).await?;
    let is_json = label.as_ref().is_some_and(|label| label == "application/json");
    if is_json {
        body = Content::compact_json(body).bare().body;
    }
    let is_text = is_json || label.is_some_and(|label| label == "text/plain; charset=utf-8");
    terminal::print([&body[..], if is_text && !body.ends_with(b"\n") { b"\n" } else { b"" }].concat())
}
