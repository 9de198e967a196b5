//! Fetches from their start to their outcome, and the callers who wait for them.

mod flights;
mod outcome;
mod waiters;
