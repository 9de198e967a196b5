//! The data that the timetable is made of. Each part keeps its own rules, and knows nothing of `State`.

mod collections;
mod credentials;
mod deadlines;
mod entries;
mod entry;
mod eviction;
mod flights;
mod health_index;
mod host_slots;
mod outputs;
mod paced_quotas;
mod pauses;
mod recent;
mod refused_paths;
mod replica;
mod startup;
mod tombstones;
mod waiters;

pub use collections::{Map, Set};
pub use credentials::Credentials;
pub use deadlines::Deadlines;
pub use entries::{Entries, Reviewed};
pub use entry::{Entry, Version, cleared};
pub use eviction::EvictionCandidates;
pub use flights::Flights;
pub use health_index::{Health, HealthGroup, HealthIndex};
pub use host_slots::{HostId, HostSlots};
pub use outputs::{Outputs, hook_of};
pub use paced_quotas::PacedQuotas;
pub use pauses::Pauses;
pub use recent::Attempt;
pub use refused_paths::RefusedPaths;
pub use replica::{Receipt, Replica};
pub use startup::{Phase, Startup};
pub use tombstones::{FORWARDED, TOMBSTONE_LIFE, Tombstones};
pub use waiters::{Waiter, WaiterQueue, Waiters};
