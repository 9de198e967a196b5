//! The task of one fetch.

mod attempt;
mod exchange;
mod flight;
mod inputs;
mod login;
mod setback;

pub use flight::fly;
pub use login::log_in;
