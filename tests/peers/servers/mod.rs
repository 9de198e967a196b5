//! freshd against real servers, a stepped clock and a disk that takes no more.

#[path = "../../daemon/upstreams/authority.rs"]
mod authority;

pub mod clocks;
mod disk;
mod nginx;
mod prometheus;
mod volume;
