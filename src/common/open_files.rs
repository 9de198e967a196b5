//! How the process's open files are shared out, so that no kind of work can take those that tokens need.

use std::io;
use std::sync::LazyLock;

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const MAX_FILES: u64 = 200_000;

/// The eighth that these shares leave is for tokens, the database, Redis and processors.
pub struct FileShares {
    /// Connections from callers.
    pub callers: usize,
    /// Forwarded requests that are under way, until their replies have ended.
    pub forwarded: usize,
    /// Requests under way for entries that are not secret.
    pub polls: usize,
    /// Connections to upstreams that are kept open for the next request.
    pub pooled: usize,
}

/// The first use raises the process's limit, which services usually get at 1,024.
pub static FILE_SHARES: LazyLock<FileShares> = LazyLock::new(|| {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(MAX_FILES);
    if current.is_some_and(|current| current < wanted) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).ok();
    }
    let files = getrlimit(Resource::Nofile).current.unwrap_or(wanted).min(wanted) as usize;
    let eighth = (files / 8).max(1);
    FileShares { callers: files / 2, forwarded: eighth, polls: eighth, pooled: eighth }
});

/// Whether this process or machine has run out of files or memory, which says nothing of the other side.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::NOBUFS))
}

/// Like [`is_shortage`], for the start of a program, where a limit on processes shows as `WouldBlock`.
pub fn is_shortage_at_spawn(error: &io::Error) -> bool {
    is_shortage(error) || error.kind() == io::ErrorKind::WouldBlock
}
