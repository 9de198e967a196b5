//! `freshd check`.

use super::Place;
use super::exit::{Exit, Outcome};
use super::terminal::{self, counted, say};
use crate::clock::Clock;
use crate::config::secret_names;

pub fn run(place: &Place) -> Outcome {
    let config = place.load()?.strict()?;
    crate::server::check_tls(&config).map_err(Exit::wrong_call)?;
    terminal::warn(&config.warnings(Clock::system().wall()));
    say(format!(
        "{} is valid, with {}",
        config.path.display(),
        counted(config.entries.len(), "entry", "entries")
    ));
    let mut secrets = Vec::from_iter(secret_names(config.entries.iter().map(|entry| &**entry)));
    if !secrets.is_empty() {
        secrets.sort();
        say(format!("secret, and read only with a key: {}", secrets.join(", ")));
    }
    Ok(())
}
