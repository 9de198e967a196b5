//! freshd with the programs that operate it: a browser, Prometheus, systemd, curl and schemathesis.

pub mod browser;
mod curl;
mod dashboard;
mod openapi;
mod prometheus;
mod systemd;

/// The demo, with its state where `Daemon` looks for it.
const DEMO: &[&str] = &["demo", "--listen", "127.0.0.1:0", "--state-dir", ".freshd"];
