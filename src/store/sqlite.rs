//! `state.db`: one table of records.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rusqlite::ffi::SQLITE_IOERR_SHMSIZE;
use rusqlite::{Connection, ErrorCode, MAIN_DB, OptionalExtension, TransactionBehavior};

use super::disk::{is_credential, remedy_for};
use super::migration::FORMAT;
use super::salvage::{self, with_suffix};
use super::space::{Priority, Space};
use super::stranded::Stranded;
use super::watchdog::Heartbeat;
use super::{Change, Codec, Record, RecordId, StoreError, is_removal};
use crate::common::{files, state_files};

const SCHEMA: &str = "
    BEGIN;
    CREATE TABLE records (id TEXT PRIMARY KEY NOT NULL, data BLOB NOT NULL);
    CREATE TABLE settings (name TEXT PRIMARY KEY NOT NULL, value BLOB NOT NULL);
    PRAGMA user_version = 1;
    COMMIT;";
const PUT: &str = "INSERT INTO records VALUES (?1, ?2) ON CONFLICT (id) DO UPDATE SET data = excluded.data";
const LARGE_RECORD: usize = 1 << 20;
const LOADED_AT_ONCE: usize = 64;
const SET: &str = "INSERT OR REPLACE INTO settings VALUES (?1, ?2)";
const KEY_PROOF: &str = "key_proof";
/// Set while free pages may still hold records in the open, or under a previous key.
const NEEDS_SCRUB: &str = "needs_scrub";

pub struct Database {
    connection: Connection,
    /// This comes after the connection, so that it is dropped later.
    space: Space,
    pub(super) heartbeat: Heartbeat,
    codec: Codec,
    pub(super) path: PathBuf,
    is_syncing: bool,
    /// Copying a large record out of the log takes as long as writing it, so that is put off until after the answer.
    is_checkpoint_due: bool,
    stranded: Stranded,
}

enum OpenError {
    Damaged(String),
    Failed(StoreError),
}

impl From<rusqlite::Error> for OpenError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt | ErrorCode::Unknown) => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Failed(error.into()),
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        let is_index_full =
            error.sqlite_error().is_some_and(|error| error.extended_code.get() == SQLITE_IOERR_SHMSIZE);
        let remedy = match error.sqlite_error_code() {
            Some(
                ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked | ErrorCode::FileLockingProtocolFailed,
            ) => "another process holds a lock on it, so end that process or its transaction",
            _ if is_index_full => "the disk is full, so free some space",
            Some(ErrorCode::DiskFull) => "free some space, or delete some values",
            Some(ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
                "make it and its folder writable by the daemon's user"
            }
            Some(ErrorCode::CannotOpen) => {
                "check that its folder is there and writable, and the limit on open files"
            }
            Some(ErrorCode::SystemIoFailure) => "check the disk, its quota, and that it is mounted writable",
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                "restart freshd, which sets a damaged file aside and keeps its refresh tokens"
            }
            Some(ErrorCode::OutOfMemory) => "give the daemon more memory",
            Some(ErrorCode::TooBig) => "store a smaller value",
            _ => "restart freshd, and report this if it happens again",
        };
        let message = format!("cannot write to state.db in the state folder: {error}; {remedy}");
        if error.sqlite_error_code() == Some(ErrorCode::DiskFull) || is_index_full {
            Self::DiskFull(message)
        } else {
            Self::Disk(message)
        }
    }
}

impl Database {
    /// Opens `state.db` in `folder`. A damaged one is set aside, and its refresh tokens saved if they can be.
    ///
    /// If it has yet to be sealed with the codec's key, `confirm_key` may object first.
    pub fn open(
        folder: &Path,
        codec: Codec,
        confirm_key: impl FnOnce() -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        let path = folder.join(state_files::DATABASE);
        let connection = match connect(&path) {
            Ok(connection) => connection,
            Err(OpenError::Failed(error)) => return Err(error),
            Err(OpenError::Damaged(cause)) => replace_damaged(&path, &cause, &codec)?,
        };
        let stranded = Stranded::beside(&path);
        let space = Space::open(&path).map_err(|error| cannot_open(&path, &error))?;
        let heartbeat = Heartbeat::default();
        let mut database = Self {
            connection,
            space,
            heartbeat,
            codec,
            path,
            is_syncing: true,
            is_checkpoint_due: false,
            stranded,
        };
        // A daemon that was killed in the middle of a large write has left its log behind.
        database.reclaim_space_if_low();
        database.take_in_stranded()?;
        database.check_key(confirm_key)?;
        database.scrub()?;
        database.mark_as_upgraded()?;
        Ok(database)
    }

