//! A daemon inside a command, for `try` and `login` when none is running.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use super::client::Client;
use super::exit::{Exit, Outcome};
use super::logging::Logging;
use super::run::Signals;
use crate::config::{Config, Listen};
use crate::daemon::{Daemon, Options, Role};

/// Ctrl-C ends `work`, and then lets a token exchange finish and be saved.
pub async fn run(
    mut config: Config,
    state_dir: PathBuf,
    work: impl AsyncFnOnce(&Client) -> Outcome,
) -> Outcome {
    Logging::ERRORS_ONLY.start();
    let mut signals = Signals::catch()?;
    (config.server.tls, config.server.rate) = (None, None);
    let listen = vec![Listen::Tcp((Ipv4Addr::LOCALHOST, 0).into())];
    let daemon = Daemon::start(
        config,
        Options { state_dir: Some(state_dir), listen: Some(listen), role: Role::OneShot },
    )
    .await?;
    let outcome = tokio::select! {
        outcome = async { work(&Client::new(&daemon.urls().concat(), Some(daemon.admin_key.clone()), false)?).await } => outcome,
        _ = signals.next() => Err(Exit::failure("interrupted")),
    };
    daemon.shutdown().await;
    outcome
}
