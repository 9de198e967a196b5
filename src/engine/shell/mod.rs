//! The engine's shell: it feeds the timetable, and carries out what that decides.
//!
//! Its files call only those above them in this list:
//!
//! | Files | Job |
//! |---|---|
//! | `tasks`, `events`, `machine` | spawning, the log of events, files and programs |
//! | `driver` | the timetable behind its lock |
//! | `link`, `lease` | the fleet's store |
//! | `context` | holds all of that, for the tasks |
//! | `writer`, `timers`, `deliver`, `fetch` | the tasks |
//! | `reload`, `engine` | apply a new config; start and stop the tasks |
//! | `reads`, `commands`, `statuses`, `forwarding` | what callers can ask |

mod commands;
mod context;
mod deliver;
mod driver;
mod engine;
mod events;
mod fetch;
mod forwarding;
mod lease;
mod link;
mod machine;
mod rate_ledger;
mod reads;
mod reload;
mod statuses;
mod tasks;
mod timers;
mod writer;

pub use engine::{Engine, Parts};
pub use events::{Lagged, Subscription};
pub use forwarding::Renewal;
pub use machine::LocalMachine;
#[cfg(test)]
pub use machine::{Command, OutputMachine};
