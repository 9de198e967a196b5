//! Several daemons that share one `redis-server`.

mod differences;
mod harness;
mod limits;
mod outages;
mod polling;
mod provider;
mod recovery;
mod redis;
mod settings;
mod tokens;
mod writes;
