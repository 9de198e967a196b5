//! The data that the timetable is made of. Each part keeps its own rules, and knows nothing of `State`.

mod collections;
mod deadlines;
mod entries;
mod entry;
mod eviction;
mod health_index;
mod host_slots;
mod outputs;
mod recent;
mod tombstones;

pub use collections::{Map, Set};
pub use deadlines::Deadlines;
pub use entries::Entries;
pub use entry::{Entry, Version, cleared};
pub use eviction::EvictionCandidates;
pub use health_index::{Health, HealthGroup, HealthIndex};
pub use host_slots::{HostId, HostSlots};
pub use outputs::{Outputs, hook_of};
pub use recent::Attempt;
pub use tombstones::{FORWARDED, TOMBSTONE_LIFE, Tombstones};
