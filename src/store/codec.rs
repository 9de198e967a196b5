//! A record as bytes: a line of JSON and then the value's body, sealed if there is a key.

use std::num::NonZeroU32;
use std::sync::Arc;

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::pbkdf2;
use bytes::Bytes;

use super::{Change, Record, StoreError, migration};
use crate::common::secret::{Fingerprint, Secret};

/// Starts a sealed record; an open one starts with `{`.
const SEALED: u8 = 1;
/// Poly1305's tag, which ends a sealed record.
const TAG_LEN: usize = 16;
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

    pub fn is_sealed(bytes: &[u8]) -> bool {
        bytes.first() == Some(&SEALED)
    }

    pub fn has_previous_keys(&self) -> bool {
        self.keys.len() > 1
    }

    /// Of the key that seals.
    pub fn key_id(&self) -> &str {
        self.keys.first().map_or("", |key| &key.id)
    }

    pub fn has_key(&self, key_id: &str) -> bool {
        self.keys.iter().any(|key| key.id == key_id)
    }

    /// The id is authenticated too, so one record cannot be passed off as another.
    pub fn encode(&self, id: &str, record: Record) -> Result<Vec<u8>, StoreError> {
        let (mut bytes, rest) = self.encode_in_two(id, record)?;
        bytes.extend_from_slice(&rest);
        Ok(bytes)
    }

    /// The same bytes in two pieces, so that a body that stays open need not be copied.
    pub fn encode_in_two(&self, id: &str, mut record: Record) -> Result<(Vec<u8>, Bytes), StoreError> {
        let mut line = serde_json::to_vec(&record).map_err(|error| StoreError::Refused(error.to_string()))?;
        line.push(b'\n');
        let body = record.value_mut().map(|value| value.content.body.clone()).unwrap_or_default();
        Ok(if self.encrypts() { (self.seal(id, &[&line, &body])?, Bytes::new()) } else { (line, body) })
    }

    /// A record of any released format, as the present one has it. `None` if it is damaged.
    pub fn decode(&self, id: &str, bytes: Vec<u8>) -> Option<Change> {
        let bytes = Bytes::from(self.open(id, bytes)?);
        let end = bytes.iter().position(|&byte| byte == b'\n')?;
        let mut record: Record = serde_json::from_slice(&bytes[..end]).ok()?;
        if let Some(value) = record.value_mut() {
            value.content.body = bytes.slice(end + 1..);
        }
        migration::upgrade(id, &bytes[..end], record)
    }

    /// Stored beside the records, so that a wrong key is noticed before anything is written.
    pub fn proof(&self) -> Result<Vec<u8>, StoreError> {
        self.seal(PROOF, &[])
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
        opened.map(|text| self.seal(id, &[&text])).transpose()
    }

    /// Joins `pieces`, and seals them if there is a key.
    pub fn seal(&self, id: &str, pieces: &[&[u8]]) -> Result<Vec<u8>, StoreError> {
        let Some(key) = self.keys.first() else { return Ok(pieces.concat()) };
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut sealed = [&[&[SEALED][..], &nonce], pieces, &[&[0; TAG_LEN]]].concat().concat();
        let (start, end) = (1 + NONCE_LEN, sealed.len() - TAG_LEN);
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = key.cipher.seal_in_place_separate_tag(nonce, Aad::from(id), &mut sealed[start..end]);
        sealed[end..].copy_from_slice(tag.map_err(|_| cipher_failed())?.as_ref());
        Ok(sealed)
    }

    fn open(&self, id: &str, bytes: Vec<u8>) -> Option<Vec<u8>> {
        if self.encrypts() { self.keys.iter().find_map(|key| key.open(id, &bytes)) } else { Some(bytes) }
    }
}

fn cipher_failed() -> StoreError {
    StoreError::Refused("encryption failed".into())
}
