//! The disk's records at start, and what must be saved although no fetch or write has changed it.

use crate::common::secret::Fingerprint;
use crate::engine::event::EventKind;
use crate::engine::key::entry_name;
use crate::engine::timetable::message::{Action, Source};
use crate::engine::timetable::parts::{Entry, Map, Phase};
use crate::engine::timetable::state::State;
use crate::store::{Change, Credential, Key, Kind, Record, RecordId, SavedEntry, Stored, Used};

/// The key and the endpoint of a record that has had a reply other than a 202.
fn final_reply_of(Change { id, record }: &Change) -> Option<(Key, Option<Fingerprint>)> {
    let (RecordId::Entry(key, _), Some(Record::Entry(old))) = (id, record) else { return None };
    old.progress.has_had_final_reply.then(|| (key.clone(), old.endpoint))
}

impl State {
    pub fn restore(&mut self, mut changes: Vec<Change>) {
        for change in &changes {
            match (&change.id, &change.record, &mut self.fleet) {
                (RecordId::OwedHook(key), ..) => self.startup.keep_owed_hook(key.clone()),
                (_, Some(Record::Position(position)), Some(replica)) => {
                    replica.move_to(position.clone());
                }
                _ => {}
            }
        }
        changes.retain(|change| !matches!(change.id, RecordId::OwedHook(_) | RecordId::Position));
        let unmatched = self.merge(changes, Source::Disk);
        self.startup.keep_unmatched(unmatched);
    }

    /// By now every entry is declared, so a record that still has none is of no more use.
    pub fn end_restore(&mut self) {
        let unmatched = self.startup.take_unmatched();
        let unmatched = self.merge(unmatched, Source::Disk);
        for change in &unmatched {
            self.save(Change::delete(change.id.clone()));
            self.keep_pause_of(change);
        }
        let final_replies: Vec<_> = unmatched.iter().filter_map(final_reply_of).collect();
        self.upgrade_from_format_1(unmatched, Source::Disk);
        for (key, endpoint) in final_replies {
            self.keep_final_reply(&key, endpoint);
        }
        self.sweep_tags();
        self.startup.advance(Phase::Restored);
        self.entries.mark_where(|entry| entry.spec().computed.is_some());
        self.trim_if_over();
    }

    /// An upstream's pause outlasts an edit of the entry, as it does at a reload.
    fn keep_pause_of(&mut self, Change { id, record }: &Change) {
        let (RecordId::Entry(key, _), Some(Record::Entry(old))) = (id, record) else { return };
        let until = old.progress.paused_until;
        if let Some(entry) =
            self.entries.get_mut(key).filter(|entry| until > self.now.at.max(entry.progress.paused_until))
        {
            entry.progress.paused_until = until;
            let change = entry.change();
            self.save(change);
        }
    }

    /// After an edit, a 202 from the same endpoint still means "not yet". A member passes that on to its family.
    fn keep_final_reply(&mut self, key: &str, endpoint: Option<Fingerprint>) {
        if let Some(entry) = self.entries.get_mut(entry_name(key))
            && entry.inherit_final_reply(endpoint)
        {
            let change = entry.change();
            self.save(change);
        }
    }

    /// Format 1 kept the value of an entry that uses others under its own fingerprint, and not its identity.
    /// Such a record is moved, if the entries that it uses have kept their records too.
    pub fn upgrade_from_format_1(&mut self, unmatched: Vec<Change>, source: Source) {
        self.name_principals();
        let mut old = Vec::new();
        for Change { id, record } in unmatched {
            let (RecordId::Entry(key, fingerprint), Some(Record::Entry(saved))) = (&id, record) else {
                continue;
            };
            let is_format_1 =
                |owner: &Entry| owner.spec().fingerprint == *fingerprint && owner.identity != *fingerprint;
            if self.entries.owner_of(key).is_some_and(is_format_1) {
                old.push((key.clone(), saved));
                self.mark_unshared(id);
            }
        }
        let has_inputs = |state: &Self, key: &str| {
            let mut inputs =
                state.entries.owner_of(key).into_iter().flat_map(|owner| &owner.spec().dependencies);
            inputs.all(|used| {
                state.entries.get(&used.name).is_some_and(|input| input.progress.started_at.is_some())
            })
        };
        loop {
            let ready: Vec<_> = old.extract_if(.., |(key, _)| has_inputs(self, key)).collect();
            if ready.is_empty() {
                return;
            }
            for (key, saved) in ready {
                self.upgrade_entry(&key, *saved, source);
            }
        }
    }

