//! `freshd login`: the browser or device flow, once.

use std::pin::pin;
use std::process::{Command, Stdio};

use futures_util::future::{Fuse, FutureExt};
use http::Method;
use serde_json::json;
use tokio::sync::mpsc;

use super::client::Client;
use super::exit::{Exit, Outcome};
use super::terminal::say;
use super::{Place, one_shot};
use crate::server::LoginLine;
use crate::upstream::Prompt;

/// Log in to an entry's issuer, and save its refresh token
#[derive(clap::Args)]
pub struct Arguments {
    /// An entry with `oauth2`
    name: String,
    /// Only print the address
    #[arg(long)]
    no_browser: bool,
    /// Ask for the address that the browser ends on, which may be on another machine
    #[arg(long)]
    paste: bool,
}

pub async fn run(arguments: Arguments, place: &Place) -> Outcome {
    let log_in = async |client: &Client| arguments.log_in(client).await;
    match Client::look_for(place)? {
        Some(client) => log_in(&client).await,
        None => one_shot::run(place.load()?, place.state_folder(), log_in).await,
    }
}

impl Arguments {
    async fn log_in(&self, client: &Client) -> Outcome {
        let request = client.request_for(Method::POST, "login", &self.name)?;
        let request = if self.paste { request.query(&[("paste", "true")]) } else { request };
        let mut lines = client.lines(request).await?;
        let mut pasting = pin!(Fuse::terminated());
        loop {
            let line = tokio::select! {
                biased;
                line = lines.next() => line?,
                pasted = &mut pasting => match pasted {
                    Ok(()) => continue,
                    Err(exit) => return Err(exit),
                },
            };
            match serde_json::from_slice(&line).map_err(Exit::failure)? {
                LoginLine::Prompt(Prompt { url, user_code: Some(code), .. }) => {
                    say(format!("On any device, enter the code {code} at\n\n  {url}\n"))
                }
                LoginLine::Prompt(Prompt { url, user_code: None, .. }) => {
                    say(format!("Log in at\n\n  {url}\n"));
                    if self.paste {
                        pasting.set(self.paste_address(client).fuse());
                    } else if !self.no_browser {
                        open_in_browser(&url);
                    }
                }
                LoginLine::Waiting => {}
                LoginLine::Done => break,
                LoginLine::Failed(problem) => return Err(problem.into()),
            }
        }
        say(format!("logged in; `freshd get {}` prints the token", self.name));
        Ok(())
    }

    /// Asks until the daemon takes an address.
    async fn paste_address(&self, client: &Client) -> Outcome {
        say("Then paste the address that the browser ends on, even if its page does not load:");
        let mut typed = typed_lines();
        while let Some(address) = typed.recv().await {
            let request = client.request_for(Method::PUT, "login", &self.name)?;
            match client.send(request.body(json!({ "address": address }).to_string())).await {
                Ok(_) => return Ok(()),
                Err(Exit::WrongCall(refusal)) => say(format!("{refusal}\nPaste it again:")),
                Err(exit) => return Err(exit),
            }
        }
        Err(Exit::failure("the input ended with no address that fits; log in again"))
    }
}

/// On a thread of its own, since a read of stdin cannot be cancelled and would hold up the runtime's end.
fn typed_lines() -> mpsc::Receiver<String> {
    let (sender, typed) = mpsc::channel(1);
    std::thread::spawn(move || {
        let lines = std::io::stdin().lines().map_while(Result::ok);
        lines.filter(|line| !line.trim().is_empty()).try_for_each(|line| sender.blocking_send(line))
    });
    typed
}

/// The address has been printed, so it is no loss if this fails.
fn open_in_browser(url: &str) {
    let opener = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
    if url.starts_with("http") {
        Command::new(opener)
            .arg(url)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .ok();
    }
}
