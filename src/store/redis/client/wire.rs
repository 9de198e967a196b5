//! Opens a socket to a server, and logs in.

use std::io;
use std::sync::Arc;

use futures_util::future::select_ok;
use tokio::io::{AsyncWriteExt, BufReader, ReadHalf, WriteHalf, split};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use super::{Command, Error, Reply};
use crate::common::socket::Socket;
use crate::config::{RedisAddress, RedisServer};

/// A socket that is logged in, and on the right database.
pub struct Wire {
    pub reader: BufReader<ReadHalf<Box<dyn Socket>>>,
    pub writer: WriteHalf<Box<dyn Socket>>,
}

impl Wire {
    pub fn over(socket: Box<dyn Socket>) -> Self {
        let (reader, writer) = split(socket);
        Self { reader: BufReader::new(reader), writer }
    }

    pub async fn open(server: &RedisServer) -> Result<Self, Error> {
        let mut wire = Self::over(dial(&server.address).await?);
        if let Some(password) = &server.password {
            wire.log_in(server.user.as_deref(), password.expose()).await?;
        }
        if server.database != 0 {
            wire.send(&Command::new("SELECT", server.database)).await?;
        }
        Ok(wire)
    }

    /// Waits for the reply, which says only whether the command worked.
    pub async fn send(&mut self, command: &Command) -> Result<(), Error> {
        self.writer.write_all(&command.to_bytes()).await?;
        self.writer.flush().await?;
        Reply::read(&mut self.reader).await?.parse()
    }

    async fn log_in(&mut self, user: Option<&str>, password: &str) -> Result<(), Error> {
        let mut outcome = self.send(&Command::new("AUTH", (Vec::from_iter(user), password))).await;
        // Servers before Redis 6, and some proxies, have no users.
        if outcome.as_ref().is_err_and(|error| error.says("wrong number of arguments")) {
            outcome = self.send(&Command::new("AUTH", password)).await;
        }
        match outcome {
            Err(busy) if busy.says("max number of clients") => Err(busy),
            Err(Error::Server(refusal)) => Err(Error::Login(refusal)),
            outcome => outcome,
        }
    }
}

async fn dial(address: &RedisAddress) -> Result<Box<dyn Socket>, Error> {
    Ok(match address {
        RedisAddress::Unix(path) => Box::new(UnixStream::connect(path).await?),
        RedisAddress::Tcp { host, port, is_tls: false } => Box::new(connect(host, *port).await?),
        RedisAddress::Tcp { host, port, is_tls: true } => {
            let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
            Box::new(tls().await?.connect(name, connect(host, *port).await?).await?)
        }
    })
}

/// Tries all of a host's addresses at once, since a wrong one may never answer.
async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let attempts: Vec<_> = lookup_host((host, port)).await?.map(TcpStream::connect).map(Box::pin).collect();
    if attempts.is_empty() {
        return Err(io::Error::other("its name has no address"));
    }
    let (socket, _) = select_ok(attempts).await?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// The authorities are read once, since Sentinels are asked every few seconds.
async fn tls() -> Result<&'static TlsConnector, Error> {
    static CONNECTOR: OnceCell<TlsConnector> = OnceCell::const_new();
    CONNECTOR.get_or_try_init(async || trusting_the_system()).await
}

fn trusting_the_system() -> Result<TlsConnector, Error> {
    let (found, mut roots) = (rustls_native_certs::load_native_certs(), RootCertStore::empty());
    roots.add_parsable_certificates(found.certs);
    if roots.is_empty() {
        let cause = found.errors.first().map(|error| format!(": {error}")).unwrap_or_default();
        return Err(Error::Tls(format!("no authority's certificate was found{cause}")));
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into())
}
