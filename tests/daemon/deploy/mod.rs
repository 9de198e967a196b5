//! What a daemon meets in production: mounted files, shared sockets, backups and clients that reconnect.

mod database;
mod mounts;
mod sockets;
mod streams;
