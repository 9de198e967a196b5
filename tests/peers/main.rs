//! The second tier: the real binary against outside programs, which `tests/peers/install` installs.

#[path = "../support/mod.rs"]
mod support;

mod deploy;
mod faults;
mod fleet;
mod formats;
mod forwarding;
mod lists;
mod manual;
mod migrating;
mod oidc;
mod operations;
mod queries;
mod requests;
mod servers;