    /// Raises the format, so that an older freshd refuses the file. Old records are upgraded as they are read.
    fn mark_as_upgraded(&self) -> Result<(), StoreError> {
        let format: u32 = self.connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
        if format < FORMAT {
            self.connection.pragma_update(None, "user_version", FORMAT)?;
        }
        Ok(())
    }

    fn take_in_stranded(&self) -> Result<(), StoreError> {
        for row in self.stranded.left_behind() {
            self.connection.execute(PUT, row)?;
        }
        self.stranded.remove_file();
        Ok(())
    }

    fn check_key(&mut self, confirm_key: impl FnOnce() -> Result<(), StoreError>) -> Result<(), StoreError> {
        let refused = |problem: &str| {
            let path = self.path.display();
            StoreError::Refused(format!(
                "{path} {problem}; restore `[store] encryption_key`, list the old one in `previous_encryption_keys`, or move the file away to start afresh"
            ))
        };
        match self.setting(KEY_PROOF)? {
            Some(_) if !self.codec.encrypts() => Err(refused("is encrypted, and no key is set")),
            Some(proof) if self.codec.is_current(&proof) => Ok(()),
            Some(proof) if self.codec.accepts(&proof) => {
                confirm_key()?;
                self.seal_all(|codec, id, data| codec.reseal(id, &data))
            }
            Some(_) => Err(refused("was encrypted with another key")),
            None if self.codec.encrypts() => {
                confirm_key()?;
                // Salvaged records can be sealed although the proof was lost.
                self.seal_all(|codec, id, data| match Codec::is_sealed(&data) {
                    true => codec.reseal(id, &data),
                    false => codec.seal(id, &[&data]).map(Some),
                })
            }
            None => Ok(()),
        }
    }

    /// Seals every record in one transaction, so that a kill leaves them all under the same key.
    fn seal_all(
        &mut self,
        seal: impl Fn(&Codec, &str, Vec<u8>) -> Result<Option<Vec<u8>>, StoreError>,
    ) -> Result<(), StoreError> {
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let ids = transaction
            .prepare("SELECT id FROM records")?
            .query_map([], |row| row.get(0))?
            .collect::<Result<Vec<String>, _>>()?;
        for id in ids {
            let mut select = transaction.prepare_cached("SELECT data FROM records WHERE id = ?1")?;
            let data = select.query_row([&id], |row| Ok(row.get(0).unwrap_or_default()))?;
            if let Some(sealed) = seal(&self.codec, &id, data)? {
                transaction.prepare_cached(PUT)?.execute((&id, sealed))?;
            }
        }
        transaction.execute(SET, (KEY_PROOF, self.codec.proof()?))?;
        transaction.execute(SET, (NEEDS_SCRUB, [1u8]))?;
        self.space.allocate(&transaction, Priority::Ordinary)?;
        Ok(transaction.commit()?)
    }

    fn scrub(&self) -> Result<(), StoreError> {
        if self.setting(NEEDS_SCRUB)?.is_some() {
            self.connection
                .execute_batch("PRAGMA wal_checkpoint(TRUNCATE); VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")?;
            self.connection.execute("DELETE FROM settings WHERE name = ?1", [NEEDS_SCRUB])?;
        }
        Ok(())
    }

