//! Opens the socket that the `redis` crate speaks over, and notes when bytes move on it.
//!
//! The crate's own timeout covers a whole request, so a large transfer on a slow link could never finish.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures_util::future::select_ok;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use super::errors::Error;
use crate::common::socket::Socket;
use crate::config::RedisAddress;

/// Fails a request once the server has neither sent nor accepted a byte for `limit`.
#[derive(Clone)]
pub struct IdleTimeout {
    limit: Duration,
    last_progress: Arc<Mutex<Instant>>,
}

impl IdleTimeout {
    pub fn new(limit: Duration) -> Self {
        Self { limit, last_progress: Arc::new(Instant::now().into()) }
    }

    pub async fn run<T>(&self, request: impl Future<Output = redis::RedisResult<T>>) -> Result<T, Error> {
        let (mut request, mut deadline) = (pin!(request), Instant::now() + self.limit);
        loop {
            if let Ok(reply) = timeout_at(deadline, &mut request).await {
                return Ok(reply?);
            }
            deadline = *self.last_progress.lock() + self.limit;
            if deadline <= Instant::now() {
                return Err(Error::timed_out());
            }
        }
    }

    fn reset(&self) {
        *self.last_progress.lock() = Instant::now();
    }
}

/// A socket that resets an [`IdleTimeout`] whenever the server shows that it is alive.
pub struct MonitoredSocket {
    socket: Box<dyn Socket>,
    idle_timeout: IdleTimeout,
    is_write_blocked: bool,
    has_written: bool,
    /// The task that tried to read before the first write.
    early_reader: Option<Waker>,
}

impl MonitoredSocket {
    pub async fn connect(address: &RedisAddress, idle_timeout: IdleTimeout) -> Result<Self, Error> {
        let socket = timeout(idle_timeout.limit, Box::pin(dial(address))).await;
        Ok(Self::new(socket.map_err(|_| Error::timed_out())??, idle_timeout))
    }

    pub fn new(socket: Box<dyn Socket>, idle_timeout: IdleTimeout) -> Self {
        Self { socket, idle_timeout, is_write_blocked: false, has_written: false, early_reader: None }
    }

    /// The kernel buffers small writes even for a dead server, so only a write that had to wait is a sign of life.
    fn note_write<T>(&mut self, write: Poll<T>) -> Poll<T> {
        if std::mem::replace(&mut self.is_write_blocked, write.is_pending()) && write.is_ready() {
            self.idle_timeout.reset();
        }
        write
    }
}

impl AsyncRead for MonitoredSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // A server at `maxclients` says so unasked. The crate drops a reply that no command is waiting for.
        if !self.has_written {
            self.early_reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        let room = buffer.remaining();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        // The crate would report a reply that is cut short as one in another protocol.
        if room > 0 && buffer.remaining() == room {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        self.idle_timeout.reset();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for MonitoredSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_written = true;
        if let Some(reader) = self.early_reader.take() {
            reader.wake();
        }
        let write = Pin::new(&mut self.socket).poll_write(context, bytes);
        self.note_write(write)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.socket).poll_flush(context);
        self.note_write(flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

async fn dial(address: &RedisAddress) -> Result<Box<dyn Socket>, Error> {
    Ok(match address {
        RedisAddress::Unix(path) => Box::new(UnixStream::connect(path).await?),
        RedisAddress::Tcp { host, port, is_tls: false } => Box::new(connect_tcp(host, *port).await?),
        RedisAddress::Tcp { host, port, is_tls: true } => {
            let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
            Box::new(tls_connector().await?.connect(name, connect_tcp(host, *port).await?).await?)
        }
    })
}

/// Tries all of a host's addresses at once, since a wrong one may never answer.
async fn connect_tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    let attempts: Vec<_> = lookup_host((host, port)).await?.map(TcpStream::connect).map(Box::pin).collect();
    if attempts.is_empty() {
        return Err(io::Error::other("its name has no address"));
    }
    let (socket, _) = select_ok(attempts).await?;
    socket.set_nodelay(true)?;
    // Without this limit the kernel takes megabytes at once, and the time that it needs to send them looks idle.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_notsent_lowat(64 << 10).ok();
    Ok(socket)
}

/// The certificate authorities are read once, since Sentinels are asked every few seconds.
async fn tls_connector() -> Result<&'static TlsConnector, Error> {
    static CONNECTOR: OnceCell<TlsConnector> = OnceCell::const_new();
    CONNECTOR.get_or_try_init(async || connector_with_system_roots()).await
}

fn connector_with_system_roots() -> Result<TlsConnector, Error> {
    let (found, mut roots) = (rustls_native_certs::load_native_certs(), RootCertStore::empty());
    roots.add_parsable_certificates(found.certs);
    if roots.is_empty() {
        let cause = found.errors.first().map(|error| format!(": {error}")).unwrap_or_default();
        return Err(Error::Io(format!("no authority's certificate was found{cause}")));
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into())
}
