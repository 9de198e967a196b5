//! jq programs, with the meaning that jq 1.8 gives them.
//!
//! jaq parses and runs them. It is a dialect, so it gets our own [`value`] type and [`builtins`], and a
//! rewritten [`syntax`] tree.
//!
//! jaq cannot be interrupted, and a program can loop, overflow its stack or ask for all memory. So programs
//! are only compiled in the daemon, and run in worker processes that can be killed.

mod builtins;
mod compile;
mod pool;
mod process;
mod syntax;
mod value;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use pool::{JqPriority, JqWorkers};
pub use worker::serve_jq_if_asked;

use super::{Checked, QueryFault};
use compile::{Mistake, compile, uncompilable};

const VARIABLES: [&str; 6] = ["$status", "$headers", "$cookies", "$args", "$previous", "$item"];
const MAX_SOURCE_BYTES: usize = 16 * 1024;
/// jaq's compiler recurses on nesting and on pipes, so it gets a stack that [`MAX_SOURCE_BYTES`] cannot fill.
const STACK: usize = 256 << 20;

/// A program that is known to compile.
#[derive(Clone, Debug, PartialEq)]
pub struct Jq(Arc<str>);

/// Compact JSON for `$status`, `$headers`, `$cookies`, `$args`, `$previous` and `$item`.
pub struct JqVariables(pub [Bytes; VARIABLES.len()]);

/// One run of a program.
pub struct JqJob<'a> {
    pub program: &'a Jq,
    /// Compact JSON.
    pub input: &'a [u8],
    pub variables: JqVariables,
    pub priority: JqPriority,
    /// The processor time that it may use.
    pub time_limit: Duration,
    /// The most bytes of output.
    pub size_limit: u64,
}

/// Why a job gave no output.
pub struct JqError {
    /// It continues a sentence that starts with the program's key.
    pub cause: String,
    /// Whether the daemon lacked the files, processes or memory to start a worker.
    pub is_own_shortage: bool,
}

/// The first line of a worker's job. A line for each of [`VARIABLES`] and one for the input follow.
#[derive(Serialize, Deserialize)]
struct JobHead {
    program: Arc<str>,
}

/// The first byte of a worker's one-line answer.
const OUTPUT: u8 = b'=';
const ERROR: u8 = b'!';

impl From<String> for JqError {
    fn from(cause: String) -> Self {
        Self { cause, is_own_shortage: false }
    }
}

impl JqJob<'_> {
    fn input_bytes(&self) -> usize {
        self.input.len() + self.variables.0.iter().map(Bytes::len).sum::<usize>()
    }
}

impl Jq {
    pub fn parse(source: &str) -> Result<Checked<Self>, QueryFault> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(QueryFault::new(
                "a jq program is limited to 16 KiB",
                "use `command` for longer programs",
            ));
        }
        let checked = std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(STACK);
            thread.spawn_scoped(scope, || compile(source).map(drop)).ok()?.join().ok()
        });
        let flaw = match checked.ok_or_else(uncompilable)? {
            Ok(()) => None,
            Err(Mistake::Environment(fault)) => Some(fault),
            Err(Mistake::Invalid(fault)) => return Err(fault),
        };
        Ok(Checked { query: Self(source.into()), flaw })
    }

    /// Whether its text has `variable`, other than as the start of a longer name.
    pub fn mentions(&self, variable: &str) -> bool {
        let continues_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
        self.0.split(variable).skip(1).any(|rest| !rest.starts_with(continues_name))
    }

    /// A program that gives the first two outputs of this one as an array, which may be empty.
    pub fn first_two_outputs(&self) -> Self {
        // The line breaks end a comment, even one that a backslash continues.
        Self(format!("[limit(2; ({}\n\n))]", self.0).into())
    }
}
