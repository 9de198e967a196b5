//! The HTTP client for one set of connection settings.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::HeaderMap;
use http::header::{ACCEPT, ACCEPT_ENCODING, HeaderValue, USER_AGENT};
use hyper_util::client::proxy::matcher::Matcher;
use reqwest::{NoProxy, Request, Response};
use url::Url;

use super::diagnosis::{WireError, root_cause};
use super::repair::RepairingClient;
use super::{compression, tls};
use crate::config::{Connection, HeaderCase, Proxy};

/// hyper sets aside room for this many in each reply. A reply with more goes to the repairing client.
const MAX_HEADERS: usize = 200;

static HAS_TLS_PROXY: LazyLock<bool> = LazyLock::new(|| {
    let names = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
    names.iter().any(|name| std::env::var(name).is_ok_and(|url| url.starts_with("https")))
});

/// What a server has shown about itself that the usual client cannot cope with.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Quirk {
    /// It offers HTTP/2 and then fails at it.
    BrokenHttp2,
    /// hyper refuses the heads of its replies, for their form or for coming before the request.
    MalformedHead,
}

/// Requests with equal settings share a client.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Settings {
    connection: Option<Arc<Connection>>,
    connect_within: Option<Duration>,
    uses_tls: bool,
    quirk: Option<Quirk>,
}

#[derive(Clone)]
pub enum Client {
    Usual(reqwest::Client),
    Repairing(RepairingClient),
}

impl Client {
    pub async fn send(&self, request: Request) -> Result<Response, WireError> {
        match self {
            Self::Usual(client) => Ok(client.execute(request).await?),
            Self::Repairing(client) => Box::pin(client.send(request)).await,
        }
    }
}

impl Settings {
    pub fn new(
        connection: Option<&Arc<Connection>>,
        connect_within: Option<Duration>,
        url: &Url,
        quirk: Option<Quirk>,
    ) -> Self {
        let tls_proxy =
            connection.is_some_and(|set| matches!(&set.proxy, Proxy::Url(url) if url.starts_with("https")));
        let uses_tls = url.scheme() == "https" || tls_proxy || *HAS_TLS_PROXY;
        let usual = Self { connection: connection.cloned(), connect_within, uses_tls, quirk: None };
        Self { quirk: quirk.filter(|&quirk| usual.can_newly_allow_for(quirk, url)), ..usual }
    }

    pub fn can_newly_allow_for(&self, quirk: Quirk, url: &Url) -> bool {
        // The repairing client knows no proxies, and must not go round one.
        self.quirk != Some(quirk) && (quirk == Quirk::BrokenHttp2 || self.goes_direct(url))
    }

    fn goes_direct(&self, url: &Url) -> bool {
        match self.connection.as_ref().map_or(&Proxy::FromEnvironment, |connection| &connection.proxy) {
            Proxy::None => true,
            Proxy::Url(_) => false,
            Proxy::FromEnvironment => {
                let origin = url.origin().ascii_serialization().parse();
                origin.is_ok_and(|origin| Matcher::from_system().intercept(&origin).is_none())
            }
        }
    }

    pub fn build(&self) -> Result<Client, String> {
        let connection = self.connection.as_deref().cloned().unwrap_or_default();
        let mut tls = tls::client_config(&connection, self.uses_tls).map_err(|error| error.to_string())?;
        tls.alpn_protocols =
            self.quirk.is_none().then_some("h2").into_iter().chain(["http/1.1"]).map(Vec::from).collect();
        if self.quirk == Some(Quirk::MalformedHead) {
            let (header_case, connect_within) = (connection.header_case, self.connect_within);
            return Ok(Client::Repairing(RepairingClient { tls: tls.into(), header_case, connect_within }));
        }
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
            .http1_max_headers(MAX_HEADERS);
        if connection.header_case == HeaderCase::Title {
            builder = builder.http1_title_case_headers();
        }
        builder = self.connect_within.into_iter().fold(builder, reqwest::ClientBuilder::connect_timeout);
        let client = with_proxy(builder, connection.proxy).and_then(reqwest::ClientBuilder::build);
        client.map(Client::Usual).map_err(|error| root_cause(&error))
    }
}

pub fn default_headers() -> HeaderMap {
    let headers = [
        (USER_AGENT, concat!("freshd/", env!("CARGO_PKG_VERSION"))),
        (ACCEPT, "*/*"),
        (ACCEPT_ENCODING, compression::ACCEPTED),
    ];
    headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect()
}

/// To reqwest and hyper, `*` covers names and not addresses.
pub fn no_proxy_exempts_all() -> bool {
    ["NO_PROXY", "no_proxy"]
        .iter()
        .any(|name| std::env::var(name).is_ok_and(|list| list.split(',').any(|host| host.trim() == "*")))
}

fn with_proxy(builder: reqwest::ClientBuilder, proxy: Proxy) -> reqwest::Result<reqwest::ClientBuilder> {
    Ok(match proxy {
        _ if no_proxy_exempts_all() => builder.no_proxy(),
        Proxy::FromEnvironment => builder,
        Proxy::None => builder.no_proxy(),
        Proxy::Url(url) => builder.proxy(reqwest::Proxy::all(url)?.no_proxy(NoProxy::from_env())),
    })
}
