//! Work on JSON as bytes. A tree takes some twenty times their memory, and as much longer to make.
//!
//! Nothing here has errors of its own. `None` means "ask the general path", which builds the tree, and
//! either has the answer or says what is wrong.

mod equivalence;
mod normal;
mod outline;
#[cfg(test)]
pub mod samples;
mod scanner;
#[cfg(test)]
mod tests;
mod tree;

pub use equivalence::are_equivalent;
pub use normal::Printer;
pub use outline::{Children, Outline};
pub use scanner::{Scanner, compact};
pub use tree::parse_tree;

/// Arrays and objects may nest less deeply than this.
pub const MAX_DEPTH: usize = 128;
