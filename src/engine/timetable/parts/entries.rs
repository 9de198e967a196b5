//! The entries by key, with the indexes that must follow them: users, members, cron schedules and health.
//!
//! Adding an entry, removing it or borrowing it mutably marks it for review. So no rule has to remember to do that.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::collections::{Map, Set};
use super::deadlines::Deadlines;
use super::entry::Entry;
use super::eviction::EvictionCandidates;
use super::health_index::{HealthGroup, HealthIndex};
use crate::config::EntrySpec;
use crate::engine::key::entry_name;
use crate::engine::timetable::message::CronSchedule;
use crate::policy::{Mode, Moment, Timing};
use crate::store::{Cell, Kind};

const WEEK: Duration = Duration::from_hours(7 * 24);

#[derive(Default)]
pub struct Entries {
    by_key: Map<Cell, Box<Entry>>,
    /// For each name, declared or not, the entries whose templates use it. A family stands for its members.
    users: Map<Arc<str>, Set<Cell>>,
    members: Map<Arc<str>, Members>,
    families: Set<Cell>,
    crons: Map<CronSchedule, Set<Cell>>,
    crons_changed: bool,
    /// The number of polls that all the schedules together ask for.
    polls_a_week: u64,
    health: HealthIndex,
    /// The number of entries that delay readiness.
    unready: usize,
    /// The keys to review. A key whose entry was removed is here too, since callers may be waiting for it.
    marked: Vec<Cell>,
}

/// What a review has worked out for an entry.
pub struct Reviewed {
    pub deadline: Moment,
    pub group: Option<HealthGroup>,
    pub delays_readiness: bool,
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

fn mark(entry: &mut Entry, marked: &mut Vec<Cell>) {
    if !std::mem::replace(&mut entry.is_marked, true) {
        marked.push(entry.cell.clone());
    }
}

/// Takes `cell` out of a group. Returns whether that has emptied the group, which is then dropped.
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

    /// Marks the entry for review.
    pub fn get_mut(&mut self, key: &str) -> Option<&mut Entry> {
        let entry = self.by_key.get_mut(key)?;
        mark(entry, &mut self.marked);
        Some(entry)
    }

    /// Marks an entry that is unchanged itself, because something that its review looks at has changed.
    pub fn mark(&mut self, key: &str) {
        self.get_mut(key);
    }

    /// Brings the entry's deadline forward to `at`, unless it is earlier already.
    pub fn review_by(&mut self, key: &str, at: Moment, deadlines: &mut Deadlines) {
        if let Some(entry) = self.by_key.get_mut(key).filter(|entry| at < entry.deadline) {
            deadlines.shift(&entry.cell, std::mem::replace(&mut entry.deadline, at), at);
        }
    }

    pub fn mark_where(&mut self, is_affected: impl Fn(&Entry) -> bool) {
        for entry in self.by_key.values_mut().filter(|entry| is_affected(entry)) {
            mark(entry, &mut self.marked);
        }
    }

    pub fn mark_users_of(&mut self, name: &str) {
        for user in self.users_and_members(name) {
            self.mark(&user.key);
        }
    }

    /// The entry stays marked until [`Self::end_review`], so that its own review cannot queue it again.
    pub fn next_to_review(&mut self) -> Option<Cell> {
        while let Some(cell) = self.marked.pop() {
            // A key whose entry was replaced is in the queue twice.
            if self.get(&cell.key).is_none_or(|entry| entry.is_marked) {
                return Some(cell);
            }
        }
        self.marked.shrink_to(1024);
        None
    }

    pub fn end_review(&mut self, key: &str, reviewed: Reviewed, deadlines: &mut Deadlines) {
        let Some(entry) = self.by_key.get_mut(key) else { return };
        let Reviewed { deadline, group, delays_readiness } = reviewed;
        deadlines.shift(&entry.cell, std::mem::replace(&mut entry.deadline, deadline), deadline);
        self.health.shift(&entry.cell, std::mem::replace(&mut entry.group, group), group);
        if !delays_readiness {
            self.unready -= usize::from(std::mem::take(&mut entry.delays_readiness));
        }
        entry.is_marked = false;
    }

