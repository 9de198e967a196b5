//! `freshd status`: a table for people, or JSON.

use http::Method;
use serde_json::to_string_pretty;

use super::client::Client;
use super::exit::{Exit, Outcome};
use super::{Place, terminal};
use crate::common::clock::Clock;
use crate::common::failure::wire_name;
use crate::common::text;
use crate::engine::{Status, Time};
use crate::forward::ForwardStatus;
use crate::policy::Moment;
use crate::server::{Overview, Page};
use crate::store::Kind;

const HEADINGS: [&str; 6] = ["KEY", "STATE", "AGE", "EXPIRES", "NEXT REFRESH", "LAST ERROR"];
const FORWARD_HEADINGS: [&str; 7] =
    ["FORWARD", "REQUESTS", "ERRORS", "REFUSED", "HITS", "LATENCY", "LAST ERROR"];

/// What `--json` prints: one [`Page`] with every entry, and the forwards.
#[derive(serde::Serialize)]
struct Listing<'a> {
    entries: &'a [Status],
    next: Option<&'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    forwards: &'a [ForwardStatus],
}

/// Show each key's state, age, expiry, next refresh and last error
#[derive(clap::Args)]
pub struct Arguments {
    /// Only this key or forward
    key: Option<String>,
    /// Print every field, as the HTTP API has it
    #[arg(long)]
    json: bool,
}

pub async fn run(Arguments { key, json }: Arguments, place: &Place) -> Outcome {
    let client = Client::find(place)?;
    let mut overview: Overview = client.call(client.request(Method::GET, "stats")).await?;
    let mut forwards = std::mem::take(&mut overview.forwards);
    forwards.retain(|forward| key.as_ref().is_none_or(|key| *key == forward.name));
    let entries = match &key {
        Some(key) => match client.call(client.request_for(Method::GET, "entries", key)?).await {
            Err(_) if !forwards.is_empty() => Vec::new(),
            status => vec![status?],
        },
        None => all_entries(&client).await?,
    };
    if json {
        let printed = match (key, entries.first()) {
            (Some(_), Some(entry)) => to_string_pretty(entry),
            (Some(_), None) => to_string_pretty(&forwards.first()),
            (None, _) => to_string_pretty(&Listing { entries: &entries, next: None, forwards: &forwards }),
        };
        return terminal::print(printed.map_err(Exit::failure)? + "\n");
    }
    let (now, mut tables) = (Clock::system().wall(), Vec::new());
    if !entries.is_empty() || forwards.is_empty() {
        tables.push(table(HEADINGS, entries.iter().map(|status| row(status, now))));
    }
    if !forwards.is_empty() {
        tables.push(table(FORWARD_HEADINGS, forwards.iter().map(|forward| forward_row(forward, now))));
    }
    terminal::print(tables.join("\n") + &remarks(&entries, &overview))
}

async fn all_entries(client: &Client) -> Outcome<Vec<Status>> {
    let (mut all, mut after) = (Vec::new(), None);
    loop {
        let request =
            client.request(Method::GET, "entries").query(&[("limit", 1000)]).query(&[("after", &after)]);
        let Page { entries, next } = client.call(request).await?;
        all.extend(entries);
        after = next;
        if after.is_none() {
            return Ok(all);
        }
    }
}

fn table<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> String {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; COLUMNS] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; COLUMNS]| {
        let padded: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:0$}  ", width.min(60))).collect();
        padded.trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

fn forward_row(forward: &ForwardStatus, now: Moment) -> [String; FORWARD_HEADINGS.len()] {
    let [requests, errors, refusals, hits] =
        [forward.requests, forward.errors, forward.refusals, forward.hits].map(|count| count.to_string());
    let latency = forward.latency_ms.map_or("-".into(), |millis| format!("{millis:.1}ms"));
    let error = forward
        .last_error
        .as_ref()
        .map(|error| format!("{} ({} ago)", error.message, text::duration(now.since(error.at.0))));
    [forward.name.clone(), requests, errors, refusals, hits, latency, error.unwrap_or_default()]
}

fn row(status: &Status, now: Moment) -> [String; HEADINGS.len()] {
    let moment = |time: &Option<Time>| time.map(|time| time.0);
    let distance = |at: Moment| match at > now {
        true => format!("in {}", text::duration(at.since(now))),
        false => format!("{} ago", text::duration(now.since(at))),
    };
    let next = match moment(&status.next_refresh_at) {
        _ if status.refreshing => {
            Some(match status.items.as_ref().filter(|items| items.done < items.total) {
                Some(items) => format!("{} of {}", items.done, items.total),
                None => "now".into(),
            })
        }
        Some(at) if at <= now => Some("due".into()),
        next => next.map(distance),
    };
    let error = status
        .last_error
        .as_ref()
        .map(|error| error.message.clone().unwrap_or_else(|| wire_name(&error.kind)));
    let state = if status.kind == Kind::Family { "family".into() } else { wire_name(&status.state) };
    let [age, expiry, next] = [
        moment(&status.fetched_at).map(|at| text::duration(now.since(at))),
        moment(&status.expires_at).map(distance),
        next,
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".into()));
    [status.key.clone(), state, age, expiry, next, error.unwrap_or_default()]
}

/// What fits no column.
fn remarks(statuses: &[Status], overview: &Overview) -> String {
    let mut lines = Vec::new();
    for status in statuses {
        let own = status.notes.iter().filter(|note| Some(*note) != overview.storage_error.as_ref()).cloned();
        let paused =
            status.paused_until.map(|Time(until)| format!("the upstream asked for a pause until {until}"));
        let fetcher = status
            .fetched_by
            .as_ref()
            .filter(|_| statuses.len() == 1)
            .map(|daemon| format!("fetched by {daemon}"));
        let failed_items = status.items.iter().flat_map(|items| items.failures.iter().cloned());
        lines.extend(
            own.chain(failed_items)
                .chain(paused)
                .chain(fetcher)
                .map(|note| format!("{}: {note}", status.key)),
        );
    }
    lines.extend(overview.storage_error.iter().map(|trouble| format!("storage: {trouble}")));
    if let Some(fleet) = &overview.fleet {
        let cause = fleet.error.as_ref().map(|error| format!(" ({error})")).unwrap_or_default();
        lines.push(format!("Redis link: {}{cause}; this daemon is {}", wire_name(&fleet.link), fleet.daemon));
    }
    if lines.is_empty() { String::new() } else { format!("\n{}\n", lines.join("\n")) }
}
