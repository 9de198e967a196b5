//! Keeps `state.db` from filling its volume so full that nothing can be deleted.
//!
//! SQLite commits to its log, and copies the pages into the database later. If that copy does not fit, the log can
//! never be emptied, and every later write fails. So the database's room is allocated before each commit.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rusqlite::Connection;
use rustix::fs::{FallocateFlags, fallocate, fstatvfs};
use rustix::io::Errno;

use super::StoreError;
use super::salvage::with_suffix;
use super::watchdog::Heartbeat;

/// Ordinary writes leave this much free, for deletions, refresh tokens and the files that a start writes.
const HEADROOM: u64 = 512 << 10;
/// An emptied log keeps this size, so that refresh tokens can be saved while another program fills the disk.
const MIN_LOG_SIZE: u64 = 128 << 10;
/// More than SQLite's page cache can hold of a transaction that it has not yet written to the log.
const MAX_CACHED_BYTES: u64 = 4 << 20;
/// `VACUUM` builds its copy of the database in memory.
const MAX_VACUUM_BYTES: u64 = 64 << 20;
const AUTO_VACUUM_INCREMENTAL: u64 = 2;

/// What a transaction holds, which decides whether it may use the headroom.
#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    Credentials,
    Removals,
    Ordinary,
}

/// It must outlive the database's connection: closing any descriptor of a file drops the process's locks on it.
pub struct Space {
    database: File,
    log: PathBuf,
}

impl Space {
    pub fn open(database: &Path) -> io::Result<Self> {
        Ok(Self { database: File::options().write(true).open(database)?, log: with_suffix(database, "-wal") })
    }

    pub fn is_low(&self) -> bool {
        self.free_bytes() < HEADROOM
    }

    /// Refuses a large record that cannot fit, before it has filled the disk in the attempt.
    pub fn check_record(&self, transaction: &Connection, length: u64) -> Result<(), StoreError> {
        let pages = Pages::of(transaction)?;
        let reusable = self.file_size().saturating_sub(pages.used_bytes());
        let log_size = self.log.metadata().map_or(0, |log| log.len());
        let needed = length.saturating_sub(log_size) + length.saturating_sub(reusable);
        if needed > self.free_bytes() { Err(disk_full()) } else { Ok(()) }
    }

    /// Grows the database's file to the size that `transaction` gives it. Call this just before the commit.
    pub fn allocate(&self, transaction: &Connection, priority: Priority) -> Result<(), StoreError> {
        let (size, file_size) = (Pages::of(transaction)?.total_bytes(), self.file_size());
        let growth = size.saturating_sub(file_size);
        let leaves_headroom =
            priority == Priority::Ordinary || (priority == Priority::Removals && growth > 0);
        if leaves_headroom && self.free_bytes() < growth + HEADROOM + MAX_CACHED_BYTES {
            transaction.cache_flush()?;
            if self.free_bytes() < growth + HEADROOM {
                return Err(disk_full());
            }
        }
        if growth == 0 {
            return Ok(());
        }
        match fallocate(&self.database, FallocateFlags::empty(), file_size, growth) {
            Err(Errno::NOSPC | Errno::DQUOT) if leaves_headroom => Err(disk_full()),
            // Not every file system can allocate ahead. The commit itself reports any other fault.
            _ => Ok(()),
        }
    }

    /// Empties the log, and gives the database's unused pages back to the file system.
    pub fn reclaim(&self, connection: &Connection, heartbeat: &Heartbeat) {
        loop {
            heartbeat.beat();
            let is_blocked = connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0));
            if is_blocked.unwrap_or(true) || !self.shrink(connection).unwrap_or(false) {
                break;
            }
        }
        if let Ok(log) = File::options().write(true).open(&self.log) {
            fallocate(&log, FallocateFlags::empty(), 0, MIN_LOG_SIZE).ok();
        }
    }

    /// Takes one step that the log has room for, and answers whether the database has become smaller.
    fn shrink(&self, connection: &Connection) -> rusqlite::Result<bool> {
        let (pages, free) = (Pages::of(connection)?, self.free_bytes());
        if pages.unused == 0 {
            return Ok(false);
        }
        if number(connection, "PRAGMA auto_vacuum")? == AUTO_VACUUM_INCREMENTAL {
            // Moving a page also changes the pages that point to it.
            let step = (free / pages.size / 8).clamp(1, 4096) as u32;
            connection.pragma(None, "incremental_vacuum", step, |_| Ok(()))?;
        } else if pages.used_bytes() < MAX_VACUUM_BYTES.min(free) {
            // A database from an earlier release can shrink in steps only after it has been rewritten once.
            connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL; VACUUM;")?;
        }
        Ok(Pages::of(connection)?.total < pages.total)
    }

    fn file_size(&self) -> u64 {
        self.database.metadata().map_or(0, |file| file.len())
    }

    /// A file system that gives no size counts as having room.
    fn free_bytes(&self) -> u64 {
        let Some(volume) = fstatvfs(&self.database).ok().filter(|volume| volume.f_blocks > 0) else {
            return u64::MAX;
        };
        let blocks = if rustix::process::geteuid().is_root() { volume.f_bfree } else { volume.f_bavail };
        blocks.saturating_mul(volume.f_frsize)
    }
}

struct Pages {
    size: u64,
    total: u64,
    unused: u64,
}

impl Pages {
    fn of(connection: &Connection) -> rusqlite::Result<Self> {
        Ok(Self {
            size: number(connection, "PRAGMA page_size")?,
            total: number(connection, "PRAGMA page_count")?,
            unused: number(connection, "PRAGMA freelist_count")?,
        })
    }

    fn total_bytes(&self) -> u64 {
        self.total * self.size
    }

    fn used_bytes(&self) -> u64 {
        self.total.saturating_sub(self.unused) * self.size
    }
}

fn number(connection: &Connection, pragma: &str) -> rusqlite::Result<u64> {
    connection.prepare_cached(pragma)?.query_row([], |row| row.get::<_, u32>(0)).map(u64::from)
}

fn disk_full() -> StoreError {
    StoreError::DiskFull(
        "cannot write to state.db in the state folder: its disk is too full; free some space, or delete some values"
            .into(),
    )
}
