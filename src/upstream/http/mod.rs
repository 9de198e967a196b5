//! One request on the wire: its form, its connection, and the framing of its reply.
//!
//! reqwest sends the polls. It would respell a caller's path and gives no access to a connection's bytes, so
//! forwarded requests, and polls of a server whose replies need repair, go through hyper, by [`pool`] and [`connector`].

pub mod certificate;
mod client;
pub mod compression;
mod connector;
pub mod cookies;
pub mod date;
pub mod diagnosis;
pub mod ending;
pub mod network;
mod pool;
mod pooled;
mod proxy;
pub mod redirect;
mod repair;
pub mod request;
mod stream;
mod tls;
pub mod transport;