    fn setting(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self
            .connection
            .query_row("SELECT value FROM settings WHERE name = ?1", [name], |row| row.get(0))
            .optional()?)
    }

    /// Gives all records to `take`, a few at a time.
    pub fn load(&self, mut take: impl FnMut(Vec<Change>)) -> Result<(), StoreError> {
        let mut statement = self.connection.prepare("SELECT id, data FROM records ORDER BY id")?;
        let (mut rows, mut loaded) = (statement.query([])?, Vec::new());
        while let Some(row) = rows.next()? {
            let (id, data): (String, _) = (row.get(0).unwrap_or_default(), row.get(1).unwrap_or_default());
            match self.codec.decode(&id, data) {
                Some(change) => loaded.push(change),
                None => tracing::warn!(record = id, "a saved record is damaged, and was skipped"),
            }
            if loaded.len() == LOADED_AT_ONCE {
                take(std::mem::take(&mut loaded));
            }
        }
        take(loaded);
        Ok(())
    }

    pub(super) fn write<'a>(
        &mut self,
        changes: impl Iterator<Item = (&'a RecordId, &'a Option<Record>)> + Clone,
    ) -> Result<(), StoreError> {
        let mut result = self.transact(changes.clone());
        if matches!(result, Err(StoreError::DiskFull(_))) {
            self.space.reclaim(&self.connection, &self.heartbeat);
            result = self.transact(changes.clone());
            self.reclaim_space_if_low();
        }
        match result {
            Ok(()) => self.stranded.note_success(changes.map(|(id, _)| id), &self.codec),
            Err(_) => self.stranded.note_failure(changes, &self.codec),
        }
        result
    }

    pub(super) fn reclaim_space_if_low(&self) {
        if self.space.is_low() {
            self.space.reclaim(&self.connection, &self.heartbeat);
        }
    }

    fn transact<'a>(
        &mut self,
        changes: impl Iterator<Item = (&'a RecordId, &'a Option<Record>)> + Clone,
    ) -> Result<(), StoreError> {
        let priority = if changes.clone().all(|(id, _)| is_credential(id)) {
            Priority::Credentials
        } else if changes.clone().all(|(_, record)| is_removal(record)) {
            Priority::Removals
        } else {
            Priority::Ordinary
        };
        let transaction = self.connection.transaction()?;
        {
            let mut put = transaction.prepare_cached(PUT)?;
            let mut delete = transaction.prepare_cached("DELETE FROM records WHERE id = ?1")?;
            for (id, record) in changes {
                self.heartbeat.beat();
                let id = id.to_string();
                match record {
                    Some(record) => {
                        let (mut start, rest) = self.codec.encode_in_two(&id, record.clone())?;
                        if start.len() + rest.len() > LARGE_RECORD {
                            transaction.pragma_update(None, "wal_autocheckpoint", 0)?;
                            self.is_checkpoint_due = true;
                            delete.execute([&id])?;
                            self.space.check_record(&transaction, (start.len() + rest.len()) as u64)?;
                            insert_in_place(&transaction, &id, &start, &rest)?;
                        } else {
                            start.extend_from_slice(&rest);
                            put.execute((&id, start))?;
                        }
                    }
                    None => {
                        delete.execute([&id])?;
                    }
                }
            }
        }
        self.space.allocate(&transaction, priority)?;
        Ok(transaction.commit()?)
    }

    /// Without a sync, a power cut can lose a write but damages nothing. Checkpoints are then kept short too.
    pub(super) fn set_syncing(&mut self, syncing: bool) -> Result<(), StoreError> {
        if syncing != self.is_syncing {
            self.configure(syncing)?;
            self.is_syncing = syncing;
        }
        Ok(())
    }

    fn configure(&self, syncing: bool) -> rusqlite::Result<()> {
        let (level, pages) = if syncing { ("FULL", 1000) } else { ("NORMAL", 64) };
        self.connection
            .execute_batch(&format!("PRAGMA synchronous = {level}; PRAGMA wal_autocheckpoint = {pages};"))
    }

    /// Copies a large record out of the log. Call it once the writers have their answers.
    pub(super) fn run_deferred_checkpoint(&mut self) {
        if self.is_checkpoint_due {
            self.heartbeat.beat();
            self.connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)").ok();
            self.is_checkpoint_due = self.configure(self.is_syncing).is_err();
        }
    }

    /// Lets the log be written again from its start, which needs no new space.
    pub(super) fn checkpoint(&self) {
        self.heartbeat.beat();
        self.connection.execute_batch("PRAGMA wal_checkpoint(RESTART)").ok();
    }
}

