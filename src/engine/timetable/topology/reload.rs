//! Splits a reload into small steps, so that writes, fetches and reads go on between them.
//!
//! The steps are worked out from a copy of the old declarations, without the timetable's lock. Entries that change
//! together with an entry that they use stay in one step. So no entry ever runs with its old request and a new
//! input, and no credential is there before the use that makes it secret.

use std::ops::Bound;
use std::sync::Arc;

use super::declarations::read_definition;
use crate::config::{Config, EntrySpec};
use crate::engine::timetable::message::Edit;
use crate::engine::timetable::parts::{Map, Set};
use crate::engine::timetable::state::State;
use crate::store::{Cell, Definition, Key, Kind};

/// How many keys one step edits or copies. Tests take tiny steps, so that things happen in the middle of reloads.
const STEP: usize = if cfg!(test) { 2 } else { 64 };

/// A copy of what was declared before a reload.
#[derive(Default)]
pub struct Snapshot {
    /// The entries and the members of families.
    entries: Vec<(Cell, Arc<EntrySpec>)>,
    definitions: Vec<(Key, Definition)>,
    last_key: Option<Key>,
}

impl State {
    /// Adds a few more declarations to `snapshot`. Returns `false` once it has them all.
    pub fn extend_snapshot(&self, snapshot: &mut Snapshot) -> bool {
        let cells: Vec<_> = self.memory.scan("", snapshot.last_key.as_deref()).take(4 * STEP).collect();
        if let Some(last) = cells.last() {
            snapshot.last_key = Some(last.key.clone());
        }
        let entries = cells.iter().filter_map(|cell| self.entries.get(&cell.key));
        snapshot.entries.extend(entries.map(|entry| (entry.cell.clone(), entry.spec().clone())));

        let after = snapshot.definitions.last().map_or(Bound::Unbounded, |(name, _)| Bound::Excluded(name));
        let definitions = self.definitions.range::<Key, _>((after, Bound::Unbounded)).take(4 * STEP);
        let definitions: Vec<_> = definitions.map(|(name, it)| (name.clone(), it.clone())).collect();
        let has_more = !cells.is_empty() || !definitions.is_empty();
        snapshot.definitions.extend(definitions);
        has_more
    }
}

impl Snapshot {
    pub fn size(&self) -> usize {
        self.entries.len() + self.definitions.len()
    }

    /// The steps that lead from these declarations to those of `config`.
    pub fn steps_to(&self, config: &Config) -> Vec<Vec<Edit>> {
        let mut diff = Diff::between(self, config);
        let members =
            self.entries.iter().filter(|(cell, spec)| cell.kind == Kind::Member && diff.drops_value_of(spec));
        let mut first: Vec<_> = members.map(|(cell, _)| Edit::RemoveMember(cell.clone())).collect();
        first.extend(diff.take_unused_removals());
        let mut last = diff.take_unused_additions();
        let logins = diff.new.values().filter(|spec| spec.request.oauth2.is_some());
        last.extend(logins.map(|spec| Edit::CheckRefreshToken(spec.name.clone())));

        let alone = |edit| vec![edit];
        let groups =
            first.into_iter().map(alone).chain(diff.connected_groups()).chain(last.into_iter().map(alone));
        let mut steps: Vec<Vec<Edit>> = Vec::new();
        for group in groups {
            match steps.last_mut() {
                Some(step) if step.len() + group.len() <= STEP => step.extend(group),
                _ => steps.push(group),
            }
        }
        steps
    }
}

type Name = Arc<str>;

struct Diff {
    old: Map<Name, Arc<EntrySpec>>,
    /// The file's entries, and the run-time entries as they are under the new `[defaults]`.
    new: Map<Name, Arc<EntrySpec>>,
    /// The names that need an edit, and have not been given one yet.
    changed: Set<Name>,
    /// For each name, the entries that use it before the reload or after it.
    users: Map<Name, Set<Name>>,
}

