//! Makes memory follow a record, and tells those who care.

use std::sync::Arc;

use super::entry::Entry;
use super::state::State;
use super::write::Operation;
use super::{Engine, EventKind};
use crate::content::Content;
use crate::failure::FailureKind;
use crate::policy::Life;
use crate::secret::Fingerprint;
use crate::store::{Cell, Change, Kind, Progress, Record, RecordId, SavedEntry, SavedValue, Stored, Sweep};

/// A daemon whose clock is further ahead than this polls for itself alone.
const MOST_SKEW: std::time::Duration = std::time::Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Disk,
    ThisDaemon,
    Fleet,
}

impl Engine {
    /// Takes on one saved record at start.
    pub fn restore(self: &Arc<Self>, id: RecordId, record: Record) {
        self.apply(&mut self.state.lock(), self.inward(Change::put(id, record)), Source::Disk);
    }

    pub(super) fn apply(self: &Arc<Self>, state: &mut State, change: Change, source: Source) {
        let Change { id, record } = change;
        match (&id, record) {
            (RecordId::Plain(key), Some(Record::Plain(value))) => {
                self.apply_plain(state, key, &value, source)
            }
            (RecordId::Plain(key), None) => self.remove_plain(state, key),
            (RecordId::Entry(key, fingerprint), Some(Record::Entry(saved))) => {
                let is_wanted = self.apply_entry(state, key, *fingerprint, *saved, source);
                if !is_wanted && source == Source::Disk {
                    self.save_soon(Change::delete(id));
                }
            }
            (RecordId::Definition(name), Some(Record::Definition(definition)))
                if state.definitions.get(name) != Some(&definition) =>
            {
                self.declare_run_time(state, name, &definition);
                state.definitions.insert(name.clone(), definition);
            }
            (RecordId::Definition(name), None) => {
                state.definitions.remove(name);
                if let Some(entry) = state.entries.get(&**name).filter(|entry| entry.is_run_time()) {
                    self.remove_entry(state, &entry.cell.clone());
                    self.reveal_plain_values(state);
                }
            }
            (RecordId::Credential(..), Some(Record::Credential(credential)))
                if state.credentials.get(&id).is_none_or(|held| credential.is_newer_than(held)) =>
            {
                if source == Source::Fleet {
                    self.save_soon(Change::put(id.clone(), Record::Credential(credential.clone())));
                }
                state.credentials.insert(id, credential);
            }
            (RecordId::Pause(account), Some(Record::Pause(until))) => {
                let known = state.pauses.entry(*account).or_default();
                *known = until.max(*known);
            }
            (RecordId::Pause(account), None) => self.end_pause(state, *account),
            (RecordId::Sweep(_), Some(Record::Sweep(sweep))) if source == Source::Fleet => {
                self.sweep(state, &sweep)
            }
            (RecordId::Position, Some(Record::Position(position))) => state.position = Some(position),
            _ => {}
        }
    }

    fn sweep(self: &Arc<Self>, state: &mut State, sweep: &Sweep) {
        let named =
            self.memory.scan(&sweep.key, None).take_while(|cell| sweep.is_prefix || cell.key == sweep.key);
        for cell in named.filter(|cell| cell.kind == Kind::Member).collect::<Vec<_>>() {
            let Some(entry) = state.entries.get(&cell) else { continue };
            if entry.last_start < sweep.at {
                state.abandon_flight(&cell.key);
            }
            if entry.fetched().is_some() && entry.progress.started_at < Some(sweep.at) {
                self.adopt(state, &cell, entry.cleared(sweep.at), Source::Fleet);
            }
        }
    }

    fn end_pause(&self, state: &mut State, account: Fingerprint) {
        if state.pauses.remove(&account).is_some_and(|until| until > self.clock.now()) {
            let covered = state
                .entries
                .values()
                .filter(|entry| [entry.progress.account, entry.progress.quota].contains(&Some(account)));
            covered
                .map(|entry| entry.cell.clone())
                .collect::<Vec<_>>()
                .iter()
                .for_each(|cell| self.arm(state, cell));
        }
    }

    pub(super) fn stored(&self, value: &SavedValue, stale_for: std::time::Duration) -> Stored {
        Stored::new(value, self.clock.to_wall(value.life().expires_at), stale_for)
    }

