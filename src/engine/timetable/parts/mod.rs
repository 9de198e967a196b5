//! The data that the timetable is made of. Each part keeps its own rules, and knows nothing of `State`.

mod census;
mod collections;
mod deadlines;
mod entries;
mod entry;
mod eviction;
mod lanes;
mod outputs;
mod recent;
mod tombstones;

pub use census::{Census, Group, Health};
pub use collections::{Map, Set};
pub use deadlines::Deadlines;
pub use entries::Entries;
pub use entry::{Entry, Version, cleared};
pub use eviction::Candidates;
pub use lanes::{LaneId, Lanes};
pub use outputs::{Outputs, hook_of};
pub use recent::Attempt;
pub use tombstones::{FORWARDED, TOMBSTONE_LIFE, Tombstones};
