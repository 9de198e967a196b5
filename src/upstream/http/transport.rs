//! One request on the wire. Redirects and limits are the caller's business.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use reqwest::{Request, Response};
use tokio::sync::OnceCell;
use tokio::time::Instant;
use url::{Origin, Url};

use super::client::{Client, Quirk, Settings};
use super::tls::ASKED_FOR_CERTIFICATE;
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::blocking;
use crate::config::Connection;

/// A client and its connections are replaced at this age, so that a host that moved is found.
const CLIENT_LIFE: Duration = Duration::from_secs(300);
const MAX_QUIRKS: usize = 1024;

#[async_trait]
pub trait Transport: Send + Sync {
    /// With `connect_within`, a connection that hangs fails as [`Reach::NotSent`].
    async fn send(
        &self,
        connection: Option<&Arc<Connection>>,
        connect_within: Option<Duration>,
        request: Request,
    ) -> Result<Response, SendError>;
}

#[derive(Debug)]
pub struct SendError {
    pub failure: Failure,
    pub reach: Reach,
}

/// How far a failed request got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    NotSent,
    /// The connection ended with no reply, as when the upstream closes an idle one just as it is reused,
    /// or the reply showed a quirk that the next try allows for.
    Dropped,
    Unknown,
}

#[derive(Default)]
pub struct Network {
    clients: Mutex<HashMap<Settings, DatedClient>>,
    /// With the time at which each last showed.
    quirks: Mutex<HashMap<Origin, (Quirk, Instant)>>,
}

type DatedClient = (Arc<OnceCell<Client>>, Instant);

#[async_trait]
impl Transport for Network {
    async fn send(
        &self,
        connection: Option<&Arc<Connection>>,
        connect_within: Option<Duration>,
        request: Request,
    ) -> Result<Response, SendError> {
        let url = request.url().clone();
        let settings = Settings::new(connection, connect_within, &url, self.known_quirk(&request));
        let client = self.client(&settings).await.map_err(|cause| SendError {
            failure: FailureKind::Tls.because(format!("the `tls` or `proxy` settings do not work: {cause}")),
            reach: Reach::NotSent,
        })?;
        let exchange = async {
            client.send(request).await.map_err(|error| {
                let mut classified = error.classify(&url, ASKED_FOR_CERTIFICATE.with(Cell::get));
                if let Some(quirk) = error.quirk().filter(|&quirk| settings.can_newly_allow_for(quirk, &url))
                {
                    self.note_quirk(&url, quirk);
                    classified.reach = Reach::Dropped;
                }
                classified
            })
        };
        ASKED_FOR_CERTIFICATE.scope(Cell::new(false), exchange).await
    }
}

impl Network {
    /// A request that can be sent twice checks now and then whether the quirk was a passing one.
    fn known_quirk(&self, request: &Request) -> Option<Quirk> {
        let quirks = Some(self.quirks.lock()).filter(|quirks| !quirks.is_empty())?;
        let (quirk, seen) = quirks.get(&request.url().origin())?;
        (seen.elapsed() < CLIENT_LIFE || !request.method().is_idempotent()).then_some(*quirk)
    }

    fn note_quirk(&self, url: &Url, quirk: Quirk) {
        let mut quirks = self.quirks.lock();
        if quirks.len() >= MAX_QUIRKS {
            quirks.clear();
        }
        quirks.insert(url.origin(), (quirk, Instant::now()));
    }

    async fn client(&self, settings: &Settings) -> Result<Client, String> {
        let cell = {
            let mut clients = self.clients.lock();
            match clients.get(settings).filter(|(_, made)| made.elapsed() < CLIENT_LIFE) {
                Some((cell, _)) => cell.clone(),
                None => {
                    clients.retain(|_, (_, made)| made.elapsed() < CLIENT_LIFE);
                    clients.entry(settings.clone()).or_insert((Arc::default(), Instant::now())).0.clone()
                }
            }
        };
        let build = || {
            let settings = settings.clone();
            blocking(move || settings.build())
        };
        cell.get_or_try_init(build).await.cloned()
    }
}

/// All that a message may show of a URL: a key can be anywhere in the rest.
pub fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}
