//! Polls the APIs that a config declares, keeps their values and tokens fresh, and serves them.
//!
//! The `freshd` binary serves values over HTTP. A Rust program can also run the daemon inside itself:
//!
//! ```no_run
#![doc = include_str!("../examples/embed.rs")]
//! ```

#![warn(missing_docs)]
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod cli;
mod common;
mod config;
mod daemon;
mod engine;
mod forward;
mod json;
mod policy;
mod process;
mod query;
mod server;
mod store;
mod upstream;

#[doc(hidden)]
pub use cli::main as run_command_line;
pub use config::{Config, ConfigError};
pub use daemon::{Daemon, Error, Event, Events, Options, Value};
pub use query::serve_jq_if_asked;
