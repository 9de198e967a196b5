//! The real network: it keeps the clients, and remembers which servers need a special one.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use foldhash::fast::RandomState;
use http::Method;
use parking_lot::Mutex;
use reqwest::{Body, Request, Response};
use tokio::sync::OnceCell;
use tokio::time::Instant;
use url::{Origin, Url};

use super::client::{Client, Purpose, Settings};
use super::diagnosis::{Quirk, WireError};
use super::pooled::PooledTotal;
use super::request::Outgoing;
use super::tls::ASKED_FOR_CERTIFICATE;
use super::transport::{Reach, SendError, Transport};
use crate::common::failure::FailureKind;
use crate::common::offload::blocking;
use crate::common::open_files::FILE_SHARES;
use crate::config::Connection;

/// A client and its connections are replaced at this age, so that a host that moved is found.
const CLIENT_LIFE: Duration = Duration::from_secs(300);
const MAX_QUIRKS: usize = 1024;

#[derive(Default)]
pub struct Network {
    clients: Mutex<HashMap<Settings, DatedClient, RandomState>>,
    pooled: PooledTotal,
    /// Each with the time at which it last showed.
    quirks: Mutex<HashMap<Origin, (Quirk, Instant)>>,
}

/// A client that is built at its first use, and the time at which it was first asked for.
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
        let quirk = self.known_quirk(&url, request.method());
        let settings = Settings::new(connection, Purpose::Poll(connect_within), &url, quirk);
        self.with_client(settings, &url, async |client| client.poll(request).await).await
    }

    async fn forward(
        &self,
        connection: Option<&Arc<Connection>>,
        timeout: Duration,
        request: Outgoing,
        body: Body,
    ) -> Result<http::Response<Body>, SendError> {
        let quirk = self.known_quirk(&request.url, &request.method);
        let (url, request) = request.into_http(body);
        let settings = Settings::new(connection, Purpose::Forward(timeout), &url, quirk);
        let send =
            async |client: &Client| client.forward(&url, request.map_err(WireError::connecting)?).await;
        self.with_client(settings, &url, send).await
    }
}

impl Network {
    async fn with_client<T>(
        &self,
        settings: Settings,
        url: &Url,
        send: impl AsyncFnOnce(&Client) -> Result<T, WireError>,
    ) -> Result<T, SendError> {
        let (settings, cell) = self.client_for(settings);
        let build = || {
            let (settings, pooled) = (settings.clone(), self.pooled.for_new_client());
            blocking(move || settings.build(pooled))
        };
        let client = cell.get_or_try_init(build).await.map_err(|cause| SendError {
            failure: FailureKind::Tls.because(format!("the `tls` or `proxy` settings do not work: {cause}")),
            reach: Reach::NotSent,
        })?;
        let exchange = async { send(client).await.map_err(|error| self.learn_from(&error, &settings, url)) };
        ASKED_FOR_CERTIFICATE.scope(Cell::new(false), exchange).await
    }

    fn learn_from(&self, error: &WireError, settings: &Settings, url: &Url) -> SendError {
        let mut classified = error.classify(url, ASKED_FOR_CERTIFICATE.with(Cell::get));
        if let Some(quirk) = error.quirk().filter(|&quirk| settings.can_newly_allow_for(quirk, url)) {
            self.note_quirk(url, quirk);
            classified.reach = if quirk == Quirk::OnlyHttp2 { Reach::Unprocessed } else { Reach::Dropped };
        }
        classified
    }

    /// A request that can be sent twice checks now and then whether the quirk was a passing one.
    fn known_quirk(&self, url: &Url, method: &Method) -> Option<Quirk> {
        let quirks = Some(self.quirks.lock()).filter(|quirks| !quirks.is_empty())?;
        let (quirk, seen) = quirks.get(&url.origin())?;
        (seen.elapsed() < CLIENT_LIFE || !method.is_idempotent()).then_some(*quirk)
    }

    fn note_quirk(&self, url: &Url, quirk: Quirk) {
        let mut quirks = self.quirks.lock();
        if quirks.len() >= MAX_QUIRKS {
            quirks.clear();
        }
        quirks.insert(url.origin(), (quirk, Instant::now()));
    }

    fn client_for(&self, mut settings: Settings) -> (Settings, Arc<OnceCell<Client>>) {
        let mut clients = self.clients.lock();
        if self.pooled.get() >= FILE_SHARES.pooled {
            clients.retain(|settings, _| !settings.keeps_alive);
            // A client closes its idle connections only once its last request has been answered.
            settings.keeps_alive &= self.pooled.get() < FILE_SHARES.pooled;
        }
        let cell = match clients.get(&settings).filter(|(_, made)| made.elapsed() < CLIENT_LIFE) {
            Some((cell, _)) => cell.clone(),
            None => {
                clients.retain(|_, (_, made)| made.elapsed() < CLIENT_LIFE);
                clients.entry(settings.clone()).or_insert((Arc::default(), Instant::now())).0.clone()
            }
        };
        (settings, cell)
    }
}
