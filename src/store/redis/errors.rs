//! What each of Redis's errors means for a fleet, and what to do about it.

use redis::{ErrorKind, RedisError};

use crate::store::StoreError;

/// One cause gives one text, whichever command met it, so that it is logged once.
pub fn explain(place: &str, error: &RedisError) -> StoreError {
    let said = |problem: &str| format!("Redis at {place} {problem}");
    // Before Redis 7, a script's error has its code only in the text.
    let has = |code: &str| {
        error.code() == Some(code) || error.detail().is_some_and(|text| text.contains(&format!("-{code} ")))
    };
    if error.kind() == ErrorKind::AuthenticationFailed
        || ["NOAUTH", "WRONGPASS", "NOPERM"].into_iter().any(has)
    {
        StoreError::Refused(said(&format!("refused the user or password ({error}); check `[store] redis`")))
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
    } else if has("MOVED") || has("ASK") {
        StoreError::Away(said(
            "is a cluster's node without the fleet's slot; a redis+cluster:// URL follows it",
        ))
    } else {
        StoreError::Away(said(&format!("cannot be used: {error}; start it, or check `[store] redis`")))
    }
}
