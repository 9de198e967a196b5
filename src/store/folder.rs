//! The state folder, held by one daemon at a time.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::disk::remedy_for;
use crate::common::secret::Secret;
use crate::common::{files, state_files};

pub struct StateFolder {
    pub path: PathBuf,
    pub admin_key: Secret,
    /// Tells this daemon from the others of a fleet, across restarts.
    pub daemon_id: String,
    _lock: File,
}

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error("another freshd is running on the state folder {0}; stop it, or use another `--state-dir`")]
    Held(PathBuf),
    #[error("cannot use the state folder {0}: {1}; {remedy}", remedy = remedy(.0, .1))]
    Unusable(PathBuf, io::Error),
}

/// For a folder that has a database, the advice is to repair it, since it may hold the only copy of a refresh token.
fn remedy(folder: &Path, error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => remedy_for(error),
        _ if matches!(folder.join(state_files::DATABASE).try_exists(), Ok(false)) || !folder.is_dir() => {
            "choose a writable one of its own with `--state-dir`"
        }
        io::ErrorKind::ReadOnlyFilesystem => remedy_for(error),
        _ => {
            "keep only freshd's files in it, and give them to the daemon's user with `chown -R`; in another folder, it would start without its refresh tokens"
        }
    }
}

impl StateFolder {
    pub fn hold(path: &Path) -> Result<Self, FolderError> {
        let unusable = |error| FolderError::Unusable(path.into(), error);
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let lock = File::options()
            .create(true)
            .append(true)
            .mode(files::PRIVATE)
            .open(path.join(state_files::LOCK))
            .map_err(unusable)?;
        // A command that asks `is_held` has the lock for an instant.
        for _ in (0..5).take_while(|_| matches!(lock.try_lock(), Err(TryLockError::WouldBlock))) {
            std::thread::sleep(Duration::from_millis(20));
        }
        match lock.try_lock() {
            Ok(()) => Self::prepare(path, lock).map_err(unusable),
            Err(TryLockError::WouldBlock) => Err(FolderError::Held(path.into())),
            Err(TryLockError::Error(error)) => Err(unusable(error)),
        }
    }

    /// A daemon that was killed leaves its address behind, and anything may be listening there by now.
    pub fn is_held(path: &Path) -> io::Result<bool> {
        Ok(matches!(
            File::open(path.join(state_files::LOCK))?.try_lock_shared(),
            Err(TryLockError::WouldBlock)
        ))
    }

    fn prepare(path: &Path, lock: File) -> io::Result<Self> {
        let other_file = fs::read_dir(path)?
            .flatten()
            .map(|file| file.file_name())
            .find(|name| !state_files::is_reserved(name));
        let is_ours = other_file.is_none();
        restrict_folder(path, other_file.as_deref())?;
        restrict_files(path)?;
        let read_or_create = |name: &str, make: &dyn Fn() -> String| match crate::common::text::read_file(
            &path.join(name),
            4096,
        ) {
            Ok(text) if !text.trim().is_empty() => Ok(text.trim().to_owned()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => {
                let text = make();
                files::replace(&path.join(name), format!("{text}\n").as_bytes(), files::PRIVATE)
                    .map(|()| text)
            }
        };
        read_or_create(".gitignore", &|| {
            if is_ours {
                "*".into()
            } else {
                state_files::ALL.map(|name| format!("/{name}\n")).concat() + "/state.db?*"
            }
        })?;
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let folder = Self {
            admin_key: read_or_create(state_files::ADMIN_KEY, &|| Secret::random().expose().into())?.into(),
            daemon_id: read_or_create(state_files::DAEMON_ID, &|| {
                format!("{host}-{:08x}", rand::random::<u32>())
            })?,
            path: path.into(),
            _lock: lock,
        };
        folder.withdraw_address();
        Ok(folder)
    }

    pub fn publish_address(&self, address: &str) -> Result<(), FolderError> {
        files::replace(
            &self.path.join(state_files::ADDRESS),
            format!("{address}\n").as_bytes(),
            files::PRIVATE,
        )
        .map_err(|error| FolderError::Unusable(self.path.clone(), error))
    }

    pub fn withdraw_address(&self) {
        fs::remove_file(self.path.join(state_files::ADDRESS)).ok();
    }
}

/// Makes the folder private. One that has other uses or another owner keeps its mode, since each file is private too.
fn restrict_folder(path: &Path, other_file: Option<&OsStr>) -> io::Result<()> {
    let (mode, is_ours) = (fs::metadata(path)?.mode(), other_file.is_none());
    // A folder with the sticky bit, such as /tmp, belongs to everyone. A volume in memory has that bit too.
    if mode & 0o1000 != 0 {
        return match other_file {
            _ if !is_volume(path)? => Err(io::Error::other("it is shared with other users")),
            Some(name) => Err(io::Error::other(format!("anyone may write there, and it holds {name:?}"))),
            None => refuse_other_users_files(path),
        };
    }
    let is_private =
        mode & 0o077 == 0 || !is_ours || fs::set_permissions(path, fs::Permissions::from_mode(0o700)).is_ok();
    if !is_private && mode & 0o002 != 0 { refuse_other_users_files(path) } else { Ok(()) }
}

fn is_volume(path: &Path) -> io::Result<bool> {
    let path = path.canonicalize()?;
    let is_mounted = fs::metadata(&path)?.dev() != fs::metadata(path.join(".."))?.dev();
    Ok(is_mounted && !["/tmp", "/var/tmp", "/dev/shm", "/run/lock"].map(Path::new).contains(&&*path))
}

/// Where anyone may write, another user could choose the admin key.
fn refuse_other_users_files(path: &Path) -> io::Result<()> {
    let user = rustix::process::geteuid().as_raw();
    match own_files(path)?.find(|(_, file)| ![user, 0].contains(&file.uid())) {
        Some((file, _)) => Err(io::Error::other(format!("{} belongs to another user", file.display()))),
        None => Ok(()),
    }
}

/// Each time that Kubernetes mounts a volume with `fsGroup`, it opens every file to that group.
fn restrict_files(path: &Path) -> io::Result<()> {
    for (path, file) in own_files(path)?.filter(|(_, file)| file.is_file()) {
        // An operator may let a group read `admin.key` on purpose. A readable database is a careless restore.
        let is_database = path.file_stem().is_some_and(|stem| stem == "state");
        let too_open = if is_database { 0o077 } else { 0o020 };
        if file.mode() & too_open != 0
            && let Err(error) = fs::set_permissions(&path, fs::Permissions::from_mode(files::PRIVATE))
            && (is_database || path.ends_with(state_files::ADMIN_KEY))
        {
            tracing::warn!(
                "{} stays open to other users: {error}; give it to the daemon's user",
                path.display()
            );
        }
    }
    Ok(())
}

fn own_files(path: &Path) -> io::Result<impl Iterator<Item = (PathBuf, fs::Metadata)>> {
    let files = fs::read_dir(path)?.flatten().filter(|file| state_files::is_reserved(&file.file_name()));
    Ok(files.filter_map(|file| Some((file.path(), file.metadata().ok()?))))
}
