//! Changing the encryption key of a fleet that is running.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use super::{Redis, Scan, scripts};
use crate::store::StoreError;

/// The id of each key that may have sealed a record, with a count that grows whenever it seals more.
pub type KeysInUse = HashMap<String, u64>;

const HEARTBEATS_BETWEEN_RESEALS: u32 = 10;

impl Redis {
    /// A daemon that cannot read all that the others write would serve old values, and send spent tokens.
    pub(super) fn check_keys(&self, in_use: &KeysInUse) -> Result<(), StoreError> {
        if in_use.keys().all(|id| self.codec.has_key(id)) { Ok(()) } else { Err(self.wrong_key()) }
    }

    pub(super) fn wrong_key(&self) -> StoreError {
        StoreError::Refused(format!(
            "Redis at {} holds data under another `encryption_key`; give every daemon the same one, \
             list the other in `previous_encryption_keys`, or use another `[store] prefix`",
            self.link.hosts
        ))
    }

    pub(super) async fn keys_in_use(&self) -> Result<KeysInUse, StoreError> {
        self.query("HGETALL", self.key("keys")).await
    }

    /// In a rolling update, a daemon with the old key can write after the last one with the new key has joined.
    pub(super) async fn reseal_periodically(&self) -> Result<(), StoreError> {
        let beats = self.beats.fetch_add(1, Relaxed).wrapping_add(1);
        if !self.codec.has_previous_keys() || !beats.is_multiple_of(HEARTBEATS_BETWEEN_RESEALS) {
            return Ok(());
        }
        let proof: Option<Vec<u8>> = self.query("HGET", (self.key("meta"), "proof")).await?;
        self.reseal(&proof.unwrap_or_default()).await
    }

    /// Seals with this daemon's key what its previous ones sealed, and then strikes those from the keys in use.
    pub(super) async fn reseal(&self, proof: &[u8]) -> Result<(), StoreError> {
        let mut others = self.keys_in_use().await?;
        others.remove(self.codec.key_id());
        self.check_keys(&others)?;
        if others.is_empty() && self.codec.is_current(proof) {
            return Ok(());
        }
        let mut scan = Scan::default();
        while let Some(page) = self.next_page(&mut scan).await? {
            let mut resealed = Vec::new();
            for (id, old) in page {
                if let Some(new) = self.codec.reseal(&id, &old)? {
                    resealed.push((id, old, new));
                }
            }
            if !resealed.is_empty() {
                self.run::<()>(&scripts::RESEAL, (self.codec.key_id(), resealed)).await?;
            }
        }
        let others: Vec<_> = others.into_iter().collect();
        self.run(&scripts::RETIRE, (self.codec.proof()?, others)).await
    }
}
