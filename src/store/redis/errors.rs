//! What each of Redis's errors means for a fleet, and what to do about it.

use std::io;

use redis::{ErrorKind, RedisError};

use crate::config::Topology;
use crate::store::StoreError;

/// Why a command failed. A server's error keeps the server's own words, which the `redis` crate's text does not.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The socket or its TLS failed.
    #[error("{0}")]
    Io(String),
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
    pub fn closed() -> Self {
        Self::Io("the connection was closed".into())
    }

    pub fn timed_out() -> Self {
        Self::Io("timed out".into())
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
        if error.kind() == io::ErrorKind::UnexpectedEof {
            Self::closed()
        } else {
            Self::Io(error.to_string())
        }
    }
}

impl From<RedisError> for Error {
    fn from(error: RedisError) -> Self {
        let Some(code) = error.code() else {
            return match error.kind() {
                ErrorKind::Parse => Self::Protocol("its reply is not in Redis's protocol"),
                _ if error.is_connection_dropped() => Self::closed(),
                _ => Self::Io(error.to_string()),
            };
        };
        let text = format!("{code} {}", error.detail().unwrap_or_default());
        // A server at `maxclients` gives this answer to any first command, `AUTH` included.
        if error.kind() == ErrorKind::AuthenticationFailed && !text.contains("max number of clients") {
            Self::Login(text)
        } else {
            Self::Server(text)
        }
    }
}

/// The text names the cause and not the command that met it, so that a lasting fault is logged only once.
pub fn explain(hosts: &str, topology: &Topology, error: &Error) -> StoreError {
    let message = |problem: &str| format!("Redis at {hosts} {problem}");
    let has = |code: &str| error.has_code(code);
    let is_slot_elsewhere = ["MOVED", "ASK", "TRYAGAIN", "CROSSSLOT"].into_iter().any(has)
        || ["non local key", "hash to the same slot"].into_iter().any(|words| error.says(words));
    if matches!(error, Error::Login(_)) || has("NOAUTH") || has("WRONGPASS") {
        StoreError::Refused(message(&format!(
            "refused the user or password ({error}); check `[store] redis`"
        )))
    } else if has("NOPERM") {
        StoreError::Refused(message(&format!(
            "denies this user something ({error}); its ACL must allow the keys and channels `PREFIX:*`, or \
             `{{PREFIX}}:*` with a redis+cluster:// URL, and the commands in docs/redis.md"
        )))
    } else if has("OOM") {
        StoreError::Full(message("is full; raise its `maxmemory`, or delete or invalidate some values"))
    } else if has("READONLY") {
        StoreError::Unwritable(message(
            "is a read-only replica; promote it, or name the primary in `[store] redis`",
        ))
    } else if has("MISCONF") {
        StoreError::Unwritable(message("cannot save to its disk, and takes no writes; see its log"))
    } else if has("NOREPLICAS") {
        StoreError::Unwritable(message("has fewer replicas than its `min-replicas-to-write`; bring one back"))
    } else if has("LOADING") {
        StoreError::Away(message("is loading its data; freshd joins it once that is done"))
    } else if has("BUSY") {
        StoreError::Away(message(
            "is busy with a long script; wait for it, or end it with `SCRIPT KILL` or `FUNCTION KILL`",
        ))
    } else if has("CLUSTERDOWN") {
        StoreError::Away(message(
            "says that its cluster is down; `redis-cli --cluster check` shows which nodes or slots are missing",
        ))
    } else if has("MASTERDOWN") {
        StoreError::Away(message(
            "is a replica that has lost its primary; promote it, or name the primary in `[store] redis`",
        ))
    } else if is_slot_elsewhere && *topology == Topology::Cluster {
        StoreError::Away(message("is moving the fleet's slot; freshd follows once the move is complete"))
    } else if is_slot_elsewhere {
        StoreError::Away(message("is a cluster's node; name it in a redis+cluster:// URL"))
    } else if error.says("max number of clients") {
        StoreError::Away(message("takes no more clients; raise its `maxclients`"))
    } else if error.says("cluster support disabled")
        || (error.says("unknown command") && error.says("SENTINEL"))
    {
        StoreError::Away(message("is a single server; name it in a redis:// URL"))
    } else if *topology == Topology::Single
        && (matches!(error, Error::Protocol(_)) || error.says("unknown command"))
    {
        StoreError::Away(message(
            "does not understand freshd; check the port, and name a Sentinel in a redis+sentinel:// URL",
        ))
    } else {
        StoreError::Away(message(&format!("cannot be used: {error}; {}", remedy(error))))
    }
}

fn remedy(error: &Error) -> &'static str {
    match error {
        Error::Io(cause) if cause.contains("CertificateRequired") => {
            "freshd has no client certificate, so set `tls-auth-clients no`"
        }
        Error::Io(cause) if cause.contains("certificate") => {
            "use the host that its certificate names, or name its authority in `SSL_CERT_FILE` and restart freshd"
        }
        Error::Io(_) => "start it, or check `[store] redis`, which needs rediss for TLS and only then",
        _ => "check `[store] redis`",
    }
}
