//! Opens a connection to one origin, through a proxy if the settings name one.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::uri::Scheme;
use http::{HeaderValue, Uri};
use hyper_util::client::legacy::connect::proxy::{SocksV4, SocksV5, Tunnel};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{self, AlertDescription, ClientConfig};
use tower_service::Service;

use crate::common::offload::blocking;
use crate::common::socket::Socket;
use crate::config::{Connection, Proxy};
use crate::upstream::http::client::no_proxy_exempts_all;
use crate::upstream::http::tls;

pub type Stream = TokioIo<Box<dyn Socket>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
}

pub struct Dialer {
    origin: Uri,
    proxy: Option<Intercept>,
    direct: Direct,
}

/// Connects to an address with no proxy in between.
#[derive(Clone)]
struct Direct {
    settings: Arc<Connection>,
    /// Made at first need, since the system's roots are slow to load.
    tls: Arc<OnceCell<ClientConfig>>,
}

impl Dialer {
    pub fn new(origin: Uri, settings: Arc<Connection>) -> Self {
        let exempt = || std::env::var("NO_PROXY").or_else(|_| std::env::var("no_proxy")).unwrap_or_default();
        let proxy = match &settings.proxy {
            _ if no_proxy_exempts_all() => None,
            Proxy::None => None,
            Proxy::FromEnvironment => Matcher::from_system().intercept(&origin),
            Proxy::Url(url) => Matcher::builder().all(url.clone()).no(exempt()).build().intercept(&origin),
        };
        Self { origin, proxy, direct: Direct { settings, tls: Arc::default() } }
    }

    /// The proxy, if requests are addressed to it with their whole URL and not sent through a tunnel.
    fn plain_proxy(&self) -> Option<&Intercept> {
        let speaks_http = |proxy: &&Intercept| matches!(proxy.uri().scheme_str(), Some("http" | "https"));
        self.proxy.as_ref().filter(speaks_http).filter(|_| self.origin.scheme() == Some(&Scheme::HTTP))
    }

    /// For such a proxy: the origin to put before each path, and the `Proxy-Authorization`.
    pub fn absolute_form(&self) -> Option<(&Uri, Option<&HeaderValue>)> {
        self.plain_proxy().map(|proxy| (&self.origin, proxy.basic_auth()))
    }

    /// HTTP/2 is spoken only to a server that refuses HTTP/1.1.
    pub async fn dial(&self) -> io::Result<(Stream, Protocol)> {
        match self.dial_for(Protocol::Http1).await {
            Err(error) if refuses_protocol(&error) => {
                Ok((self.dial_for(Protocol::Http2).await?, Protocol::Http2))
            }
            stream => Ok((stream?, Protocol::Http1)),
        }
    }

    async fn dial_for(&self, protocol: Protocol) -> io::Result<Stream> {
        let stream = match (self.plain_proxy(), &self.proxy) {
            (Some(proxy), _) => return self.direct.clone().call(proxy.uri().clone()).await,
            (None, Some(proxy)) => self.tunnel(proxy).await.map_err(io::Error::other)?.into_inner(),
            (None, None) => connect(&self.origin).await?,
        };
        self.direct.secure(&self.origin, stream, protocol).await
    }

    async fn tunnel(&self, proxy: &Intercept) -> Result<Stream, Box<dyn Error + Send + Sync>> {
        let (address, direct, origin) = (proxy.uri().clone(), self.direct.clone(), self.origin.clone());
        Ok(match proxy.uri().scheme_str() {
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
                let tunnel = Tunnel::new(address, direct);
                proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth).call(origin).await?
            }
        })
    }
}

fn host(address: &Uri) -> &str {
    address.host().unwrap_or_default().trim_matches(['[', ']'])
}

async fn connect(address: &Uri) -> io::Result<Box<dyn Socket>> {
    let port = address.port_u16().unwrap_or(match address.scheme_str() {
        Some("http") => 80,
        Some("https") => 443,
        _ => 1080,
    });
    let socket = TcpStream::connect((host(address), port)).await?;
    socket.set_nodelay(true)?;
    Ok(Box::new(socket))
}

fn refuses_protocol(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol)))
}

impl Direct {
    /// Adds TLS if `address` asks for it.
    async fn secure(&self, address: &Uri, stream: Box<dyn Socket>, protocol: Protocol) -> io::Result<Stream> {
        if address.scheme() != Some(&Scheme::HTTPS) {
            return Ok(TokioIo::new(stream));
        }
        let settings = self.settings.clone();
        let configure = || blocking(move || tls::client_config(&settings, true));
        let mut config = self.tls.get_or_try_init(configure).await.map_err(io::Error::other)?.clone();
        config.alpn_protocols = vec![if protocol == Protocol::Http2 { "h2" } else { "http/1.1" }.into()];
        let name = host(address).to_owned().try_into().map_err(io::Error::other)?;
        Ok(TokioIo::new(Box::new(TlsConnector::from(Arc::new(config)).connect(name, stream).await?)))
    }
}

impl Service<Uri> for Direct {
    type Response = Stream;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Stream>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, address: Uri) -> Self::Future {
        let direct = self.clone();
        Box::pin(async move { direct.secure(&address, connect(&address).await?, Protocol::Http1).await })
    }
}
