//! Which entries are declared, by the file and at run time. Only those that differ from before are changed.

use std::sync::Arc;

use crate::common::secret::Fingerprint;
use crate::config::{Config, ConfigError, Defaults, EntrySpec, RunTimeEntry, read_run_time_entries};
use crate::engine::timetable::message::{Action, Edit};
use crate::engine::timetable::parts::{Entry, Map, Set};
use crate::engine::timetable::state::State;
use crate::policy::Moment;
use crate::store::{Cell, Definition, Key, Kind};

pub struct Declared {
    pub spec: Arc<EntrySpec>,
    pub remove_at: Moment,
}

impl Declared {
    fn in_file(spec: Arc<EntrySpec>) -> Self {
        Self { spec, remove_at: Moment::NEVER }
    }
}

/// What each name is to be; `None` for one that is to go.
type Declarations = Map<Arc<str>, Option<Declared>>;

pub fn read_definition(
    name: &str,
    definition: &Definition,
    defaults: &Defaults,
) -> Result<Option<Declared>, ConfigError> {
    let json = serde_json::from_str(&definition.json).unwrap_or_default();
    let entry = read_run_time_entries([(name, &json)], defaults)?.pop();
    Ok(entry.map(|RunTimeEntry { spec, remove_after }| Declared {
        spec,
        remove_at: remove_after.map_or(Moment::NEVER, |after| definition.declared_at + after),
    }))
}

impl State {
    pub fn configure(&mut self, config: &Config) {
        self.begin_reload(config);
        let of_file = self.entries.iter().filter(|entry| !entry.is_run_time());
        let mut wanted: Declarations = of_file.map(|entry| (entry.spec().name.clone(), None)).collect();
        wanted.extend(self.definitions.keys().map(|name| (name.as_str().into(), None)));
        wanted.extend(
            config.entries.iter().map(|spec| (spec.name.clone(), Some(Declared::in_file(spec.clone())))),
        );
        self.redeclare_file(wanted);
        self.end_reload(config);
    }

    /// Until the reload ends, the higher of the old and the new limits holds. Otherwise values could be evicted
    /// that fit both before the reload and after it.
    pub fn begin_reload(&mut self, config: &Config) {
        self.limits.max_keys = self.limits.max_keys.max(config.server.max_keys);
        self.limits.max_memory = self.limits.max_memory.max(config.server.max_memory);
        self.slots.configure(config);
        if self.paced_quotas.configure(config) {
            self.entries.mark_where(|entry| entry.progress.cadence().pacing.is_some());
        }
        self.defaults = config.defaults.clone();
        self.entries.reserve(config.entries.len());
    }

    pub fn apply_edits(&mut self, edits: Vec<Edit>) {
        let mut wanted = Declarations::default();
        for edit in edits {
            match edit {
                Edit::Declare(name, spec) => {
                    wanted.insert(name, spec.map(Declared::in_file));
                }
                Edit::RemoveMember(cell) => self.remove_entry(&cell),
                Edit::CheckRefreshToken(name) => {
                    if let Some(entry) = self.entries.get_mut(&name) {
                        entry.retries_at_once |= entry.may_have_new_refresh_token();
                    }
                }
            }
        }
        self.redeclare_file(wanted);
    }

    pub fn end_reload(&mut self, config: &Config) {
        self.limits.max_keys = config.server.max_keys;
        self.limits.max_memory = config.server.max_memory;
        self.trim_if_over();
    }

    /// `wanted` is what the file says. Run-time entries of those names are read again, since `[defaults]` may have
    /// changed, or the file may no longer hide them.
    fn redeclare_file(&mut self, mut wanted: Declarations) {
        let defined = wanted.iter().filter(|(name, _)| self.definitions.contains_key(&***name));
        let defined: Vec<_> = defined.map(|(name, declared)| (name.clone(), declared.is_some())).collect();
        for (name, is_in_file) in defined {
            self.declare_run_time(&name, is_in_file, &mut wanted);
        }
        self.redeclare(wanted);
    }

    /// Makes the entries of these names follow their definitions.
    pub fn definitions_changed(&mut self, names: &[Key]) {
        let mut wanted = Declarations::default();
        for name in names {
            let is_in_file = self.entries.get(name).is_some_and(|entry| !entry.is_run_time());
            self.declare_run_time(name, is_in_file, &mut wanted);
        }
        self.redeclare(wanted);
    }

