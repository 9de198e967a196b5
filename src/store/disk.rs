//! The thread that writes the database. Writers that come together share one sync.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::watchdog::Watchdog;
use super::{Change, Database, Receipt, Record, RecordId, Storage, StoreError, is_removal, value_size};
use crate::common::{files, state_files};

/// How long a change that nobody waits for is held back, so that others can join its batch.
const BATCH_DELAY: Duration = Duration::from_millis(200);
/// A batch goes early once it has more changes than this. On a core that also serves reads, a long one delays them.
const BATCH_SIZE: usize = 16;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The size of a file that holds space back, so that a refresh token that arrives as the disk fills can be saved.
const RESERVE_BYTES: usize = 256 * 1024;
/// On a full disk, values up to this size are saved without waiting for the larger ones to fit.
const SMALL_VALUE_BYTES: usize = 64 * 1024;

/// The newest state of each record, which is `None` for a deletion.
type Records = HashMap<RecordId, Option<Record>>;

#[derive(Default)]
pub struct Disk {
    shared: Arc<Shared>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
    trouble: Mutex<Option<String>>,
    /// It also holds the callers who wait for the commits, in the order of the commits.
    watchdog: Watchdog,
}

#[derive(Default)]
struct Queue {
    commits: Vec<Commit>,
    /// The changes that nobody waits for. Each is newer than any commit of the same record.
    deferred: Records,
    is_closing: bool,
}

struct Commit {
    changes: Vec<Change>,
    /// Earlier deferred states of the same records, which still need saving if the commit fails.
    superseded: Vec<(RecordId, Option<Record>)>,
}

impl Disk {
    /// Changes queue up until this is called, so that the database can be read first.
    pub fn start(&self, database: Database) -> Result<(), StoreError> {
        let (shared, heartbeat) = (self.shared.clone(), database.heartbeat.clone());
        spawn("freshd-watchdog", move || shared.watchdog.run(&heartbeat))?;
        let writer =
            Writer { database, shared: self.shared.clone(), unwritten: Records::new(), has_reserve: false };
        *self.writer.lock() = Some(spawn("freshd-disk", || writer.run())?);
        Ok(())
    }

    /// Writes what is left, and blocks until the database is closed.
    pub fn close(&self) {
        self.shared.queue.lock().is_closing = true;
        self.shared.changed.notify_one();
        if let Some(writer) = self.writer.lock().take() {
            writer.join().ok();
        }
        self.shared.watchdog.close();
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, StoreError> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map_err(|error| StoreError::Disk(error.to_string()))
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.close();
    }
}

impl Storage for Disk {
    fn save_soon(&self, change: Change) {
        let mut queue = self.shared.queue.lock();
        if matches!(queue.deferred.len(), 0 | BATCH_SIZE) {
            self.shared.changed.notify_one();
        }
        queue.deferred.insert(change.id, change.record);
    }

    fn commit(&self, changes: Vec<Change>) -> Receipt {
        let (caller, receipt) = oneshot::channel();
        let mut queue = self.shared.queue.lock();
        if !queue.is_closing && self.shared.watchdog.admit(caller) {
            // An older state that is still waiting must not land on top of this one.
            let superseded =
                changes.iter().filter_map(|change| queue.deferred.remove_entry(&change.id)).collect();
            queue.commits.push(Commit { changes, superseded });
            self.shared.changed.notify_one();
        }
        Receipt(receipt)
    }

    fn trouble(&self) -> Option<String> {
        self.shared.watchdog.trouble().or_else(|| self.shared.trouble.lock().clone())
    }
}

struct Writer {
    database: Database,
    shared: Arc<Shared>,
    /// Deferred changes that could not be written yet. They are older than anything in the queue.
    unwritten: Records,
    has_reserve: bool,
}

impl Writer {
    fn run(mut self) {
        loop {
            let Queue { commits, deferred, is_closing } = self.next_batch();
            self.database.heartbeat.beat();
            self.shared.watchdog.begin_batch();
            match self.write_together(&commits, &deferred) {
                Ok(()) => {
                    self.unwritten = Records::new();
                    self.set_trouble(None);
                    for _ in commits {
                        self.shared.watchdog.answer_oldest(Ok(()));
                    }
                }
                Err(error) => self.write_separately(commits, deferred, &error),
            }
            self.database.run_deferred_checkpoint();
            self.shared.watchdog.end_batch();
            if is_closing {
                return;
            }
        }
    }

    fn next_batch(&self) -> Queue {
        let (Shared { queue, changed, .. }, is_retrying) = (&*self.shared, !self.unwritten.is_empty());
        let mut queue = queue.lock();
        let can_wait = |queue: &mut Queue| queue.commits.is_empty() && !queue.is_closing;
        changed.wait_while(&mut queue, |queue| can_wait(queue) && queue.deferred.is_empty() && !is_retrying);
        changed.wait_while_until(
            &mut queue,
            |queue| can_wait(queue) && (is_retrying || queue.deferred.len() <= BATCH_SIZE),
            Instant::now() + if is_retrying { RETRY_INTERVAL } else { BATCH_DELAY },
        );
        let is_closing = queue.is_closing;
        std::mem::replace(&mut queue, Queue { is_closing, ..Queue::default() })
    }

