//! Records that come from the disk, the fleet or a write, and records that must be saved or shared.

mod forwards;
mod merge;
mod merge_entry;
mod replication;
mod restore;

pub use replication::Unshared;
