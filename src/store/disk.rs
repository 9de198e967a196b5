//! The thread that writes the database. Writers that come together share one sync.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::{Change, Database, Receipt, Record, RecordId, Storage, StoreError};
use crate::common::{files, state_files};

/// How long a change that nobody waits for is held back, to gather others.
const GATHERING: Duration = Duration::from_millis(200);
/// Or until there are this many. Where this thread shares a core with reads, a long batch would hold them up.
const GATHERED: usize = 16;
const RETRY: Duration = Duration::from_secs(1);
/// Space held back, so that a refresh token that arrives as the disk fills can still be saved.
const RESERVE: usize = 256 * 1024;

#[derive(Default)]
pub struct Disk {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
    trouble: Mutex<Option<String>>,
}

#[derive(Default)]
struct Queue {
    commits: Vec<Commit>,
    /// Only the newest state of each record.
    unhurried: HashMap<RecordId, Option<Record>>,
    closing: bool,
}

struct Commit {
    changes: Vec<Change>,
    answer: oneshot::Sender<Result<(), StoreError>>,
}

impl Disk {
    /// Changes queue up until this is called, so that the database can be read first.
    pub fn start(&self, database: Database) -> Result<(), StoreError> {
        let writer = Writer { database, shared: self.shared.clone(), has_reserve: false };
        let thread = std::thread::Builder::new().name("freshd-disk".into()).spawn(|| writer.run());
        *self.thread.lock() = Some(thread.map_err(|error| StoreError::Disk(error.to_string()))?);
        Ok(())
    }

    /// Writes what is left, and blocks until the database is closed.
    pub fn close(&self) {
        self.shared.queue.lock().closing = true;
        self.shared.changed.notify_one();
        if let Some(thread) = self.thread.lock().take() {
            thread.join().ok();
        }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.close();
    }
}

impl Storage for Disk {
    fn save_soon(&self, change: Change) {
        let mut queue = self.shared.queue.lock();
        if matches!(queue.unhurried.len(), 0 | GATHERED) {
            self.shared.changed.notify_one();
        }
        queue.unhurried.insert(change.id, change.record);
    }

    fn commit(&self, changes: Vec<Change>) -> Receipt {
        let (answer, receipt) = oneshot::channel();
        let mut queue = self.shared.queue.lock();
        if !queue.closing {
            // An older state that is still waiting must not land on top of this one.
            let waiting = changes.iter().filter_map(|change| queue.unhurried.remove_entry(&change.id));
            let earlier: Vec<_> = waiting.map(|(id, record)| Change { id, record }).collect();
            queue.commits.push(Commit { changes: earlier.into_iter().chain(changes).collect(), answer });
            self.shared.changed.notify_one();
        }
        Receipt(receipt)
    }

    fn trouble(&self) -> Option<String> {
        self.shared.trouble.lock().clone()
    }
}

struct Writer {
    database: Database,
    shared: Arc<Shared>,
    has_reserve: bool,
}

impl Writer {
    fn run(mut self) {
        // Changes that could not be written yet. They are older than anything in the queue.
        let mut unwritten = HashMap::new();
        loop {
            let Queue { commits, unhurried, closing } = self.next_batch(!unwritten.is_empty());
            let result = self.write(&commits, &mut unwritten, unhurried);
            let trouble = result.as_ref().err().map(StoreError::to_string);
            match (std::mem::replace(&mut *self.shared.trouble.lock(), trouble.clone()), trouble) {
                (None, Some(trouble)) => tracing::error!("{trouble}; reads go on from memory"),
                (Some(_), None) => tracing::info!("the state folder can be written again"),
                _ => {}
            }
            for commit in commits {
                let answer = match &result {
                    Err(_) if !commit.changes.is_empty() => self.write_alone(&commit.changes, &mut unwritten),
                    result => result.clone(),
                };
                commit.answer.send(answer).ok();
            }
            self.database.catch_up();
            if closing {
                return;
            }
        }
    }

    fn next_batch(&self, retrying: bool) -> Queue {
        let Shared { queue, changed, .. } = &*self.shared;
        let mut queue = queue.lock();
        let is_calm = |queue: &mut Queue| queue.commits.is_empty() && !queue.closing;
        changed.wait_while(&mut queue, |queue| is_calm(queue) && queue.unhurried.is_empty() && !retrying);
        let is_gathering =
            |queue: &mut Queue| is_calm(queue) && (retrying || queue.unhurried.len() <= GATHERED);
        changed.wait_while_until(
            &mut queue,
            is_gathering,
            Instant::now() + if retrying { RETRY } else { GATHERING },
        );
        let closing = queue.closing;
        std::mem::replace(&mut queue, Queue { closing, ..Queue::default() })
    }

    fn write(
        &mut self,
        commits: &[Commit],
        unwritten: &mut HashMap<RecordId, Option<Record>>,
        unhurried: HashMap<RecordId, Option<Record>>,
    ) -> Result<(), StoreError> {
        let committed = commits.iter().flat_map(|commit| &commit.changes);
        let has_credential =
            unhurried.keys().chain(unwritten.keys()).any(|id| matches!(id, RecordId::Credential(..)));
        let result = self.reserve_for(committed.clone()).and_then(|()| {
            self.database.set_syncing(committed.clone().next().is_some() || has_credential)?;
            self.database.write(unwritten.iter().chain(committed.map(Change::parts)).chain(&unhurried))
        });
        match result {
            Ok(()) => *unwritten = HashMap::new(),
            Err(_) => unwritten.extend(unhurried),
        }
        result
    }

    /// A small commit may fit where the whole batch did not, and a refresh token may use the reserve.
    fn write_alone(
        &mut self,
        changes: &[Change],
        unwritten: &mut HashMap<RecordId, Option<Record>>,
    ) -> Result<(), StoreError> {
        self.reserve_for(changes.iter())?;
        self.database.set_syncing(true)?;
        self.database.checkpoint();
        let mut result = self.database.write(changes.iter().map(Change::parts));
        if result.is_err() && changes.iter().any(|change| is_being_sent(change) == Some(false)) {
            fs::remove_file(self.reserve_path()).ok();
            self.has_reserve = false;
            result = self.database.write(changes.iter().map(Change::parts));
        }
        result.inspect(|()| changes.iter().for_each(|change| drop(unwritten.remove(&change.id))))
    }

    /// No refresh token is marked as sent unless there is room for its successor.
    fn reserve_for<'a>(&mut self, mut changes: impl Iterator<Item = &'a Change>) -> Result<(), StoreError> {
        if !self.has_reserve && changes.any(|change| is_being_sent(change) == Some(true)) {
            let path = self.reserve_path();
            if !fs::metadata(&path).is_ok_and(|file| file.len() == RESERVE as u64) {
                files::replace(&path, &vec![0xff; RESERVE], files::PRIVATE).map_err(|error| {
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

/// `None` for what is not a credential.
fn is_being_sent(change: &Change) -> Option<bool> {
    match &change.record {
        Some(Record::Credential(credential)) => Some(credential.sent_by.is_some()),
        _ => None,
    }
}
