//! A short hash that stands for an account, a quota or a request.

use std::fmt;
use std::num::NonZeroU64;

use aws_lc_rs::digest;
use serde::{Deserialize, Serialize};

/// Identifies something that may hold secrets, without showing it.
///
/// It is kept inverted, which leaves zero free for `None`, since each of millions of entries has several.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub struct Fingerprint(NonZeroU64);

impl From<u64> for Fingerprint {
    fn from(bits: u64) -> Self {
        Self(NonZeroU64::new(!bits).unwrap_or(NonZeroU64::MIN))
    }
}

impl From<Fingerprint> for u64 {
    fn from(fingerprint: Fingerprint) -> Self {
        !fingerprint.0.get()
    }
}

impl Default for Fingerprint {
    fn default() -> Self {
        Self::from(0)
    }
}

impl Fingerprint {
    pub fn of<Part: AsRef<[u8]>>(parts: impl IntoIterator<Item = Part>) -> Self {
        let mut hash = digest::Context::new(&digest::SHA256);
        for part in parts {
            hash.update(&(part.as_ref().len() as u64).to_le_bytes());
            hash.update(part.as_ref());
        }
        Self::from(hash.finish().as_ref().first_chunk().copied().map_or(0, u64::from_le_bytes))
    }

    pub fn parse(hex: &str) -> Option<Self> {
        u64::from_str_radix(hex, 16).ok().map(Self::from)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", u64::from(*self))
    }
}
