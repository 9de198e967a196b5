//! Any kind of connection: TCP, TLS or a Unix socket.

use tokio::io::{AsyncRead, AsyncWrite};

/// Boxed, so that the binary has one copy of whatever speaks over it.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}
