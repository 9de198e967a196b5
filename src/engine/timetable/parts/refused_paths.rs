//! The forwarded paths that were refused even with a new credential, and so may not cause another renewal yet.

use std::time::Duration;

use super::collections::Map;
use crate::common::secret::Fingerprint;
use crate::policy::Moment;
use crate::store::Key;

/// How long a path that was refused even a new credential causes no further renewal.
const PATH_MEMORY: Duration = Duration::from_secs(10);
/// With this many such paths, other paths must wait for [`RENEWAL_GAP`] too.
const MANY_PATHS: usize = 4;
const RENEWAL_GAP: Duration = Duration::from_secs(2);

/// For each credential, the forwarded paths that its renewal has lately not helped, oldest first.
#[derive(Default)]
pub struct RefusedPaths(Map<Key, Vec<(Fingerprint, Moment)>>);

impl RefusedPaths {
    pub fn may_renew(&self, credential: &str, path: Fingerprint, now: Moment) -> bool {
        let all = self.0.get(credential).map_or(&[][..], Vec::as_slice);
        let recent = &all[all.partition_point(|(_, at)| *at + PATH_MEMORY <= now)..];
        let is_too_soon =
            recent.len() >= MANY_PATHS && recent.last().is_some_and(|(_, at)| now < *at + RENEWAL_GAP);
        !is_too_soon && recent.iter().all(|(refused, _)| *refused != path)
    }

    pub fn insert(&mut self, credential: &str, path: Fingerprint, now: Moment) {
        self.retain(|_, at| now < at + PATH_MEMORY);
        if self.may_renew(credential, path, now) {
            self.0.entry(credential.into()).or_default().push((path, now));
        }
    }

    pub fn remove(&mut self, path: Fingerprint) {
        self.retain(|refused, _| refused != path);
    }

    fn retain(&mut self, is_kept: impl Fn(Fingerprint, Moment) -> bool) {
        self.0.retain(|_, paths| {
            paths.retain(|&(path, at)| is_kept(path, at));
            !paths.is_empty()
        });
    }
}
