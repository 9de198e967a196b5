//! The entries by key, with the indexes that must follow them: users, members and cron schedules.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::collections::{Map, Set};
use super::entry::Entry;
use super::eviction::EvictionCandidates;
use crate::config::EntrySpec;
use crate::engine::key::entry_name;
use crate::engine::timetable::message::CronSchedule;
use crate::policy::{Mode, Timing};
use crate::store::{Cell, Kind};

const WEEK: Duration = Duration::from_hours(7 * 24);

#[derive(Default)]
pub struct Entries {
    by_key: Map<Cell, Box<Entry>>,
    /// For each name, declared or not, the entries whose templates use it. A family stands for its members.
    users: Map<Arc<str>, Set<Cell>>,
    members: Map<Arc<str>, Members>,
    crons: Map<CronSchedule, Set<Cell>>,
    crons_changed: bool,
    /// What the schedules add up to.
    polls_a_week: u64,
}

#[derive(Default)]
struct Members {
    cells: Set<Cell>,
    evictable: EvictionCandidates,
}

fn cron_schedule(spec: &EntrySpec) -> Option<CronSchedule> {
    spec.timing.cron.as_ref().map(|cron| (cron.daily(), cron.zone.clone()))
}

fn polls_a_week(cell: &Cell, timing: &Timing) -> u64 {
    let is_polled = timing.mode == Mode::Background && cell.kind != Kind::Family;
    let gap = timing.every.or(timing.ttl).filter(|_| is_polled);
    gap.map_or(0, |gap| (WEEK.as_millis() / gap.as_millis().max(1)) as u64)
}

/// Whether that has emptied the group, which is then dropped.
fn leave<Name: Hash + Eq>(groups: &mut Map<Name, Set<Cell>>, name: &Name, cell: &Cell) -> bool {
    let is_emptied = groups.get_mut(name).is_some_and(|group| group.remove(cell) && group.is_empty());
    if is_emptied {
        groups.remove(name);
    }
    is_emptied
}

impl Entries {
    pub fn get(&self, key: &str) -> Option<&Entry> {
        self.by_key.get(key).map(|entry| &**entry)
    }

    /// Change its `spec` only through [`Self::replace_spec`].
    pub fn get_mut(&mut self, key: &str) -> Option<&mut Entry> {
        self.by_key.get_mut(key).map(|entry| &mut **entry)
    }

    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.by_key.values().map(|entry| &**entry)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.by_key.values_mut().map(|entry| &mut **entry)
    }

    pub fn cells(&self) -> impl Iterator<Item = &Cell> {
        self.by_key.keys()
    }

    pub fn cells_where(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Cell> {
        self.iter().filter(|entry| is_wanted(entry)).map(|entry| entry.cell.clone()).collect()
    }

    /// The entry whose name `key` is, or is below.
    pub fn owner_of(&self, key: &str) -> Option<&Entry> {
        self.get(entry_name(key))
    }

    /// The declared entries that use `name`.
    pub fn users_of(&self, name: &str) -> impl Iterator<Item = &Entry> {
        self.users.get(name).into_iter().flatten().filter_map(|user| self.get(&user.key))
    }

    /// The same for every daemon, for messages.
    pub fn first_user_of(&self, name: &str) -> Option<&Cell> {
        self.users.get(name)?.iter().min()
    }

    pub fn used_names(&self) -> impl Iterator<Item = &str> {
        self.users.keys().map(|name| &**name)
    }

    pub fn with_members(&self, cell: &Cell) -> Vec<Cell> {
        let members = self.members.get(&*cell.key).into_iter().flat_map(|members| &members.cells);
        members.chain([cell]).cloned().collect()
    }

    /// The least recently read member that is not pinned, if the family has more than `max`.
    pub fn surplus_member(
        &mut self,
        family: &str,
        max: usize,
        is_pinned: impl Fn(&Cell) -> bool,
    ) -> Option<Cell> {
        let Members { cells, evictable } =
            self.members.get_mut(family).filter(|members| members.cells.len() > max)?;
        let is_evictable =
            |cell: &Cell| cells.get(cell).is_some_and(|held| held.is(cell)) && !is_pinned(cell);
        evictable.pop(|| cells.iter().cloned(), is_evictable)
    }

    /// How many polls the schedules ask for, on average.
    pub fn polls_a_second(&self) -> u64 {
        self.polls_a_week / WEEK.as_secs()
    }

    pub fn cron_schedules(&self) -> impl Iterator<Item = &CronSchedule> {
        self.crons.keys()
    }

    pub fn on_cron(&self, schedule: &CronSchedule) -> Vec<Cell> {
        self.crons.get(schedule).into_iter().flatten().cloned().collect()
    }

    /// Whether a schedule has come or gone since the last call.
    pub fn take_crons_changed(&mut self) -> bool {
        std::mem::take(&mut self.crons_changed)
    }

    pub fn reserve(&mut self, total: usize) {
        self.by_key.reserve(total.saturating_sub(self.len()));
    }

    /// The key must be new.
    pub fn insert(&mut self, entry: Entry) {
        self.index(&entry.cell, &entry.spec);
        if entry.cell.kind == Kind::Member {
            self.members.entry(entry.spec.name.clone()).or_default().cells.insert(entry.cell.clone());
        }
        self.by_key.insert(entry.cell.clone(), entry.into());
    }

    pub fn remove(&mut self, key: &str) -> Option<Box<Entry>> {
        let entry = self.by_key.remove(key)?;
        self.unindex(&entry.cell, &entry.spec);
        let members = self.members.get_mut(&entry.spec.name);
        if members.is_some_and(|members| members.cells.remove(key) && members.cells.is_empty()) {
            self.members.remove(&entry.spec.name);
        }
        Some(entry)
    }

    /// Gives the spec that the entry had.
    pub fn replace_spec(&mut self, cell: &Cell, spec: &Arc<EntrySpec>) -> Option<Arc<EntrySpec>> {
        let old = std::mem::replace(&mut self.get_mut(&cell.key)?.spec, spec.clone());
        self.unindex(cell, &old);
        self.index(cell, spec);
        Some(old)
    }

    fn index(&mut self, cell: &Cell, spec: &EntrySpec) {
        self.polls_a_week += polls_a_week(cell, &spec.timing);
        if let Some(schedule) = cron_schedule(spec) {
            self.crons_changed |= !self.crons.contains_key(&schedule);
            self.crons.entry(schedule).or_default().insert(cell.clone());
        }
        for used in spec.dependencies.iter().filter(|_| cell.kind != Kind::Member) {
            self.users.entry(used.name.clone()).or_default().insert(cell.clone());
        }
    }

    fn unindex(&mut self, cell: &Cell, spec: &EntrySpec) {
        self.polls_a_week -= polls_a_week(cell, &spec.timing);
        if let Some(schedule) = cron_schedule(spec) {
            self.crons_changed |= leave(&mut self.crons, &schedule, cell);
        }
        for used in &spec.dependencies {
            leave(&mut self.users, &used.name, cell);
        }
    }
}
