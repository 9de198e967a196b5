//! When a request may be sent: each host's rate and concurrency, and the quotas that replies show.

pub mod hosts;
pub mod meters;
pub mod quotas;
