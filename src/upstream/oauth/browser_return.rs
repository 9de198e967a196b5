//! How the issuer's answer gets from the browser to a login: by a loopback port, or pasted by the person.

use std::collections::HashMap;

use http::{StatusCode, Uri};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_util::sync::DropGuard;
use url::Url;

use crate::common::failure::{Failure, FailureKind};
use crate::common::local_site;
use crate::common::secret::Secret;

/// The parameters of the address that the issuer sent the browser to.
pub type Answer = HashMap<String, String>;

/// A login's end of the return. It listens until it is dropped.
pub struct BrowserReturn {
    pub redirect_url: String,
    pub callback: LoginCallback,
    answers: mpsc::Receiver<Answer>,
    _serving: Option<DropGuard>,
}

/// Hands an answer to the login that waits for it.
#[derive(Clone, Debug)]
pub struct LoginCallback {
    pub(super) state: Secret,
    sender: mpsc::Sender<Answer>,
    /// Why no port listens for the browser, so that the address has to be pasted.
    pub needs_pasting: Option<Failure>,
}

#[derive(Debug, thiserror::Error)]
pub enum WrongReturn {
    #[error("it has no `state`; paste the whole address that the browser ended on")]
    NoState,
    #[error("it is not from the login that freshd is waiting for: its `state` is wrong")]
    OtherLogin,
    #[error("it has no `code`; log in at the issuer first, and paste the address that the browser ends on")]
    NotAnswered,
}

impl BrowserReturn {
    pub async fn open(configured: Option<&str>) -> Self {
        let (sender, answers) = mpsc::channel(1);
        let mut callback = LoginCallback { state: Secret::random(), sender, needs_pasting: None };
        let wanted = configured.unwrap_or("http://127.0.0.1:0/callback");
        let (redirect_url, _serving) = match listen(wanted).await {
            Ok((listener, url)) => (url, Some(local_site::serve(listener, page(callback.clone())))),
            Err(cause) => {
                let message = format!("{cause}; change `oauth2.redirect_url`, or log in with `--paste`");
                callback.needs_pasting = Some(FailureKind::Oauth.because(message));
                (wanted.into(), None)
            }
        };
        Self { redirect_url, callback, answers, _serving }
    }

    /// The first answer that has the right `state`.
    pub async fn answer(&mut self) -> Option<Answer> {
        self.answers.recv().await
    }
}

impl LoginCallback {
    pub fn is_awaited(&self) -> bool {
        !self.sender.is_closed()
    }

    pub fn paste(&self, address: &str) -> Result<(), WrongReturn> {
        let address = address.trim().trim_matches(['"', '\'', '<', '>']);
        // The answer is in the query, or with some issuers in the fragment.
        let parts = address.split(['?', '#']).flat_map(|part| form_urlencoded::parse(part.as_bytes()));
        let answer: Answer = parts.map(|(name, value)| (name.into(), value.into())).collect();
        if answer.contains_key("state") && !answer.contains_key("code") && !answer.contains_key("error") {
            return Err(WrongReturn::NotAnswered);
        }
        self.hand_in(answer)
    }

    /// An answer to another login is turned away, and changes nothing.
    fn hand_in(&self, answer: Answer) -> Result<(), WrongReturn> {
        if !self.state.matches(answer.get("state").ok_or(WrongReturn::NoState)?.as_bytes()) {
            return Err(WrongReturn::OtherLogin);
        }
        self.sender.try_send(answer).ok();
        Ok(())
    }
}

/// The listener, and `redirect_url` with the chosen port in place of port 0.
async fn listen(redirect_url: &str) -> Result<(TcpListener, String), String> {
    let url = Url::parse(redirect_url).ok().filter(|url| url.scheme() == "http");
    let host = match url.as_ref().and_then(Url::host_str) {
        Some("localhost" | "127.0.0.1") => "127.0.0.1",
        Some("[::1]") => "::1",
        _ => return Err("the browser will not return to a port on this machine".into()),
    };
    let port = url.as_ref().and_then(Url::port_or_known_default).unwrap_or(0);
    let unusable = |error| format!("cannot listen on port {port} for the browser's return: {error}");
    let listener = TcpListener::bind((host, port)).await.map_err(unusable)?;
    let chosen = listener.local_addr().map_err(unusable)?.port();
    let url =
        if port == 0 { redirect_url.replacen(":0", &format!(":{chosen}"), 1) } else { redirect_url.into() };
    Ok((listener, url))
}

fn page(callback: LoginCallback) -> axum::Router {
    axum::Router::new().fallback(async move |uri: Uri| {
        let answer = form_urlencoded::parse(uri.query().unwrap_or("").as_bytes()).into_owned().collect();
        match callback.hand_in(answer) {
            Ok(()) => (
                StatusCode::OK,
                "freshd has the issuer's answer. You can close this tab and go back to the terminal.\n",
            ),
            Err(_) => (
                StatusCode::BAD_REQUEST,
                "This is not the login that freshd is waiting for: its `state` is wrong.\n",
            ),
        }
    })
}