    /// Takes the entry out of the deadline queue until its review. Returns `false` if the key has no entry.
    pub fn clear_deadline(&mut self, key: &str, deadlines: &mut Deadlines) -> bool {
        let Some(entry) = self.get_mut(key) else { return false };
        deadlines.shift(&entry.cell, std::mem::replace(&mut entry.deadline, Moment::NEVER), Moment::NEVER);
        true
    }

    /// This saves a review for each poll: nothing reads `last_start` until the flight lands, which marks the entry.
    pub fn note_fetch_start(&mut self, key: &str, now: Moment) {
        if let Some(entry) = self.by_key.get_mut(key) {
            entry.last_start = now;
        }
    }

    /// The entry's first attempt has ended, so it no longer delays readiness.
    pub fn note_attempt(&mut self, key: &str) {
        let was_unready = self.get_mut(key).is_some_and(|entry| std::mem::take(&mut entry.delays_readiness));
        self.unready -= usize::from(was_unready);
    }

    pub fn reset_fetch_counts(&mut self) {
        for entry in self.by_key.values_mut() {
            entry.fetches = 0;
        }
    }

    pub fn unready(&self) -> usize {
        self.unready
    }

    pub fn health(&self) -> &HealthIndex {
        &self.health
    }

    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.by_key.values().map(|entry| &**entry)
    }

    pub fn cells_where(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Cell> {
        self.iter().filter(|entry| is_wanted(entry)).map(|entry| entry.cell.clone()).collect()
    }

    /// The entry whose name `key` is, or is below.
    pub fn owner_of(&self, key: &str) -> Option<&Entry> {
        self.get(entry_name(key))
    }

    /// The entries that use `name`, directly or through others. Each comes once.
    pub fn all_users_of(&self, name: &str) -> impl Iterator<Item = &Entry> {
        let (mut left, mut seen) = (Vec::from_iter(self.users_of(name)), Set::default());
        std::iter::from_fn(move || {
            let user = std::iter::from_fn(|| left.pop()).find(|user| seen.insert(&user.cell))?;
            left.extend(self.users_of(&user.cell.key));
            Some(user)
        })
    }

    /// The declared entries that use `name`.
    pub fn users_of(&self, name: &str) -> impl Iterator<Item = &Entry> {
        self.users.get(name).into_iter().flatten().filter_map(|user| self.get(&user.key))
    }

    /// The entries that use `name`, and the members of those that are families.
    pub fn users_and_members(&self, name: &str) -> Vec<Cell> {
        self.users.get(name).into_iter().flatten().flat_map(|user| self.with_members(user)).collect()
    }

    /// The user whose name sorts first, so that every daemon names the same user in a message.
    pub fn first_user_of(&self, name: &str) -> Option<&Cell> {
        self.users.get(name)?.iter().min()
    }

    pub fn used_names(&self) -> impl Iterator<Item = &str> {
        self.users.keys().map(|name| &**name)
    }

    pub fn families(&self) -> impl Iterator<Item = &Entry> {
        self.families.iter().filter_map(|cell| self.get(&cell.key))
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
    pub fn insert(&mut self, mut entry: Entry) {
        mark(&mut entry, &mut self.marked);
        self.unready += usize::from(entry.delays_readiness);
        self.index(&entry.cell, &entry.spec);
        if entry.cell.kind == Kind::Member {
            self.members.entry(entry.spec.name.clone()).or_default().cells.insert(entry.cell.clone());
        }
        if entry.cell.kind == Kind::Family {
            self.families.insert(entry.cell.clone());
        }
        self.by_key.insert(entry.cell.clone(), entry.into());
    }

    pub fn remove(&mut self, key: &str, deadlines: &mut Deadlines) -> Option<Box<Entry>> {
        let entry = self.by_key.remove(key)?;
        self.unindex(&entry.cell, &entry.spec);
        self.families.remove(key);
        let members = self.members.get_mut(&entry.spec.name);
        if members.is_some_and(|members| members.cells.remove(key) && members.cells.is_empty()) {
            self.members.remove(&entry.spec.name);
        }
        deadlines.shift(&entry.cell, entry.deadline, Moment::NEVER);
        self.health.shift(&entry.cell, entry.group, None);
        self.unready -= usize::from(entry.delays_readiness);
        self.marked.push(entry.cell.clone());
        // The `remove_after` of an entry that it used may have been waiting for this.
        for used in &entry.spec.dependencies {
            self.mark(&used.name);
        }
        Some(entry)
    }

    /// Returns the spec that the entry had.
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