    fn declare_run_time(&mut self, name: &str, is_in_file: bool, wanted: &mut Declarations) {
        let declared = match self
            .definitions
            .get(name)
            .map(|definition| read_definition(name, definition, &self.defaults))
        {
            None if is_in_file => return,
            Some(_) if is_in_file => {
                return self.warn(name, "the file's entry hides the run-time entry of the same name".into());
            }
            None => None,
            Some(Ok(declared)) => declared,
            Some(Err(error)) => {
                self.warn(name, format!("a run-time entry is no longer valid; declare it again: {error}"));
                None
            }
        };
        wanted.insert(name.into(), declared);
    }

    fn redeclare(&mut self, mut wanted: Declarations) {
        self.add_users(&mut wanted);
        let mut identities = Map::default();
        for (name, declared) in &wanted {
            match (declared, self.entries.get(name)) {
                (Some(declared), _) => {
                    let identity = self.identity_of(&declared.spec, &wanted, &mut identities);
                    self.install(declared, identity);
                }
                (None, Some(entry)) => self.remove_entry(&entry.cell.clone()),
                (None, None) => {}
            }
        }
        // Secrecy depends on all the others, and must be settled before a value is shown.
        self.settle_secrecy(wanted.keys());
        for name in wanted.keys() {
            if let Some(entry) = self.entries.get(name).filter(|entry| entry.cell.value().is_none()) {
                self.publish(&entry.cell.clone(), None);
            }
        }
        for (name, declared) in &wanted {
            if declared.is_some() {
                self.sweep_tags_of(name);
            } else {
                self.reveal_plain_values(name);
            }
        }
    }

    /// An entry's identity covers those that it uses, so their users are declared again with them.
    fn add_users(&self, wanted: &mut Declarations) {
        let mut left: Vec<_> =
            wanted.keys().filter(|name| self.entries.users_of(name).next().is_some()).cloned().collect();
        while let Some(name) = left.pop() {
            for user in self.entries.users_of(&name) {
                wanted.entry(user.spec().name.clone()).or_insert_with(|| {
                    left.push(user.spec().name.clone());
                    Some(Declared { spec: user.spec().clone(), remove_at: user.remove_at })
                });
            }
        }
    }

    /// Saved values depend on this staying the same from release to release.
    fn identity_of(
        &self,
        spec: &EntrySpec,
        wanted: &Declarations,
        known: &mut Map<Arc<str>, Fingerprint>,
    ) -> Fingerprint {
        if spec.dependencies.is_empty() {
            return spec.fingerprint;
        } else if let Some(&identity) = known.get(&spec.name) {
            return identity;
        }
        // Definitions made on different daemons can form a cycle, which this ends.
        known.insert(spec.name.clone(), spec.fingerprint);
        let mut parts = vec![spec.fingerprint.to_string()];
        for name in spec.dependencies.iter().map(|used| &used.name) {
            let identity = match wanted.get(name) {
                Some(declared) => {
                    declared.as_ref().map(|declared| self.identity_of(&declared.spec, wanted, known))
                }
                None => self.entries.get(name).map(|entry| entry.identity),
            };
            parts.push(format!("{name}={}", identity.unwrap_or_default()));
        }
        parts.sort();
        let identity = Fingerprint::of(parts);
        known.insert(spec.name.clone(), identity);
        identity
    }

    fn install(&mut self, Declared { spec, remove_at }: &Declared, identity: Fingerprint) {
        match self.entries.get(&spec.name) {
            Some(old) if old.identity == identity && old.spec() == spec => {}
            Some(old) if old.identity == identity => self.replace_spec(&old.cell.clone(), spec),
            _ => self.replace(spec, identity),
        }
        if let Some(entry) = self.entries.get_mut(&spec.name) {
            entry.remove_at = *remove_at;
            entry.retries_at_once |= entry.may_have_new_refresh_token();
        }
    }

    /// Makes a new entry for a new identity. Only secrecy, a pause and the meaning of a 202 carry over from an old
    /// entry of that name.
    fn replace(&mut self, spec: &Arc<EntrySpec>, identity: Fingerprint) {
        let kind = if spec.family.is_some() { Kind::Family } else { Kind::Entry };
        let mut entry = Entry::new(Cell::new(&spec.name, kind, self.now.at), spec.clone(), identity);
        match self.entries.get(&spec.name) {
            Some(old) => {
                entry.cell.set_secret(old.cell.is_secret());
                let is_paused = old.progress.paused_until > self.now.at;
                if is_paused {
                    entry.progress.paused_until = old.progress.paused_until;
                }
                if (old.progress.has_had_final_reply && entry.inherit_final_reply(Some(old.endpoint())))
                    || is_paused
                {
                    self.actions.push(Action::Save(entry.change()));
                }
                self.remove_entry(&old.cell.clone());
            }
            None => self.hide_plain_values(&spec.name),
        }
        self.insert_entry(entry);
    }

