//! `freshd check`.

use super::Place;
use super::exit::{Exit, Outcome};
use super::terminal::{self, counted, say};
use crate::common::clock::Clock;
use crate::config::secret_names;

pub fn run(place: &Place) -> Outcome {
    let config = place.load()?.strict()?;
    crate::server::check_tls(&config).map_err(Exit::wrong_call)?;
    terminal::warn(&config.warnings(Clock::system().wall()));
    let mut contents = counted(config.entries.len(), "entry", "entries");
    if !config.forwards.is_empty() {
        contents += &format!(" and {}", counted(config.forwards.len(), "forward", "forwards"));
    }
    say(format!("{} is valid, with {contents}", config.path.display()));
    let mut secrets = Vec::from_iter(secret_names(config.entries.iter().map(|entry| &**entry)));
    if !secrets.is_empty() {
        secrets.sort();
        say(format!("secret, and read only with a key: {}", secrets.join(", ")));
    }
    Ok(())
}