    /// `false` if there is no such entry here.
    fn apply_entry(
        self: &Arc<Self>,
        state: &mut State,
        key: &str,
        fingerprint: Fingerprint,
        mut saved: SavedEntry,
        source: Source,
    ) -> bool {
        let Some(owner) = state.owner_of(key) else { return false };
        let (owner_cell, spec, now) = (owner.cell.clone(), owner.spec.clone(), self.clock.now());
        if saved.progress.secret && spec.secret.is_none() {
            self.set_secret(state, &owner_cell, true);
        }
        if spec.fingerprint != fingerprint {
            return false;
        }
        if let (Some(family), Some(read_at)) = (&spec.family, saved.progress.read_at) {
            let is_new = !state.entries.contains_key(key);
            if is_new && (read_at + family.idle <= now || !matches!(self.add_member(state, key), Ok(Some(_))))
            {
                return false;
            }
            if let Some(cell) = self.memory.get(key).filter(|cell| is_new || cell.last_read() < read_at) {
                cell.touch(read_at.min(now));
            }
        }
        let Some(entry) = state.entries.get(key) else { return false };
        if source == Source::Disk && saved.progress.started_at > Some(now) {
            // The clock was set back while the daemon was down, so nothing is known of the value's age.
            let pause = saved.progress.paused_until.since(saved.progress.started_at.unwrap_or(now));
            saved.progress = Progress { paused_until: now + pause, ..Progress::default() };
            saved.value.take_if(|value| value.expires_at.is_some());
            saved.value.iter_mut().for_each(|value| value.fetched_at = now);
        }
        // After a step of a clock, an old record can look like a new one.
        let is_own = saved.progress.fetched_by.as_ref() == Some(&self.daemon_id)
            && entry.progress.started_at.is_some();
        let is_suspect =
            source == Source::Fleet && (is_own || saved.progress.started_at > Some(now + MOST_SKEW));
        if is_suspect || saved.progress.started_at < entry.progress.started_at {
            // Of such a record, only an invalidation is news.
            let is_same =
                saved.progress.cleared_at.is_some() && saved.progress.started_at == entry.progress.started_at;
            if !is_same && saved.progress.cleared_at <= entry.progress.started_at {
                return true;
            }
            saved = entry.cleared(saved.progress.cleared_at.unwrap_or(now));
        }
        self.adopt(state, &entry.cell.clone(), saved, source);
        true
    }

    fn adopt(self: &Arc<Self>, state: &mut State, cell: &Cell, saved: SavedEntry, source: Source) {
        let Some(entry) = state.entries.get_mut(cell) else { return };
        let is_outcome = saved.progress.started_at != entry.progress.started_at;
        let (before, was_failing) = (entry.fetched(), entry.progress.failures > 0);
        entry.progress = saved.progress;
        self.show(entry, saved.value);
        if is_outcome {
            entry.outcomes = entry.outcomes.wrapping_add(1);
            entry.hold = None;
            entry.nudged = source == Source::Disk && entry.may_have_new_refresh_token();
        }
        let (after, failure) = (entry.fetched(), entry.failure().cloned());
        let changed = before.as_ref().map(Stored::etag) != after.as_ref().map(Stored::etag);
        if source == Source::Disk {
            let can_serve = after.is_some_and(|value| value.life.expires_at > self.clock.now());
            entry.expiry_announced = !can_serve;
            if can_serve || self.due(state, &state.entries[cell]).at > self.clock.now() {
                state.stop_awaiting(&cell.key);
            }
            return self.arm(state, cell);
        }

        self.save_soon(entry.change());
        let content = |value: Option<Stored>| value.map(|value| value.content());
        let of_value = changed.then(|| match content(after) {
            Some(after) => EventKind::Changed { before: content(before), after },
            None => EventKind::Removed,
        });
        let of_health = match failure.clone() {
            Some(failure) => is_outcome.then_some(EventKind::Failed(failure)),
            None => was_failing.then_some(EventKind::Recovered),
        };
        for kind in of_value.into_iter().chain(of_health) {
            self.notify_outputs(entry, &kind, source == Source::ThisDaemon);
            self.announce(cell, kind);
        }
        if is_outcome {
            state.stop_awaiting(&cell.key);
            if source == Source::Fleet {
                state.abandon_flight(&cell.key);
            }
        }
        self.arm(state, cell);
        if is_outcome && failure.is_none() {
            self.wake_users(state, cell, changed && !cell.is_secret());
            self.trim_soon(state);
        }
    }

    /// Those who failed for want of this value are due again, and so are all its users if it `changed`.
    fn wake_users(&self, state: &mut State, cell: &Cell, changed: bool) {
        for user in state.users_of(&cell.key) {
            let Some(entry) = state.entries.get_mut(&user) else { continue };
            entry.nudged |= entry.failure().is_some_and(|failure| failure.kind == FailureKind::Dependency);
            if entry.nudged || changed {
                self.arm(state, &user);
            }
        }
    }

    /// Puts an entry's value where reads find it, under the entry's present Time keys.
    pub(super) fn show(&self, entry: &mut Entry, value: Option<SavedValue>) {
        let (spec, progress, now) = (&entry.spec, &entry.progress, self.clock.now());
        let shown = match (value, &spec.initial) {
            (Some(mut value), _) => {
                let lifetime = progress.reply_lifetime.or(spec.fallback_lifetime());
                value.expires_at = Life::new(value.fetched_at, lifetime).expires_at.finite();
                let mut stored = self.stored(&value, spec.timing.stale_for);
                stored.doubtful = lifetime.is_none() && progress.failures > 0;
                entry.expiry_announced &= stored.life.expires_at <= now;
                Some(stored)
            }
            (None, Some(initial)) if progress.shape.is_none() && entry.cell.kind != Kind::Family => {
                let mut stored = self.stored(
                    &SavedValue::new(Content::json(initial), Life::new(now, None), now),
                    Default::default(),
                );
                (stored.doubtful, stored.is_initial) = (true, true);
                Some(stored)
            }
            (None, _) => None,
        };
        self.memory.set(&entry.cell, shown);
    }

    /// Evicts, if values have grown past the limits or the limits have shrunk.
    pub(super) fn trim_soon(&self, state: &State) {
        let is_over = self.memory.bytes() > state.max_memory || self.memory.len() > state.max_keys;
        if is_over {
            self.submit_unawaited(Operation::Trim { keys: 0, bytes: 0 });
        }
    }
}
