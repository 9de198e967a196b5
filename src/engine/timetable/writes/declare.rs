//! Entries that the admin declares at run time.
//!
//! An entry that another uses can neither go nor become a family.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Map, Value};

use super::batch::Batch;
use crate::config::{ConfigError, EntrySpec, check_dependencies, read_run_time_entries};
use crate::engine::error::EngineError;
use crate::engine::timetable::topology::read_definition;
use crate::engine::write::{Condition, Done};
use crate::policy::Moment;
use crate::store::{Change, Definition, Kind, Record, RecordId, Scope};

impl Batch<'_> {
    pub fn declare(
        &mut self,
        given: &Map<String, Value>,
        merge: bool,
        condition: &Condition,
    ) -> Result<Done, EngineError> {
        let mut entries = given.clone();
        for (name, json) in &mut entries {
            self.refuse_file_entry(name)?;
            let known = self.state.definitions.get(name.as_str());
            if merge {
                let known = known.ok_or_else(|| EngineError::unknown(name))?;
                let patch = std::mem::replace(json, serde_json::from_str(&known.json).unwrap_or_default());
                json_patch::merge(json, &patch);
            }
            condition.check_entry(known.is_some())?;
        }
        let read = read_run_time_entries(
            entries.iter().map(|(name, json)| (name.as_str(), json)),
            &self.state.defaults,
        );
        let specs: Vec<_> =
            read.map_err(EngineError::BadEntry)?.into_iter().map(|entry| entry.spec).collect();
        self.check_inputs(&specs)?;
        for spec in &specs {
            self.refuse_stored_name(&spec.name)?;
            if spec.family.is_some() {
                // A user that is declared again has just been checked in its new form.
                self.refuse_if_used(&spec.name, |user| entries.contains_key(user))?;
            }
        }
        let new: Vec<_> = entries.keys().filter(|name| self.state.memory.get(name).is_none()).collect();
        self.make_room(new.len() as i64, new.iter().map(|name| name.len() as i64).sum(), |_| false)?;

        self.restate_inputs(&specs, &entries);
        for (name, json) in &entries {
            // A merge that says nothing of `remove_after` does not put the removal off.
            let keeps_removal =
                merge && given.get(name).is_some_and(|patch| patch.get("remove_after").is_none());
            let after_last =
                self.state.definitions.get(name.as_str()).map(|known| known.declared_at.just_after());
            let declared_at =
                after_last.filter(|_| keeps_removal).unwrap_or_else(|| self.definition_stamp(name));
            self.put_definition(name, Definition { json: json.to_string().into(), declared_at });
        }
        Ok(Done { count: entries.len(), created: !new.is_empty(), value: None })
    }

    pub fn undeclare(&mut self, name: &str, condition: &Condition) -> Result<(), EngineError> {
        self.refuse_file_entry(name)?;
        if !self.state.definitions.contains_key(name) {
            return Err(EngineError::NotFound(format!("no entry named `{name}` was declared at run time")));
        }
        condition.check_entry(true)?;
        self.refuse_if_used(name, |_| false)?;
        self.remove_definition(name);
        Ok(())
    }

    /// The entry may have been declared again, or gained a user, since its deadline came.
    pub fn remove_if_over(&mut self, name: &str) {
        let declared = self
            .state
            .definitions
            .get(name)
            .and_then(|known| read_definition(name, known, &self.state.defaults).ok()?);
        if declared.is_some_and(|declared| declared.remove_at <= self.now)
            && self.refuse_if_used(name, |_| false).is_ok()
        {
            self.remove_definition(name);
        }
    }

    fn refuse_file_entry(&self, name: &str) -> Result<(), EngineError> {
        match self.state.entries.get(name) {
            Some(entry) if !entry.is_run_time() => Err(EngineError::Conflict(format!(
                "`{name}` is declared in the config file; change it there"
            ))),
            _ => Ok(()),
        }
    }

    fn refuse_if_used(&self, name: &str, is_excused: impl Fn(&str) -> bool) -> Result<(), EngineError> {
        let users = self.state.entries.users_of(name).map(|user| &user.cell.key);
        match users.filter(|user| !is_excused(user)).min() {
            Some(user) => Err(EngineError::Conflict(format!(
                "`{user}` uses `api.{name}`; remove or change that entry first"
            ))),
            None => Ok(()),
        }
    }

    fn refuse_stored_name(&self, name: &str) -> Result<(), EngineError> {
        match self.state.plain_cells_under(name).iter().find(|cell| self.live(&cell.key).is_some()) {
            Some(cell) => Err(EngineError::Conflict(format!(
                "the stored value `{}` has that name; delete it, or use another",
                cell.key
            ))),
            None => Ok(()),
        }
    }

    fn check_inputs(&self, specs: &[Arc<EntrySpec>]) -> Result<(), EngineError> {
        let mut reached: HashMap<_, _> = specs.iter().map(|spec| (&*spec.name, &**spec)).collect();
        let mut left: Vec<_> = specs.iter().flat_map(|spec| &spec.dependencies).collect();
        while let Some(used) = left.pop() {
            if !reached.contains_key(&*used.name)
                && let Some(input) =
                    self.state.entries.get(&used.name).filter(|input| input.cell.kind != Kind::Member)
            {
                reached.insert(&used.name, input.spec());
                left.extend(&input.spec().dependencies);
            }
        }
        if check_dependencies(specs, &reached).is_empty() {
            return Ok(());
        }
        // Only the message of a mistake needs all the entries, to suggest a similar name.
        let declared = self
            .state
            .entries
            .iter()
            .filter(|entry| entry.cell.kind != Kind::Member)
            .map(|entry| entry.spec());
        let all: HashMap<_, _> = declared.chain(specs).map(|spec| (&*spec.name, &**spec)).collect();
        let diagnostics: Vec<_> =
            check_dependencies(specs, &all).into_iter().map(|(_, mistake)| mistake).collect();
        if diagnostics.is_empty() { Ok(()) } else { Err(EngineError::BadEntry(ConfigError { diagnostics })) }
    }

    /// Writes the definitions that new entries use again, unchanged. In a fleet, the commit then conflicts with one
    /// that removes them on another daemon.
    fn restate_inputs(&mut self, specs: &[Arc<EntrySpec>], declared: &Map<String, Value>) {
        let used = specs.iter().flat_map(|spec| &spec.dependencies).map(|used| &*used.name);
        for name in
            used.filter(|name| !declared.contains_key(*name)).collect::<std::collections::BTreeSet<_>>()
        {
            if let Some(definition) = self.state.definitions.get(name).filter(|_| self.state.fleet.is_some())
            {
                self.put_definition(name, definition.clone());
            }
        }
    }

    fn put_definition(&mut self, name: &str, definition: Definition) {
        self.plan
            .changes
            .push(Change::put(RecordId::Definition(name.into()), Record::Definition(definition)));
    }

    /// In a fleet a change must come after the last one, whatever the clocks say.
    fn definition_stamp(&self, name: &str) -> Moment {
        let last = self.state.definitions.get(name).filter(|_| self.state.fleet.is_some());
        let after_last = last.map(|known| known.declared_at.just_after()).unwrap_or_default();
        self.now.max(after_last).max(self.state.tombstones.undeclared_before(name))
    }

    /// The values go in the same commit, so that the same entry declared later starts with none.
    fn remove_definition(&mut self, name: &str) {
        let entries = &self.state.entries;
        let cells = entries.get(name).map(|entry| entries.with_members(&entry.cell)).unwrap_or_default();
        let values = cells.iter().filter_map(|cell| entries.get(&cell.key)).map(|entry| entry.record_id());
        self.plan.changes.extend(values.chain([RecordId::Definition(name.into())]).map(Change::delete));

        let at =
            cells.iter().map(|cell| self.stamp(&cell.key)).fold(self.definition_stamp(name), Moment::max);
        self.leave_tombstone(Scope::Definition, name, at, Moment::NEVER);
        if cells.iter().any(|cell| cell.kind == Kind::Family) {
            self.leave_tombstone(Scope::Prefix, &format!("{name}/"), at, Moment::NEVER);
        } else {
            self.leave_tombstone(Scope::Key, name, at, Moment::NEVER);
        }
    }
}
