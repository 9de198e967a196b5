//! One request on the wire: its form, its connection, and the framing of its reply.

pub mod certificate;
pub mod client;
pub mod compression;
pub mod cookies;
pub mod diagnosis;
pub mod ending;
pub mod redirect;
pub mod repair;
pub mod request;
pub mod set_cookie;
pub mod tls;
pub mod transport;
