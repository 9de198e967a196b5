//! As much of a Redis client as a fleet needs: commands, scripts and one subscription, in RESP2.
//!
//! The `redis` crate would add some 15 s of one core to a first build, mostly for commands that freshd never sends.

mod command;
mod connection;
mod reply;
mod wire;

use std::io;

use tokio_rustls::rustls;

pub use command::{Arguments, Command, Invocation, Script};
pub use connection::{Connection, subscribe};
pub use reply::{FromReply, Info, Reply};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(String),
    /// TLS cannot be set up, or the other end does not agree to it.
    #[error("{0}")]
    Tls(String),
    /// The server's answer to `AUTH`.
    #[error("{0}")]
    Login(String),
    /// The server's answer to another command. Its first word is a code, such as `OOM`.
    #[error("{0}")]
    Server(String),
    /// The reply is not RESP, or not of the shape that the command gives.
    #[error("{0}")]
    Protocol(&'static str),
}

impl Error {
    fn closed() -> Self {
        Self::Io("the connection was closed".into())
    }

    /// Before Redis 7, a script's error has its code in the middle of the text.
    pub fn has_code(&self, code: &str) -> bool {
        matches!(self, Self::Server(text) if text.split(' ').next() == Some(code))
            || self.says(&format!("-{code} "))
    }

    pub fn says(&self, words: &str) -> bool {
        matches!(self, Self::Server(text) if text.contains(words))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::closed(),
            _ if error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()) => {
                Self::Tls(error.to_string())
            }
            _ => Self::Io(error.to_string()),
        }
    }
}
