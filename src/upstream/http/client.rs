//! The HTTP client for one set of connection settings.

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::header::{ACCEPT, ACCEPT_ENCODING, CONNECTION, HOST, HeaderValue, USER_AGENT};
use http::{HeaderMap, Request, Response};
use reqwest::Body;
use tokio_rustls::rustls::ClientConfig;
use tower::util::MapResponseLayer;
use url::{Position, Url};

use super::connector::{Connector, Protocol};
use super::diagnosis::{Quirk, WireError, root_cause};
use super::pool::{IDLE_TIMEOUT, Pool};
use super::pooled::PooledCount;
use super::{compression, proxy, tls};
use crate::config::{Connection, HeaderCase, Proxy};

/// hyper sets aside room for this many in each reply to a poll. A reply with more counts as malformed.
const USUAL_MAX_HEADERS: usize = 200;

static HAS_TLS_PROXY: LazyLock<bool> = LazyLock::new(|| {
    let names = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
    names.iter().any(|name| std::env::var(name).is_ok_and(|url| url.starts_with("https")))
});

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// With a limit on the time to connect, if it has its own.
    Poll(Option<Duration>),
    /// With the forward's `timeout`.
    Forward(Duration),
}

/// Requests with equal settings share a client.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Settings {
    connection: Option<Arc<Connection>>,
    purpose: Purpose,
    uses_tls: bool,
    quirk: Option<Quirk>,
    pub keeps_alive: bool,
}

pub enum Client {
    Reqwest(reqwest::Client),
    Hyper(Pool),
}

impl Settings {
    pub fn new(
        connection: Option<&Arc<Connection>>,
        purpose: Purpose,
        url: &Url,
        quirk: Option<Quirk>,
    ) -> Self {
        let tls_proxy =
            connection.is_some_and(|set| matches!(&set.proxy, Proxy::Url(url) if url.starts_with("https")));
        let uses_tls = url.scheme() == "https" || tls_proxy || *HAS_TLS_PROXY;
        let usual =
            Self { connection: connection.cloned(), purpose, uses_tls, quirk: None, keeps_alive: true };
        let quirk = quirk.filter(|&quirk| usual.can_newly_allow_for(quirk, url));
        // Only the first head on a connection can be repaired.
        Self { quirk, keeps_alive: quirk != Some(Quirk::MalformedHead), ..usual }
    }

    pub fn can_newly_allow_for(&self, quirk: Quirk, url: &Url) -> bool {
        self.quirk != Some(quirk)
            && match quirk {
                Quirk::BrokenHttp2 => !self.is_for_forward(),
                Quirk::OnlyHttp2 => self.is_for_forward(),
                // A proxy that is no tunnel writes the head itself, so the head says nothing of the server.
                Quirk::MalformedHead => !self.is_proxied_without_tunnel(url),
            }
    }

    fn is_proxied_without_tunnel(&self, url: &Url) -> bool {
        let setting =
            self.connection.as_ref().map_or(&Proxy::FromEnvironment, |connection| &connection.proxy);
        let origin = url.origin().ascii_serialization().parse();
        origin.is_ok_and(|origin| proxy::without_tunnel(&proxy::matcher(setting), &origin).is_some())
    }

    /// It reads the system's certificates, so it blocks.
    pub fn build(&self, pooled: Arc<PooledCount>) -> Result<Client, String> {
        let connection = self.connection.as_deref().cloned().unwrap_or_default();
        let tls = tls::client_config(&connection, self.uses_tls).map_err(|error| error.to_string())?;
        let pooled = self.keeps_alive.then_some(pooled);
        if self.is_for_forward() || self.quirk == Some(Quirk::MalformedHead) {
            return Ok(Client::Hyper(self.build_hyper(&connection, tls, pooled)));
        }
        self.build_reqwest(&connection, tls, pooled).map(Client::Reqwest).map_err(|error| root_cause(&error))
    }

    fn is_for_forward(&self) -> bool {
        matches!(self.purpose, Purpose::Forward(_))
    }

    fn write_timeout(&self) -> Duration {
        match self.purpose {
            Purpose::Poll(_) => IDLE_TIMEOUT,
            // The forward's own timeout must come first, since its error says more.
            Purpose::Forward(timeout) => timeout + Duration::from_secs(1),
        }
    }

