//! What real upstreams do: odd formats, pages, rate limits, redirects and broken connections.

mod authority;
pub mod wire;

mod conditional;
mod connections;
pub mod formats;
mod host_limits;
mod limits;
mod pages;
mod pauses;
mod proxies;
mod quotas;
mod redirects;
mod tls;
mod working_memory;
mod xml;
