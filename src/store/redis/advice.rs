//! Warns of settings with which Redis can lose what a fleet has written.

use redis::InfoDict;

use super::connection::Connection;

/// Hosted servers and narrow ACLs refuse `INFO` and `CONFIG GET`. No warning is given then.
pub async fn warn_of_unsafe_settings(connection: &Connection, hosts: &str) {
    let info: Option<InfoDict> = connection.query("INFO", None::<&str>).await.ok();
    let field = |name: &str| info.as_ref()?.get::<String>(name);
    if let Some(policy) = field("maxmemory_policy").filter(|policy| policy != "noeviction") {
        tracing::warn!(
            "Redis at {hosts} has `maxmemory-policy {policy}`, so it may evict what the fleet needs; set `noeviction`"
        );
    }
    let sync = connection.query("CONFIG", ("GET", "appendfsync")).await;
    let weakness = match sync {
        _ if field("aof_enabled").is_some_and(|enabled| enabled == "0") => "appendonly no".into(),
        Ok::<(String, String), _>((name, when)) if when != "always" => format!("{name} {when}"),
        _ => return,
    };
    tracing::warn!(
        "Redis at {hosts} has `{weakness}`, so a crash can make it forget that a refresh token was spent; \
         set `appendonly yes` and `appendfsync always`"
    );
}
