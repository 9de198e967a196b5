//! The sockets that the daemon listens on.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixSocket, UnixStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::{Listen, ServerTls};

const BACKLOG: u32 = 4096;

pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    Unix(UnixListener, PathBuf),
}

pub enum Accepted {
    Tcp(TcpStream),
    Unix(UnixStream),
}

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("cannot listen on {0}: it is in use; stop what has it, or choose another with `--listen`")]
    InUse(Listen),
    #[error("cannot listen on {0}: {1}; choose another with `--listen`")]
    Refused(Listen, io::Error),
    #[error("`[server] tls` cannot be used: {0}; check that the key is the certificate's")]
    Tls(String),
}

impl Listener {
    pub fn bind_all(all: &[Listen], socket_mode: Option<u32>) -> Result<Vec<Self>, ListenError> {
        all.iter().map(|listen| Self::bind(listen, all, socket_mode)).collect()
    }

    fn bind(listen: &Listen, all: &[Listen], socket_mode: Option<u32>) -> Result<Self, ListenError> {
        let bound = match listen {
            Listen::Tcp(address) => Self::tcp(*address, all),
            Listen::Unix(path) => Self::unix(path, socket_mode),
        };
        bound.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => ListenError::InUse(listen.clone()),
            _ => ListenError::Refused(listen.clone(), error),
        })
    }

    fn tcp(address: SocketAddr, all: &[Listen]) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        let has_the_port = |other: &Listen| matches!(other, Listen::Tcp(SocketAddr::V4(other)) if other.port() == address.port());
        // `[::]` takes IPv4 too, unless another listener is to have that.
        if address.ip() == Ipv6Addr::UNSPECIFIED && address.port() != 0 && all.iter().any(has_the_port) {
            socket2::SockRef::from(&socket).set_only_v6(true)?;
        }
        socket.bind(address)?;
        let address = socket.local_addr()?;
        Ok(Self::Tcp(socket.listen(BACKLOG)?, address))
    }

    fn unix(path: &Path, mode: Option<u32>) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        // A daemon that was killed leaves its socket behind.
        if is_socket && std::os::unix::net::UnixStream::connect(&path).is_err_and(is_refused) {
            std::fs::remove_file(&path)?;
        }
        let socket = UnixSocket::new_stream()?;
        socket.bind(&path)?;
        // The mode is set before the socket listens, so that nobody can connect under a wider one.
        if let Some(mode) = mode {
            std::fs::set_permissions(&path, std::fs::Permissions::from_mode(mode))?;
        }
        Ok(Self::Unix(socket.listen(BACKLOG)?, path))
    }

    pub fn is_exposed(&self) -> bool {
        matches!(self, Self::Tcp(_, address) if !address.ip().to_canonical().is_loopback())
    }

    /// How a program on this machine reaches it.
    pub fn url(&self, tls: bool) -> String {
        match self {
            Self::Unix(_, path) => format!("unix:{}", path.display()),
            Self::Tcp(_, address) => {
                let mut address = *address;
                if address.ip().is_unspecified() {
                    address.set_ip(if address.is_ipv4() {
                        Ipv4Addr::LOCALHOST.into()
                    } else {
                        Ipv6Addr::LOCALHOST.into()
                    });
                }
                format!("{}://{address}", if tls { "https" } else { "http" })
            }
        }
    }

    pub async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Unix(listener, _) => Ok(Accepted::Unix(listener.accept().await?.0)),
            Self::Tcp(listener, _) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true).ok();
                Ok(Accepted::Tcp(stream))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            std::fs::remove_file(path).ok();
        }
    }
}

pub fn acceptor(tls: &ServerTls) -> Result<TlsAcceptor, ListenError> {
    let unusable = |error: &dyn std::error::Error| ListenError::Tls(error.to_string());
    let chain: Result<_, _> = CertificateDer::pem_slice_iter(tls.chain.as_bytes()).collect();
    let key = PrivateKeyDer::from_pem_slice(tls.key.expose().as_bytes())
        .map_err(|_| ListenError::Tls("the key is not PEM".into()))?;
    let builder = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions();
    let config = builder
        .map_err(|error| unusable(&error))?
        .with_no_client_auth()
        .with_single_cert(chain.map_err(|error| unusable(&error))?, key);
    Ok(Arc::new(config.map_err(|error| unusable(&error))?).into())
}
