//! The real binary against upstreams that the tests start on loopback.

#![expect(clippy::disallowed_methods, reason = "the daemons run on the real clock")]

#[path = "../support/mod.rs"]
mod support;

mod adopting;
mod cache;
mod compatibility;
mod deploy;
mod engine;
mod formats;
mod forwarding;
mod lists;
mod manual;
mod mistakes;
mod pacing;
mod polling;
mod queries;
mod requests;
mod tokens;
mod upstreams;