impl Diff {
    fn between(snapshot: &Snapshot, config: &Config) -> Self {
        let by_name = |spec: &Arc<EntrySpec>| (spec.name.clone(), spec.clone());
        let declared = snapshot.entries.iter().filter(|(cell, _)| cell.kind != Kind::Member);
        let old: Map<_, _> = declared.map(|(_, spec)| by_name(spec)).collect();
        let mut new: Map<_, _> = config.entries.iter().map(by_name).collect();
        let mut changed = Set::default();
        for (name, definition) in &snapshot.definitions {
            let read = read_definition(name, definition, &config.defaults).ok().flatten();
            if let Some(declared) = read.filter(|_| !new.contains_key(name.as_str())) {
                new.extend([by_name(&declared.spec)]);
            } else {
                // It is hidden or invalid, and its edit warns of that.
                changed.insert(name.as_str().into());
            }
        }
        changed.extend(old.keys().filter(|name| !new.contains_key(*name)).cloned());
        changed.extend(
            new.iter().filter(|(name, spec)| old.get(*name) != Some(spec)).map(|(name, _)| name.clone()),
        );

        let mut users: Map<Name, Set<Name>> = Map::default();
        for spec in old.values().chain(new.values()) {
            for used in &spec.dependencies {
                users.entry(used.name.clone()).or_default().insert(spec.name.clone());
            }
        }
        Self { old, new, changed, users }
    }

    fn drops_value_of(&self, old: &EntrySpec) -> bool {
        self.new.get(&old.name).is_none_or(|new| new.fingerprint != old.fingerprint)
    }

    fn inputs_of(&self, name: &str) -> impl Iterator<Item = &Name> + use<'_> {
        let specs = self.old.get(name).into_iter().chain(self.new.get(name));
        specs.flat_map(|spec| &spec.dependencies).map(|used| &used.name)
    }

    fn edit_of(&self, name: &Name) -> Edit {
        Edit::Declare(name.clone(), self.new.get(name).filter(|spec| spec.machine.is_some()).cloned())
    }

    /// The removals that affect no entry that stays. Each entry comes after its users.
    fn take_unused_removals(&mut self) -> Vec<Edit> {
        let (mut edits, mut candidates) = (Vec::new(), Vec::from_iter(self.changed.iter().cloned()));
        // The database deletes neighbouring keys faster than scattered ones.
        candidates.sort_unstable_by(|a, b| b.cmp(a));
        while let Some(name) = candidates.pop() {
            let is_unused = self.users.get(&name).is_none_or(Set::is_empty);
            if is_unused && !self.new.contains_key(&name) && self.changed.remove(&name) {
                for input in self.inputs_of(&name).cloned().collect::<Vec<_>>() {
                    self.users.entry(input.clone()).or_default().remove(&name);
                    candidates.push(input);
                }
                edits.push(self.edit_of(&name));
            }
        }
        edits
    }

    /// The new entries that nothing uses. The first to use an input in some way is left out, and so stays in the
    /// same step as that input, because the use may make the input secret.
    fn take_unused_additions(&mut self) -> Vec<Edit> {
        let (mut edits, mut uses) = (Vec::new(), Set::default());
        for (name, spec) in &self.new {
            if self.old.contains_key(name) || self.users.contains_key(name) {
                continue;
            }
            let known = uses.len();
            uses.extend(spec.dependencies.iter().map(|used| (&used.name, used.as_credential, used.as_key)));
            if uses.len() == known && self.changed.remove(name) {
                edits.push(self.edit_of(name));
            }
        }
        edits
    }

    /// The other edits, grouped so that all the edits that affect one entry are together.
    fn connected_groups(&self) -> Vec<Vec<Edit>> {
        // An entry that is added in a later step is not affected by these edits.
        let exists = |name: &&Name| self.old.contains_key(*name) || self.changed.contains(*name);
        let users_of = |name: &Name| self.users.get(name).into_iter().flatten().filter(exists);
        let (mut affected, mut left) = (Set::default(), Vec::from_iter(&self.changed));
        while let Some(name) = left.pop() {
            if affected.insert(name) {
                left.extend(users_of(name));
            }
        }
        let mut groups = Vec::new();
        for start in &self.changed {
            let (mut group, mut left) = (Vec::new(), vec![start]);
            while let Some(name) = left.pop() {
                if affected.remove(name) {
                    group.extend(self.changed.contains(name).then(|| self.edit_of(name)));
                    left.extend(users_of(name).chain(self.inputs_of(name)));
                }
            }
            if !group.is_empty() {
                groups.push(group);
            }
        }
        groups
    }
}
