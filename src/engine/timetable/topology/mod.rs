//! Which entries exist: those that are declared, and the members of families.

mod declarations;
mod membership;