    fn set_trouble(&self, error: Option<&StoreError>) {
        let before = std::mem::replace(&mut *self.shared.trouble.lock(), error.map(StoreError::to_string));
        match (before, error) {
            (None, Some(error)) => tracing::error!("{error}; reads go on from memory"),
            (Some(_), None) => tracing::info!("the state folder can be written again"),
            _ => {}
        }
    }

    fn write_together(&mut self, commits: &[Commit], deferred: &Records) -> Result<(), StoreError> {
        let committed = commits.iter().flat_map(|commit| &commit.changes);
        let has_credential = deferred.keys().chain(self.unwritten.keys()).any(is_credential);
        self.reserve_for(committed.clone())?;
        self.database.set_syncing(committed.clone().next().is_some() || has_credential)?;
        self.database.write(self.unwritten.iter().chain(committed.map(Change::parts)).chain(deferred))
    }

    /// A part of a batch may fit where the whole did not. `error` is why the whole failed.
    fn write_separately(&mut self, commits: Vec<Commit>, deferred: Records, error: &StoreError) {
        let is_full = matches!(error, StoreError::DiskFull(_));
        if !is_full {
            self.set_trouble(Some(error));
        }
        let mut has_refused = false;
        for Commit { changes, superseded } in commits {
            self.unwritten.extend(superseded);
            let result = if changes.is_empty() { Err(error.clone()) } else { self.write_alone(&changes) };
            if let Err(error) = &result {
                has_refused = true;
                self.set_trouble(Some(error));
            }
            self.shared.watchdog.answer_oldest(result);
        }
        self.unwritten.extend(deferred);
        if is_full {
            self.write_what_fits();
        }
        self.set_trouble((has_refused || !self.unwritten.is_empty()).then_some(error));
    }

    /// Keeps a value that is too large for the disk from holding back the other unwritten changes.
    fn write_what_fits(&mut self) {
        let groups: [fn(&RecordId, &Option<Record>) -> bool; 3] = [
            |id, _| is_credential(id),
            |_, record| is_removal(record),
            |_, record| value_size(record) <= SMALL_VALUE_BYTES,
        ];
        for is_in_group in groups {
            let group = self.unwritten.iter().filter(|(id, record)| is_in_group(id, record));
            let changes: Vec<_> =
                group.map(|(id, record)| Change { id: id.clone(), record: record.clone() }).collect();
            if !changes.is_empty() {
                self.write_alone(&changes).ok();
            }
        }
    }

    fn write_alone(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        self.reserve_for(changes.iter())?;
        self.database.set_syncing(true)?;
        self.database.checkpoint();
        let mut result = self.database.write(changes.iter().map(Change::parts));
        if result.is_err() && changes.iter().any(|change| is_being_sent(change) == Some(false)) {
            fs::remove_file(self.reserve_path()).ok();
            self.has_reserve = false;
            result = self.database.write(changes.iter().map(Change::parts));
        }
        // Removing many records can change more pages than the log has room for, so it is done in parts.
        let only_removes = changes.iter().all(|change| is_removal(&change.record));
        if matches!(result, Err(StoreError::DiskFull(_))) && only_removes && changes.len() > 1 {
            let (first, second) = changes.split_at(changes.len() / 2);
            self.write_alone(first)?;
            return self.write_alone(second).map_err(|error| StoreError::InDoubt(error.to_string()));
        }
        result?;
        for change in changes {
            self.unwritten.remove(&change.id);
        }
        Ok(())
    }

    /// No refresh token is marked as sent unless there is room for its successor.
    fn reserve_for<'a>(&mut self, mut changes: impl Iterator<Item = &'a Change>) -> Result<(), StoreError> {
        if !self.has_reserve && changes.any(|change| is_being_sent(change) == Some(true)) {
            let path = self.reserve_path();
            if !fs::metadata(&path).is_ok_and(|file| file.len() == RESERVE_BYTES as u64) {
                self.database.reclaim_space_if_low();
                files::replace(&path, &vec![0xff; RESERVE_BYTES], files::PRIVATE).map_err(|error| {
                    let remedy = remedy_for(&error);
                    StoreError::Disk(format!("cannot write to the state folder: {error}; {remedy}"))
                })?;
            }
            self.has_reserve = true;
        }
        Ok(())
    }

    fn reserve_path(&self) -> std::path::PathBuf {
        self.database.path.with_file_name(state_files::RESERVE)
    }
}

pub(super) fn remedy_for(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "free some space",
        io::ErrorKind::ReadOnlyFilesystem => "mount it writable",
        _ => "check that it belongs to the daemon's user, who must be able to write there",
    }
}

pub(super) fn is_credential(id: &RecordId) -> bool {
    matches!(id, RecordId::Credential(..))
}

/// Whether a credential is marked as sent. It is `None` for any other record.
fn is_being_sent(change: &Change) -> Option<bool> {
    match &change.record {
        Some(Record::Credential(credential)) => Some(credential.sent_by.is_some()),
        _ => None,
    }
}
