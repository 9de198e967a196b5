//! Decides what happens next to each entry and value, and has it done.
//!
//! [`timetable`] decides, and has no clock, task or I/O. [`shell`] owns the tasks, the stores and the network. The
//! other files are the types that callers, the shell and the timetable share.

mod error;
mod event;
mod key;
mod read;
mod reply_cache;
mod shell;
#[cfg(test)]
pub mod simulation;
mod stats;
mod status;
mod timetable;
mod write;

pub use error::EngineError;
pub use event::EventKind;
pub use key::{check_key, entry_name};
pub use read::{Served, Wants};
pub use reply_cache::{Outdated, ReplyCache};
pub use shell::{Engine, Lagged, LocalMachine, Parts, Renewal, Subscription};
pub use stats::Counter;
pub use status::{EntryState, Filter, StateCounts, Status, Time};
pub use write::{Condition, PlainValue, Selector};
