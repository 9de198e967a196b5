//! The names of freshd's own files in the state folder.

use std::ffi::OsStr;

pub const ADDRESS: &str = "address";
pub const ADMIN_KEY: &str = "admin.key";
pub const DAEMON_ID: &str = "daemon.id";
pub const DATABASE: &str = "state.db";
pub const LOCK: &str = "lock";
pub const RESERVE: &str = "reserve";

/// The database also has files whose names start with its own, such as its log.
pub const ALL: [&str; 6] = [ADDRESS, ADMIN_KEY, LOCK, DAEMON_ID, RESERVE, DATABASE];

/// Whether a file of this name belongs in a state folder that has no other use.
pub fn is_reserved(name: &OsStr) -> bool {
    name.to_str().is_some_and(|name| {
        ALL.contains(&name) || name.starts_with(DATABASE) || matches!(name, ".gitignore" | "lost+found")
    })
}
