//! A record as bytes: a line of JSON and then the value's body, sealed if there is a key.

use std::num::NonZeroU32;
use std::sync::Arc;

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::pbkdf2;
use bytes::Bytes;

use super::{Change, Record, StoreError, migration};
use crate::secret::{Fingerprint, Secret};

/// Starts a sealed record; an open one starts with `{`.
const SEALED: u8 = 1;
const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();
const PROOF: &str = "key proof";

#[derive(Clone, Default)]
pub struct Codec {
    /// The first seals, and any of them opens.
    keys: Arc<[SealingKey]>,
}

struct SealingKey {
    cipher: LessSafeKey,
    /// Names the key without giving it away.
    id: String,
}

impl SealingKey {
    fn derive(secret: &Secret) -> Result<Self, StoreError> {
        let (secret, mut key) = (secret.expose().as_bytes(), [0; 32]);
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, b"freshd store", secret, &mut key);
        let cipher = UnboundKey::new(&CHACHA20_POLY1305, &key).map_err(|_| cipher_failed())?;
        Ok(Self { cipher: LessSafeKey::new(cipher), id: Fingerprint::of([key]).to_string() })
    }

    fn open(&self, id: &str, bytes: &[u8]) -> Option<Vec<u8>> {
        let (nonce, sealed) = bytes.strip_prefix(&[SEALED])?.split_first_chunk()?;
        let (nonce, mut text) = (Nonce::assume_unique_for_key(*nonce), sealed.to_vec());
        let length = self.cipher.open_in_place(nonce, Aad::from(id), &mut text).ok()?.len();
        text.truncate(length);
        Some(text)
    }
}

impl Codec {
    /// With no keys, records stay open.
    pub fn new<'a>(keys: impl IntoIterator<Item = &'a Secret>) -> Result<Self, StoreError> {
        Ok(Self { keys: keys.into_iter().map(SealingKey::derive).collect::<Result<_, _>>()? })
    }

    pub fn encrypts(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Of the key that seals.
    pub fn key_id(&self) -> &str {
        self.keys.first().map_or("", |key| &key.id)
    }

    pub fn has_key(&self, key_id: &str) -> bool {
        self.keys.iter().any(|key| key.id == key_id)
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

    /// Whether any of the keys made `proof`.
    pub fn accepts(&self, proof: &[u8]) -> bool {
        self.keys.iter().any(|key| key.open(PROOF, proof).is_some())
    }

    /// Whether the key that seals made `proof`.
    pub fn is_current(&self, proof: &[u8]) -> bool {
        self.keys.first().is_some_and(|key| key.open(PROOF, proof).is_some())
    }

    /// `None` unless a previous key sealed `bytes`.
    pub fn reseal(&self, id: &str, bytes: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let opened = self.keys.iter().skip(1).find_map(|key| key.open(id, bytes));
        opened.map(|text| self.seal(id, text)).transpose()
    }

    pub fn seal(&self, id: &str, mut bytes: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        let Some(key) = self.keys.first() else { return Ok(bytes) };
        let nonce: [u8; NONCE_LEN] = rand::random();
        key.cipher
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(id), &mut bytes)
            .map_err(|_| cipher_failed())?;
        Ok([&[SEALED][..], &nonce, &bytes].concat())
    }

    fn open(&self, id: &str, bytes: Vec<u8>) -> Option<Vec<u8>> {
        if self.encrypts() { self.keys.iter().find_map(|key| key.open(id, &bytes)) } else { Some(bytes) }
    }
}

fn cipher_failed() -> StoreError {
    StoreError::Refused("encryption failed".into())
}
