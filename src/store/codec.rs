//! A record as bytes: a line of JSON and then the value's body, sealed if there is a key.

use std::num::NonZeroU32;
use std::sync::Arc;

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::pbkdf2;
use bytes::Bytes;

use super::{Change, Record, StoreError, migration};
use crate::secret::Secret;

/// Starts a sealed record; an open one starts with `{`.
const SEALED: u8 = 1;
const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();
const PROOF: &str = "key proof";

#[derive(Clone, Default)]
pub struct Codec {
    key: Option<Arc<LessSafeKey>>,
}

impl Codec {
    pub fn new(encryption_key: Option<&Secret>) -> Result<Self, StoreError> {
        let Some(secret) = encryption_key else { return Ok(Self::default()) };
        let mut key = [0; 32];
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            ROUNDS,
            b"freshd store",
            secret.expose().as_bytes(),
            &mut key,
        );
        let key = UnboundKey::new(&CHACHA20_POLY1305, &key).map_err(|_| cipher_failed())?;
        Ok(Self { key: Some(LessSafeKey::new(key).into()) })
    }

    pub fn encrypts(&self) -> bool {
        self.key.is_some()
    }

    /// The id is authenticated too, so one record cannot be passed off as another.
    pub fn encode(&self, id: &str, mut record: Record) -> Result<Vec<u8>, StoreError> {
        let mut bytes =
            serde_json::to_vec(&record).map_err(|error| StoreError::Refused(error.to_string()))?;
        bytes.push(b'\n');
        if let Some(value) = record.value_mut() {
            bytes.extend_from_slice(&value.content.body);
        }
        self.seal(id, bytes)
    }

    /// A record of any released format, as the present one has it. `None` if it is damaged.
    pub fn decode(&self, id: &str, bytes: Vec<u8>) -> Option<Change> {
        let bytes = Bytes::from(self.open(id, bytes)?);
        let end = bytes.iter().position(|&byte| byte == b'\n')?;
        let mut record: Record = serde_json::from_slice(&bytes[..end]).ok()?;
        if let Some(value) = record.value_mut() {
            value.content.body = bytes.slice(end + 1..);
        }
        migration::upgrade(id, record)
    }

    /// Stored beside the records, so that a wrong key is noticed before anything is written.
    pub fn proof(&self) -> Result<Vec<u8>, StoreError> {
        self.seal(PROOF, Vec::new())
    }

    pub fn accepts(&self, proof: Vec<u8>) -> bool {
        self.encrypts() && self.open(PROOF, proof).is_some()
    }

    pub fn seal(&self, id: &str, mut bytes: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        let Some(key) = &self.key else { return Ok(bytes) };
        let nonce: [u8; NONCE_LEN] = rand::random();
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(id), &mut bytes)
            .map_err(|_| cipher_failed())?;
        Ok([&[SEALED][..], &nonce, &bytes].concat())
    }

    fn open(&self, id: &str, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let Some(key) = &self.key else { return Some(bytes) };
        let (nonce, sealed) =
            bytes.split_first_mut().filter(|(mark, _)| **mark == SEALED)?.1.split_first_chunk_mut()?;
        Some(key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(id), sealed).ok()?.to_vec())
    }
}

fn cipher_failed() -> StoreError {
    StoreError::Refused("encryption failed".into())
}
