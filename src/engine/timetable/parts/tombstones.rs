//! What a fleet has removed, and when. A lone daemon keeps none, since no older copy can come back to it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::collections::Map;
use crate::policy::Moment;
use crate::store::{Key, RecordId, Scope, Tombstone};

pub const TOMBSTONE_LIFE: Duration = Duration::from_hours(7 * 24);
/// The prefix of tombstones that stand for a write through a forward. No value's key has a control character.
pub const FORWARDED: &str = "\u{1f}forward/";
const MAX_TOMBSTONES: usize = 100_000;

#[derive(Default)]
pub struct Tombstones {
    by_scope: [Map<Key, Tombstone>; Scope::ALL.len()],
    by_end: BTreeSet<(Moment, Scope, Key)>,
}

impl Tombstones {
    pub fn get(&self, scope: Scope, key: &str) -> Option<Tombstone> {
        self.by_scope[scope as usize].get(key).copied()
    }

    pub fn has_any(&self, scope: Scope) -> bool {
        !self.by_scope[scope as usize].is_empty()
    }

    /// A value of `key` that was made before this has been removed.
    pub fn removed_before(&self, key: &str, tags: &[String]) -> Moment {
        if self.by_end.is_empty() {
            return Moment::default();
        }
        let prefixes = (0..=key.len()).filter_map(|end| key.get(..end)).map(|prefix| (Scope::Prefix, prefix));
        let tags = tags.iter().map(|tag| (Scope::Tag, tag.as_str()));
        let covering = prefixes.chain(tags).chain([(Scope::Key, key)]);
        covering.filter_map(|(scope, name)| Some(self.get(scope, name)?.at)).max().unwrap_or_default()
    }

    /// A definition of `name` that was made before this has been removed.
    pub fn undeclared_before(&self, name: &str) -> Moment {
        self.get(Scope::Definition, name).map(|tombstone| tombstone.at).unwrap_or_default()
    }

    pub fn ids(&self) -> impl Iterator<Item = RecordId> {
        self.by_end.iter().map(|(_, scope, key)| RecordId::Tombstone(*scope, key.clone()))
    }

    pub fn insert(&mut self, scope: Scope, key: &Key, tombstone: Tombstone) {
        self.remove(scope, key);
        self.by_scope[scope as usize].insert(key.clone(), tombstone);
        self.by_end.insert((tombstone.kept_until, scope, key.clone()));
    }

    pub fn remove(&mut self, scope: Scope, key: &Key) {
        if let Some(old) = self.by_scope[scope as usize].remove(key) {
            self.by_end.remove(&(old.kept_until, scope, key.clone()));
        }
    }

    pub fn first_end(&self) -> Moment {
        self.by_end.first().map_or(Moment::NEVER, |(end, ..)| *end)
    }

    pub fn pop_expired(&mut self, now: Moment) -> Option<RecordId> {
        (self.first_end() <= now).then(|| self.pop_first())?
    }

    /// If there are too many tombstones, removes the one that would have expired first.
    pub fn pop_surplus(&mut self) -> Option<RecordId> {
        (self.by_end.len() > MAX_TOMBSTONES).then(|| self.pop_first())?
    }

    fn pop_first(&mut self) -> Option<RecordId> {
        let (_, scope, key) = self.by_end.pop_first()?;
        self.by_scope[scope as usize].remove(&key);
        Some(RecordId::Tombstone(scope, key))
    }
}
