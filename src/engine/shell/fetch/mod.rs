//! The task of one fetch.

mod attempt;
mod compute;
mod error;
mod exchange;
mod flight;
pub mod inputs;
mod item;
mod items;
mod login;
mod not_yet;
mod paused_walks;
mod results;
mod walk;

pub use flight::fly;
pub use login::log_in;
pub use paused_walks::PausedWalks;
