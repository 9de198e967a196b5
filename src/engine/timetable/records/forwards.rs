//! When the replies that forwards have cached must go.
//!
//! Each daemon of a fleet must hear of a write through a forward, so that write becomes a tombstone. Its key has
//! only the fingerprint of the path, since the path itself may be secret.

use std::time::Duration;

use crate::common::secret::Fingerprint;
use crate::engine::reply_cache::Outdated;
use crate::engine::timetable::message::{Action, Source};
use crate::engine::timetable::parts::{FORWARDED, TOMBSTONE_LIFE};
use crate::engine::timetable::state::State;
use crate::store::{Change, Key, Record, RecordId, Scope, Tombstone};

impl State {
    pub fn drop_cached_replies(&mut self, outdated: Outdated) {
        self.actions.push(Action::DropCachedReplies(outdated));
    }

    /// The token `name` now stands for another account, and so does every entry that is made from it.
    pub fn drop_replies_fetched_with(&mut self, name: &Key) {
        let users = self.entries.all_users_of(name).map(|user| user.cell.key.clone());
        let names = users.chain([name.clone()]).collect();
        self.drop_cached_replies(Outdated::FetchedWith(names));
    }

    /// Another daemon's tombstone may stand for a write through a forward, or for the invalidation of every key.
    pub fn follow_tombstone_in_caches(&mut self, scope: Scope, key: &str) {
        if scope == Scope::Prefix && key.is_empty() {
            self.drop_cached_replies(Outdated::All);
        } else if let Some(path) = key.strip_prefix(FORWARDED).and_then(Fingerprint::parse) {
            self.drop_cached_replies(Outdated::Path(path));
        }
    }

    /// Cached replies can be fetched again, so they go before any value does, whatever needs the room.
    pub fn evict_cached_replies_if_over(&mut self) {
        let total = self.memory.bytes_with_cached_replies();
        if total > self.limits.max_memory && total > self.memory.bytes() {
            self.actions.push(Action::EvictCachedReplies);
        }
    }

    pub fn share_forwarded_write(&mut self, path: Fingerprint, kept_for: Duration) {
        let key: Key = format!("{FORWARDED}{path}").as_str().into();
        let after_last = self.tombstones.get(Scope::Key, &key).map(|last| last.at.just_after());
        let at = after_last.unwrap_or_default().max(self.now.at);
        let tombstone = Record::Tombstone(Tombstone { at, kept_until: at + kept_for.min(TOMBSTONE_LIFE) });
        let change = Change::put(RecordId::Tombstone(Scope::Key, key), tombstone);
        self.merge(vec![change], Source::Local);
    }
}
