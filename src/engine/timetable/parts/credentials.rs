//! The chains of refresh tokens, with indexes that keep the cost of an exchange apart from the number of chains.

use std::collections::BTreeSet;

use super::collections::Map;
use crate::common::secret::Fingerprint;
use crate::store::{Credential, RecordId};

#[derive(Default)]
pub struct Credentials {
    by_id: Map<RecordId, Credential>,
    /// For each configured token that has been exchanged, the number of chains that say so.
    spent: Map<Fingerprint, usize>,
    /// The chains whose token some daemon has marked as sent.
    sent: BTreeSet<RecordId>,
}

impl Credentials {
    pub fn get(&self, id: &RecordId) -> Option<&Credential> {
        self.by_id.get(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&RecordId, &Credential)> {
        self.by_id.iter()
    }

    pub fn is_spent(&self, token: Fingerprint) -> bool {
        self.spent.contains_key(&token)
    }

    pub fn marked_as_sent(&self) -> impl Iterator<Item = (&RecordId, &Credential)> {
        self.sent.iter().filter_map(|id| self.by_id.get_key_value(id))
    }

    pub fn insert(&mut self, id: RecordId, credential: Credential) {
        for token in &credential.spent {
            *self.spent.entry(*token).or_default() += 1;
        }
        if credential.sent_by.is_some() {
            self.sent.insert(id.clone());
        } else {
            self.sent.remove(&id);
        }
        for token in self.by_id.insert(id, credential).into_iter().flat_map(|old| old.spent) {
            if let Some(count @ 2..) = self.spent.get_mut(&token) {
                *count -= 1;
            } else {
                self.spent.remove(&token);
            }
        }
    }
}