    fn connect_within(&self) -> Option<Duration> {
        match self.purpose {
            Purpose::Poll(limit) => limit,
            Purpose::Forward(_) => None,
        }
    }

    fn build_reqwest(
        &self,
        connection: &Connection,
        mut tls: ClientConfig,
        pooled: Option<Arc<PooledCount>>,
    ) -> reqwest::Result<reqwest::Client> {
        tls.alpn_protocols =
            self.quirk.is_none().then_some("h2").into_iter().chain(["http/1.1"]).map(Vec::from).collect();
        let mut builder = reqwest::Client::builder()
            .default_headers(default_headers())
            // An embedding program may have turned these features on.
            .no_gzip()
            .no_deflate()
            .no_brotli()
            .no_zstd()
            .redirect(reqwest::redirect::Policy::none())
            .referer(false)
            .tls_backend_preconfigured(tls)
            // What curl forgives in a reply's head. hyper still refuses lengths that conflict or do not parse.
            .http1_allow_spaces_after_header_name_in_responses(true)
            .http1_allow_obsolete_multiline_headers_in_responses(true)
            .http1_ignore_invalid_headers_in_responses(true)
            .http1_max_headers(USUAL_MAX_HEADERS);
        if connection.header_case == HeaderCase::Title {
            builder = builder.http1_title_case_headers();
        }
        if let Some(limit) = self.connect_within() {
            builder = builder.connect_timeout(limit);
        }
        builder = match pooled {
            Some(pooled) => builder.connector_layer(MapResponseLayer::new(move |connection| {
                pooled.add_connection();
                connection
            })),
            None => builder.pool_max_idle_per_host(0),
        };
        proxy::configure_reqwest(builder, &connection.proxy)?.build()
    }

    fn build_hyper(
        &self,
        connection: &Connection,
        tls: ClientConfig,
        pooled: Option<Arc<PooledCount>>,
    ) -> Pool {
        let protocol = match self.quirk {
            Some(Quirk::OnlyHttp2) => Protocol::Http2,
            Some(Quirk::MalformedHead) => Protocol::SloppyHttp1,
            Some(Quirk::BrokenHttp2) | None => Protocol::Http1,
        };
        let (proxies, connect_within) = (proxy::matcher(&connection.proxy), self.connect_within());
        let connector =
            Connector { protocol, proxies, tls, connect_within, write_timeout: self.write_timeout() };
        Pool::new(connector, connection.header_case, pooled)
    }
}

impl Client {
    pub async fn poll(&self, request: reqwest::Request) -> Result<reqwest::Response, WireError> {
        match self {
            Self::Reqwest(client) => Ok(client.execute(request).await?),
            Self::Hyper(pool) => {
                let origin = request.url()[..Position::AfterPort].to_owned();
                let request = for_hyper(request).map_err(WireError::connecting)?;
                Ok(Box::pin(pool.send(&origin, request)).await?.into())
            }
        }
    }

    /// `request` has only a path and a query for its address, which are at the origin of `url`.
    pub async fn forward(&self, url: &Url, request: Request<Body>) -> Result<Response<Body>, WireError> {
        match self {
            Self::Hyper(pool) => pool.send(&url[..Position::AfterPort], request).await,
            Self::Reqwest(_) => {
                Err(WireError::connecting(io::Error::other("reqwest would respell the path")))
            }
        }
    }
}

/// The request as reqwest would have sent it, on a connection that is used once.
fn for_hyper(mut request: reqwest::Request) -> http::Result<Request<Body>> {
    let (url, body) = (request.url().clone(), request.body_mut().take().unwrap_or_default());
    let mut plain = Request::builder()
        .method(request.method())
        .uri(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .body(body)?;
    plain.headers_mut().extend(default_headers());
    plain.headers_mut().extend(std::mem::take(request.headers_mut()));
    plain.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    Ok(plain)
}

fn default_headers() -> HeaderMap {
    let headers = [
        (USER_AGENT, concat!("freshd/", env!("CARGO_PKG_VERSION"))),
        (ACCEPT, "*/*"),
        (ACCEPT_ENCODING, compression::ACCEPTED),
    ];
    headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect()
}