    /// Format 1 did not say whom a token stands for. Its chain does, if it has only one.
    fn name_principals(&mut self) {
        let mut principals = Map::default();
        for (id, credential) in self.credentials.iter() {
            if let RecordId::Credential(key, binding) = id {
                let principal = Some(Credential::principal(*binding, credential.chain));
                principals.entry(key).and_modify(|known| *known = None).or_insert(principal);
            }
        }
        for (key, principal) in principals {
            let is_unnamed = |entry: &&mut Entry| {
                entry.spends_refresh_token()
                    && entry.progress.succeeded_at.is_some()
                    && entry.progress.principal.is_none()
            };
            if let Some(entry) = self.entries.get_mut(key).filter(is_unnamed) {
                entry.progress.principal = principal;
            }
        }
    }

    fn upgrade_entry(&mut self, key: &str, mut saved: SavedEntry, source: Source) {
        let Some(owner) = self.entries.owner_of(key) else { return };
        let inputs: Vec<_> =
            owner.spec().dependencies.iter().filter_map(|used| self.entries.get(&used.name)).collect();
        let open: Vec<_> = inputs
            .iter()
            .filter(|input| !input.cell.is_secret())
            .filter_map(|input| input.fetched())
            .collect();
        let is_current =
            saved.combined_inputs.unwrap_or_default() == Fingerprint::of(open.iter().map(Stored::etag));
        let used = |input: &&Entry| Used {
            name: input.cell.key.clone(),
            value: input.fetched().filter(|_| is_current).map(|value| value.hash()),
            principal: input.progress.principal,
        };
        saved.progress.used = inputs.iter().map(used).collect();
        let Some(cell) = self.entry_for(key, owner.identity, &saved) else { return };
        self.merge_entry(&cell, saved, source);
        if let Some(entry) = self.entries.get(key) {
            self.record(entry.change(), Source::Local);
        }
    }

    pub fn start_polling(&mut self) {
        self.startup.advance(Phase::Polling);
        self.entries.mark_where(|_| true);
        for key in self.startup.take_owed_hooks() {
            self.run_missed_hook(&key);
            if !self.entries.get(&key).is_some_and(|entry| self.outputs.is_behind(&entry.cell)) {
                self.save(Change::delete(RecordId::OwedHook(key)));
            }
        }
    }

    /// Runs `on_change` for the value that the entry has now, unless it is about to run anyway.
    pub fn run_missed_hook(&mut self, key: &str) {
        let entry = self.entries.get(key).filter(|entry| !self.outputs.is_behind(&entry.cell));
        if let Some((entry, value)) = entry.zip(entry.and_then(Entry::fetched)) {
            let kind = EventKind::Changed { before: None, after: value.content() };
            let fetched_here = self.is_own(&entry.progress);
            self.outputs.notify(entry, &kind, fetched_here, self.now, &mut self.actions);
        }
    }

    /// Every record that this daemon holds and the fleet should have.
    pub fn record_ids(&self) -> Vec<RecordId> {
        let plain =
            self.memory.scan("", None).filter(|cell| cell.kind == Kind::Plain).map(|cell| cell.key.clone());
        let mut ids: Vec<_> = plain.chain(self.hidden.keys().cloned()).map(RecordId::Plain).collect();
        ids.extend(self.entries.iter().filter(|entry| entry.has_record()).map(Entry::record_id));
        ids.extend(self.definitions.keys().cloned().map(RecordId::Definition));
        ids.extend(self.credentials.iter().map(|(id, _)| id.clone()));
        ids.extend(self.pauses.covered().map(RecordId::Pause));
        ids.extend(self.tombstones.ids());
        ids
    }

    pub fn save_after_clock_step(&mut self) {
        if std::mem::replace(&mut self.saved_with_offset, self.now.wall_clock_offset)
            != self.now.wall_clock_offset
        {
            for id in self.record_ids().into_iter().filter(|id| !matches!(id, RecordId::Credential(..))) {
                self.save(Change { record: self.current_record(&id), id });
            }
        }
    }

    /// Reads lengthen the lives of sliding values and of members. This keeps that across a restart.
    pub fn save_read_times(&mut self) {
        let members =
            self.entries.iter().filter(|entry| entry.cell.kind == Kind::Member && entry.has_record());
        let lengthened = self.deadlines.iter().filter_map(|(_, cell)| {
            let value = cell.value().filter(|value| Some(value.life.expires_at) != cell.stored_expiry())?;
            Some(Change::put(RecordId::Plain(cell.key.clone()), Record::Plain(value.saved())))
        });
        let changes: Vec<_> = members.map(Entry::change).chain(lengthened).collect();
        self.actions.extend(changes.into_iter().map(Action::Save));
    }
}
