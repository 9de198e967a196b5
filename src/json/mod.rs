//! Works on JSON as bytes, because a parsed tree takes some twenty times the memory and the time.
//!
//! The functions on bytes have no errors of their own. When one returns `None`, the caller parses the tree instead,
//! which either gives the answer or explains what is wrong with the document.

mod equivalence;
mod object_writer;
mod outline;
mod printer;
#[cfg(test)]
pub mod samples;
mod scanner;
#[cfg(test)]
mod tests;
mod tree;

pub use equivalence::are_equivalent;
pub use object_writer::{ObjectWriter, OnRepeat, OpenObject};
pub use outline::{Children, Outline};
pub use printer::Printer;
pub use scanner::{Quoted, Scanner, compact};
pub use tree::{number, parse_tree};

/// Arrays and objects may nest less deeply than this.
pub const MAX_DEPTH: usize = 128;
