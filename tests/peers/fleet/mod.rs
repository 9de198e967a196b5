//! Several daemons that share one `redis-server`.

mod differences;
mod failover;
mod forwarding;
mod harness;
mod keys;
mod limits;
mod lists;
mod outages;
mod polling;
mod production;
mod provider;
mod recovery;
mod redis;
mod refusals;
mod settings;
mod slow_links;
mod tokens;
mod writes;
