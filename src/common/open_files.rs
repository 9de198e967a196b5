//! How the process's open files are shared out, so that no kind of work can take those that tokens need.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const MAX_FILES: u64 = 200_000;
const MAX_CALLERS: usize = 100_000;

static CALLERS: AtomicUsize = AtomicUsize::new(0);
static FORWARDED: AtomicUsize = AtomicUsize::new(0);

/// What these shares leave, which is as large as `polls`, is for tokens, the database, Redis and processors.
pub struct FileShares {
    /// Requests under way for entries that are not secret.
    pub polls: usize,
    /// Connections to upstreams that are kept open for the next request.
    pub pooled: usize,
    /// Connections from callers, and the connections of their forwarded requests.
    callers_and_forwards: usize,
    /// The part of those that callers cannot take.
    only_forwards: usize,
}

/// Counts as one open file until it is dropped.
pub struct OpenFile(&'static AtomicUsize);

/// The first use raises the process's limit, which services usually get at 1,024.
pub static FILE_SHARES: LazyLock<FileShares> = LazyLock::new(|| {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(MAX_FILES);
    if current.is_some_and(|current| current < wanted) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).ok();
    }
    let files = getrlimit(Resource::Nofile).current.unwrap_or(wanted).min(wanted) as usize;
    let part = (files / 32).max(128).min(files / 8).max(1);
    let callers_and_forwards = files.saturating_sub(3 * part);
    FileShares { polls: part, pooled: part, callers_and_forwards, only_forwards: part }
});

impl FileShares {
    /// How many callers may be connected just now.
    pub fn max_callers(&self) -> usize {
        self.callers_and_forwards
            .saturating_sub(self.only_forwards.max(FORWARDED.load(Relaxed)))
            .min(MAX_CALLERS)
    }

    pub fn count_caller(&self) -> OpenFile {
        CALLERS.fetch_add(1, Relaxed);
        OpenFile(&CALLERS)
    }

    /// The file for a forwarded request, to be held until its reply has ended. Each such request has a caller's
    /// connection too, so with at most a third of the share they leave room for other callers.
    pub fn take_for_forward(&self) -> Option<OpenFile> {
        let (count, file) = (FORWARDED.fetch_add(1, Relaxed) + 1, OpenFile(&FORWARDED));
        let unused = self.callers_and_forwards.saturating_sub(CALLERS.load(Relaxed));
        (count <= unused.clamp(self.only_forwards, self.only_forwards.max(self.callers_and_forwards / 3)))
            .then_some(file)
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Whether this process or machine has run out of files or memory, which says nothing of the other side.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::NOBUFS))
}

/// Like [`is_shortage`], for the start of a program, where a limit on processes shows as `WouldBlock`.
pub fn is_shortage_at_spawn(error: &io::Error) -> bool {
    is_shortage(error) || error.kind() == io::ErrorKind::WouldBlock
}
