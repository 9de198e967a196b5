//! What each of Redis's errors means for a fleet, and what to do about it.

use super::client::Error;
use crate::config::Topology;
use crate::store::StoreError;

/// One cause gives one text, whichever command met it, so that it is logged once.
pub fn explain(place: &str, topology: &Topology, error: &Error) -> StoreError {
    let said = |problem: &str| format!("Redis at {place} {problem}");
    let has = |code: &str| error.has_code(code);
    let is_slot_elsewhere = ["MOVED", "ASK", "TRYAGAIN"].into_iter().any(has) || error.says("non local key");
    if matches!(error, Error::Login(_)) || has("NOAUTH") || has("WRONGPASS") {
        StoreError::Refused(said(&format!("refused the user or password ({error}); check `[store] redis`")))
    } else if has("NOPERM") {
        StoreError::Refused(said(&format!(
            "denies this user something ({error}); its ACL must allow the keys and channels `PREFIX:*`, or \
             `{{PREFIX}}:*` with a redis+cluster:// URL, and the commands in docs/redis.md"
        )))
    } else if has("OOM") {
        StoreError::Full(said("is full; raise its `maxmemory`, or delete or invalidate some values"))
    } else if has("READONLY") {
        StoreError::Unwritable(said(
            "is a read-only replica; promote it, or name the primary in `[store] redis`",
        ))
    } else if has("MISCONF") {
        StoreError::Unwritable(said("cannot save to its disk, and takes no writes; see its log"))
    } else if has("NOREPLICAS") {
        StoreError::Unwritable(said("has fewer replicas than its `min-replicas-to-write`; bring one back"))
    } else if is_slot_elsewhere && *topology == Topology::Cluster {
        StoreError::Away(said("is moving the fleet's slot; freshd follows once the move is complete"))
    } else if is_slot_elsewhere {
        StoreError::Away(said("is a cluster's node; name it in a redis+cluster:// URL"))
    } else if error.says("max number of clients") {
        StoreError::Away(said("takes no more clients; raise its `maxclients`"))
    } else if error.says("cluster support disabled")
        || (error.says("unknown command") && error.says("SENTINEL"))
    {
        StoreError::Away(said("is a single server; name it in a redis:// URL"))
    } else if *topology == Topology::Single
        && (matches!(error, Error::Protocol(_)) || error.says("unknown command"))
    {
        StoreError::Away(said(
            "does not understand freshd; check the port, and name a Sentinel in a redis+sentinel:// URL",
        ))
    } else {
        StoreError::Away(said(&format!("cannot be used: {error}; {}", remedy(error))))
    }
}

fn remedy(error: &Error) -> &'static str {
    match error {
        Error::Tls(cause) if cause.contains("CertificateRequired") => {
            "freshd has no client certificate, so set `tls-auth-clients no`"
        }
        Error::Tls(cause) if cause.contains("certificate") => {
            "use the host that its certificate names, or name its authority in `SSL_CERT_FILE` and restart freshd"
        }
        Error::Io(_) => "start it, or check `[store] redis`, which needs rediss for TLS and only then",
        _ => "check `[store] redis`",
    }
}
