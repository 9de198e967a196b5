//! Opens the connections that reqwest does not: through a proxy if one applies, with TLS, and with the repair of a
//! sloppy reply.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Uri;
use http::uri::Scheme;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::{SocksV4, SocksV5, Tunnel};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tower::{Service, service_fn};

use super::proxy;
use super::repair::{Repairing, WasRepaired};
use super::stream::Stream;
use crate::common::socket::Socket;

type BoxError = Box<dyn Error + Send + Sync>;
const SOCKS_PORT: u16 = 1080;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http1,
    /// HTTP/1 with a server that may answer before it has read the request, on a connection that is used once.
    SloppyHttp1,
    Http2,
}

pub struct Connector {
    pub protocol: Protocol,
    pub proxies: Matcher,
    pub tls: ClientConfig,
    pub connect_within: Option<Duration>,
    pub write_timeout: Duration,
}

pub struct Connected {
    pub stream: Stream,
    /// The proxy at the other end, if it is not used as a tunnel.
    pub plain_proxy: Option<Intercept>,
    pub was_repaired: WasRepaired,
}

impl Connector {
    pub async fn connect(self: &Arc<Self>, origin: &Uri) -> io::Result<Connected> {
        let limit = self.connect_within.unwrap_or(Duration::MAX);
        tokio::time::timeout(limit, self.open(origin.clone())).await?.map_err(io::Error::other)
    }

    async fn open(self: &Arc<Self>, origin: Uri) -> Result<Connected, BoxError> {
        let plain_proxy = proxy::without_tunnel(&self.proxies, &origin);
        let socket = match (&plain_proxy, self.proxies.intercept(&origin)) {
            (Some(proxy), _) => self.connect_to_proxy(proxy.uri()).await?,
            (None, Some(proxy)) => {
                self.secure(&origin, self.tunnel(&proxy, &origin).await?, self.protocol).await?
            }
            (None, None) => self.secure(&origin, connect_tcp(&origin).await?, self.protocol).await?,
        };
        let was_repaired = WasRepaired::default();
        let socket = match self.protocol {
            Protocol::Http1 => Box::new(Repairing::new(socket).reporting_to(&was_repaired).reading_at_once()),
            Protocol::SloppyHttp1 => Box::new(Repairing::new(socket).reporting_to(&was_repaired)),
            Protocol::Http2 => socket,
        };
        Ok(Connected { stream: Stream::new(socket, self.write_timeout), plain_proxy, was_repaired })
    }

    async fn connect_to_proxy(&self, address: &Uri) -> Result<Box<dyn Socket>, BoxError> {
        self.secure(address, connect_tcp(address).await?, Protocol::Http1).await
    }

    async fn tunnel(self: &Arc<Self>, proxy: &Intercept, origin: &Uri) -> Result<Box<dyn Socket>, BoxError> {
        let (address, origin, connector) = (proxy.uri().clone(), origin.clone(), self.clone());
        let direct = service_fn(move |address: Uri| -> BoxFuture<'static, Result<_, BoxError>> {
            let connector = connector.clone();
            Box::pin(async move { connector.connect_to_proxy(&address).await.map(TokioIo::new) })
        });
        let tunnel = match proxy.uri().scheme_str() {
            Some(scheme @ ("socks4" | "socks4a")) => {
                SocksV4::new(address, direct).local_dns(scheme == "socks4").call(origin).await?
            }
            Some(scheme @ ("socks5" | "socks5h")) => {
                let mut socks = SocksV5::new(address, direct).local_dns(scheme == "socks5");
                if let Some((user, password)) = proxy.raw_auth() {
                    socks = socks.with_auth(user.into(), password.into());
                }
                socks.call(origin).await?
            }
            _ => {
                let mut tunnel = Tunnel::new(address, direct);
                if let Some(authorization) = proxy.basic_auth() {
                    tunnel = tunnel.with_auth(authorization.clone());
                }
                tunnel.call(origin).await?
            }
        };
        Ok(tunnel.into_inner())
    }

    /// Adds TLS if `address` asks for it.
    async fn secure(
        &self,
        address: &Uri,
        socket: Box<dyn Socket>,
        protocol: Protocol,
    ) -> Result<Box<dyn Socket>, BoxError> {
        if address.scheme() != Some(&Scheme::HTTPS) {
            return Ok(socket);
        }
        let mut tls = self.tls.clone();
        tls.alpn_protocols = vec![if protocol == Protocol::Http2 { "h2" } else { "http/1.1" }.into()];
        let host = address.host().unwrap_or_default().trim_matches(['[', ']']);
        let name = host.to_owned().try_into().map_err(io::Error::other)?;
        Ok(Box::new(TlsConnector::from(Arc::new(tls)).connect(name, socket).await?))
    }
}

async fn connect_tcp(address: &Uri) -> Result<Box<dyn Socket>, BoxError> {
    let address = match (address.scheme_str(), address.port()) {
        (Some(scheme), None) if scheme.starts_with("socks") => {
            format!("{scheme}://{}:{SOCKS_PORT}", address.host().unwrap_or_default()).parse()?
        }
        _ => address.clone(),
    };
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    Ok(Box::new(connector.call(address).await?.into_inner()))
}
