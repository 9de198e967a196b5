//! Which entries exist: those that are declared, and the members of families.

mod declarations;
mod membership;
mod reload;

pub use declarations::read_definition;
pub use reload::Snapshot;
