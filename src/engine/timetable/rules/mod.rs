//! The rules for one key: when it is due, which state it is in, and what a change of its value does.

mod computed;
mod credentials;
mod due;
mod fan_in;
mod health;
mod pacing;
mod pauses;
mod plain;
mod refusals;
mod sweep;
mod values;

pub use credentials::{Exchange, NoExchange, fingerprint_of};
#[cfg(test)]
pub use due::CRON_GRACE;
pub use refusals::Refused;