impl Change {
    pub(super) fn parts(&self) -> (&RecordId, &Option<Record>) {
        (&self.id, &self.record)
    }
}

/// Writes a record straight into its pages. As a parameter, SQLite would hold two more copies of it.
fn insert_in_place(connection: &Connection, id: &str, start: &[u8], rest: &[u8]) -> rusqlite::Result<()> {
    let mut insert = connection.prepare_cached("INSERT INTO records VALUES (?1, zeroblob(?2))")?;
    let row = insert.insert((id, (start.len() + rest.len()) as i64))?;
    let mut blob = connection.blob_open(MAIN_DB, "records", "data", row, false)?;
    blob.write_at(start, 0)?;
    blob.write_at(rest, start.len())?;
    blob.close()
}

fn connect(path: &Path) -> Result<Connection, OpenError> {
    let size = |path: &Path| fs::metadata(path).ok().map(|file| file.len());
    if size(path) == Some(0) {
        // SQLite would take an empty file for a new database and delete its log, which may hold refresh tokens.
        if size(&with_suffix(path, "-wal")) > Some(0) {
            return Err(OpenError::Damaged("it is empty, and its log is not".into()));
        }
        tracing::warn!("{} is empty, so freshd starts with nothing saved", path.display());
    }
    File::options()
        .create(true)
        .append(true)
        .mode(files::PRIVATE)
        .open(path)
        .map_err(|error| OpenError::Failed(cannot_open(path, &error)))?;
    let connection = Connection::open(path)?;
    let format: u32 = connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    if format > FORMAT {
        return Err(OpenError::Failed(StoreError::Refused(format!(
            "{} has format {format}, from a newer freshd, and this one reads up to {FORMAT}; upgrade freshd, or use another `--state-dir`",
            path.display()
        ))));
    }
    let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    if verdict != "ok" {
        return Err(OpenError::Damaged(verdict.replace('\n', " ")));
    }
    if format == 0 {
        // This lets the file shrink when the disk is full. It can be set only before the first page is written.
        connection.pragma_update(None, "auto_vacuum", "INCREMENTAL")?;
    }
    // A container may have no folder for temporary files.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST;
         PRAGMA journal_size_limit = 8388608; PRAGMA temp_store = MEMORY;",
    )?;
    if format == 0 {
        connection.execute_batch(SCHEMA)?;
    }
    connection.prepare("SELECT id, data, name, value FROM records, settings")?;
    Ok(connection)
}

fn cannot_open(path: &Path, error: &std::io::Error) -> StoreError {
    StoreError::Disk(format!("cannot open {}: {error}; {}", path.display(), remedy_for(error)))
}

fn replace_damaged(path: &Path, cause: &str, codec: &Codec) -> Result<Connection, StoreError> {
    let names = (1..=u16::MAX).map(|number| with_suffix(path, &format!(".damaged-{number}")));
    let aside = { names }.find(|name| !name.exists()).unwrap_or_default();
    let failed =
        |error| StoreError::Disk(format!("{} is damaged, and cannot be set aside: {error}", path.display()));
    fs::rename(path, &aside).map_err(failed)?;
    for suffix in ["-wal", "-shm"] {
        fs::rename(with_suffix(path, suffix), with_suffix(&aside, suffix)).ok();
    }
    let mut connection = connect(path).map_err(|error| match error {
        OpenError::Failed(error) => error,
        OpenError::Damaged(cause) => StoreError::Disk(cause),
    })?;
    let salvaged = salvage::read(&aside, codec);
    let rescued = salvaged.credentials.len();
    let transaction = connection.transaction()?;
    for (insert, rows) in [(SET, salvaged.settings), (PUT, salvaged.credentials)] {
        rows.into_iter().try_for_each(|row| transaction.execute(insert, row).map(drop))?;
    }
    transaction.commit()?;
    tracing::error!(
        "the database was damaged ({cause}); it is now {}, and a new one was started with {rescued} refresh tokens from it",
        aside.display()
    );
    Ok(connection)
}
