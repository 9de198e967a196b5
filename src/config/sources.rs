//! The files that went into a config, and whether they have changed since.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Editors leave hidden copies beside the file that they have open.
const SKIP_HIDDEN: glob::MatchOptions = glob::MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// Globs, each with what it matched just before those files were read.
#[derive(Clone, Default, PartialEq)]
pub struct Sources(BTreeMap<String, Vec<Stamp>>);

/// Links are followed, so a save by rename and a swapped link both show.
#[derive(Clone, PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

impl Sources {
    pub(super) fn note_file(&mut self, path: &Path) {
        self.note_glob(&escaped(path));
    }

    pub(super) fn note_glob(&mut self, pattern: &Path) {
        let pattern = pattern.to_string_lossy().into_owned();
        self.0.entry(pattern).or_insert_with_key(|pattern| stamps(pattern));
    }

    pub(super) fn add(&mut self, others: Self) {
        for (pattern, stamps) in others.0 {
            self.0.entry(pattern).or_insert(stamps);
        }
    }

    pub(super) fn has(&self, path: &Path) -> bool {
        let path: PathBuf = path.components().collect();
        self.0.keys().any(|pattern| {
            glob::Pattern::new(pattern).is_ok_and(|pattern| pattern.matches_path_with(&path, SKIP_HIDDEN))
        })
    }

    /// The same globs, with what they match now.
    pub fn current(&self) -> Self {
        Self(self.0.keys().map(|pattern| (pattern.clone(), stamps(pattern))).collect())
    }
}

pub(super) fn escaped(path: &Path) -> PathBuf {
    glob::Pattern::escape(&path.to_string_lossy()).into()
}

pub(super) fn matches(pattern: &str) -> Result<glob::Paths, glob::PatternError> {
    glob::glob_with(pattern, SKIP_HIDDEN)
}

fn stamps(pattern: &str) -> Vec<Stamp> {
    let files = matches(pattern).into_iter().flatten().filter_map(|path| path.ok()?.metadata().ok());
    files
        .map(|file| Stamp {
            inode: file.ino(),
            size: file.size(),
            changed: (file.ctime(), file.ctime_nsec()),
        })
        .collect()
}
