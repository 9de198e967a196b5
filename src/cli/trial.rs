//! `freshd try`: one fetch, step by step.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use http::Method;

use super::client::{self, Client};
use super::exit::Outcome;
use super::terminal::say;
use super::{Place, get, one_shot};
use crate::config::{Config, StoreSettings, secret_names};
use crate::engine::{Status, entry_name};
use crate::server::{Reloaded, Trial};

const NAME_WIDTH: usize = 14;
const PROGRESS_GAP: Duration = Duration::from_millis(500);

/// Fetch an entry once and show each step; the value goes to stdout
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  freshd try rates\n  freshd try weather/paris")]
pub struct Arguments {
    /// The entry's name, with its arguments if it is a family
    key: String,
}

pub async fn run(Arguments { key }: Arguments, place: &Place) -> Outcome {
    let trial = async |client: &Client| show(client, &key).await;
    if client::is_named_by_variable() {
        return trial(&Client::find(place)?).await;
    }
    let loaded = match place.load() {
        Ok(mut config) if !needs_saved_state(&config, &key, place) => {
            let scratch = place.scratch_folder("freshd-try-")?;
            config.store = StoreSettings::default();
            return one_shot::run(config, scratch.path().into(), trial).await;
        }
        loaded => loaded,
    };
    let Some(client) = Client::look_for(place)? else {
        return one_shot::run(loaded?, place.state_folder(), trial).await;
    };
    // The entry is to be tried as the file has it now, and in the daemon's environment.
    client.call::<Reloaded>(client.request(Method::POST, "reload")).await?;
    trial(&client).await
}

/// Whether it is or uses a secret, whose tokens must be saved, or else may be an entry declared at run time.
fn needs_saved_state(config: &Config, key: &str, place: &Place) -> bool {
    let entries: HashMap<_, _> = config.entries.iter().map(|entry| (&*entry.name, &**entry)).collect();
    let Some(&entry) = entries.get(entry_name(key)) else {
        return place.state_folder().exists();
    };
    let (secrets, mut seen, mut unvisited) =
        (secret_names(entries.values().copied()), HashSet::new(), vec![entry]);
    while let Some(entry) = unvisited.pop() {
        if entry.looks_secret() || secrets.contains(&entry.name) {
            return true;
        }
        let used = entry.dependencies.iter().filter(|used| seen.insert(&used.name));
        unvisited.extend(used.filter_map(|used| entries.get(&*used.name)));
    }
    false
}

/// A long list has its steps only at its end.
async fn show_progress(client: &Client, key: &str) -> Infallible {
    let mut shown = None;
    loop {
        tokio::time::sleep(PROGRESS_GAP).await;
        let Ok(request) = client.request_for(Method::GET, "entries", key) else { continue };
        let Ok(Status { items: Some(items), .. }) = client.call(request).await else { continue };
        if items.done < items.total && shown.replace(items.done) != Some(items.done) {
            say(format!("{:NAME_WIDTH$}{} of {}", "items", items.done, items.total));
        }
    }
}

async fn show(client: &Client, key: &str) -> Outcome {
    let Trial { steps, problem } = tokio::select! {
        trial = client.call(client.request_for(Method::POST, "try", key)?) => trial?,
        never = show_progress(client, key) => match never {},
    };
    for step in steps {
        let lines: Vec<_> = step.detail.lines().map(|line| line.replace(char::is_control, " ")).collect();
        say(format!("{:NAME_WIDTH$}{}", step.name, lines.join(&format!("\n{:NAME_WIDTH$}", ""))));
    }
    match problem {
        Some(problem) => Err(problem.into()),
        None => get::print_value(client, client.request_for(Method::GET, "values", key)?).await,
    }
}