    /// Applies settings that do not shape the value, such as the schedule. The value stays.
    fn replace_spec(&mut self, cell: &Cell, spec: &Arc<EntrySpec>) {
        for cell in self.entries.with_members(cell) {
            let Some(old) = self.entries.replace_spec(&cell, spec) else { continue };
            let Some(entry) = self.entries.get_mut(&cell.key) else { continue };
            let will_retry = entry.retry_at().is_some_and(|at| at != Moment::NEVER);
            entry.retries_at_once |= will_retry && old.request != spec.request;
            entry.retries_at_once |= old.timing.next_refresh_program != spec.timing.next_refresh_program
                && entry.has_new_next_refresh();
            let value = entry.fetched().map(|value| value.saved());
            self.publish(&cell, value);
        }
        // A longer lifetime may have given them an input that they lacked.
        self.entries.mark_users_of(&cell.key);
    }

    /// `names` must include the users of each name, since it is a use that makes an entry secret.
    fn settle_secrecy<'a>(&mut self, names: impl Iterator<Item = &'a Arc<str>>) {
        let (mut credentials, mut keys) = (Vec::new(), Vec::new());
        for name in names {
            let Some(entry) = self.entries.get(name) else { continue };
            let (cell, spec) = (entry.cell.clone(), entry.spec().clone());
            for used in &spec.dependencies {
                credentials.extend(used.as_credential.then(|| used.name.clone()));
                keys.extend(used.as_key.then(|| used.name.clone()));
            }
            let shows_a_secret = spec.looks_secret()
                || spec
                    .repeated_inputs()
                    .any(|name| self.entries.get(name).is_some_and(|input| input.cell.is_secret()));
            self.set_secret(&cell, spec.secret.unwrap_or(cell.is_secret() || shows_a_secret));
        }
        let credentials = self.with_inputs(credentials, |spec| spec.computed.is_some());
        let behind_keys = self.with_inputs(keys, |_| true);
        for name in credentials.iter().chain(&behind_keys).collect::<Set<_>>() {
            self.make_secret_by_default(name);
        }
        for name in &behind_keys {
            if let Some(entry) = self.entries.get_mut(name).filter(|entry| !entry.feeds_credential) {
                entry.feeds_credential = true;
                self.entries.mark_users_of(name);
            }
        }
    }

    /// `names`, and the inputs of those that `pass_it_on`, at any distance. `secret = false` ends a trail.
    fn with_inputs(&self, mut names: Vec<Arc<str>>, pass_it_on: fn(&EntrySpec) -> bool) -> Set<Arc<str>> {
        let mut found = Set::default();
        while let Some(name) = names.pop() {
            let entry = self.entries.get(&name).filter(|entry| entry.spec().secret != Some(false));
            if let Some(entry) =
                entry.filter(|_| found.insert(name.clone())).filter(|entry| pass_it_on(entry.spec()))
            {
                names.extend(entry.spec().dependencies.iter().map(|used| used.name.clone()));
            }
        }
        found
    }

    pub fn make_secret_by_default(&mut self, name: &str) {
        if let Some(entry) = self.entries.get(name).filter(|entry| entry.spec().secret.is_none()) {
            self.set_secret(&entry.cell.clone(), true);
        }
    }

    fn set_secret(&mut self, cell: &Cell, secret: bool) {
        if cell.is_secret() == secret {
            return;
        }
        for cell in self.entries.with_members(cell) {
            cell.set_secret(secret);
            if let Some(entry) = self.entries.get_mut(&cell.key).filter(|entry| entry.has_record()) {
                let change = entry.change();
                self.save(change);
            }
        }
        self.entries.mark_users_of(&cell.key);
        let repeats_it = |user: &&Entry| {
            let may_change = secret && !user.cell.is_secret() && user.spec().secret.is_none();
            may_change && user.spec().repeated_inputs().any(|name| **name == *cell.key)
        };
        for name in self
            .entries
            .users_of(&cell.key)
            .filter(repeats_it)
            .map(|user| user.spec().name.clone())
            .collect::<Vec<_>>()
        {
            self.make_secret_by_default(&name);
        }
    }
}
