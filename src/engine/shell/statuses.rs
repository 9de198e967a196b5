//! How the keys and the daemon are doing. Long walks take the timetable's lock a little at a time.

use super::engine::Engine;
use crate::engine::error::EngineError;
use crate::engine::status::{EntryState, Filter, StateCounts, Status};
use crate::engine::timetable::{Health, Input, Timetable};
use crate::store::{Cell, Kind, Stored};

const MOST_UNDER_ONE_LOCK: usize = 512;

impl Engine {
    pub fn status(&self, key: &str) -> Result<Status, EngineError> {
        let cell = self.memory.get(key).filter(|cell| self.is_listed(cell));
        cell.map(|cell| self.describe(&cell)).ok_or_else(|| EngineError::unknown(key))
    }

    /// Of a plain value that was just written, which may have expired or been taken since.
    pub fn status_after_write(&self, key: &str, written: Option<Stored>) -> Status {
        self.status(key).unwrap_or_else(|_| self.describe(&Cell::detached(key, written)))
    }

    fn describe(&self, cell: &Cell) -> Status {
        let mut status = self.context.driver.ask(|timetable| timetable.describe(cell, self.clock.reading()));
        status.notes.splice(..0, self.storage_trouble());
        status
    }

    /// The statuses that pass `filter`, in key order.
    pub fn statuses<'a>(&'a self, filter: &'a Filter) -> impl Iterator<Item = Status> + 'a {
        let search = filter.search.as_ref().map(|text| text.to_lowercase());
        let is_found =
            move |cell: &Cell| search.as_ref().is_none_or(|text| cell.key.to_lowercase().contains(text));
        let passes = |cell: &Cell| {
            let health = self.context.driver.ask(|timetable| timetable.health(cell, self.clock.now()));
            let is_in_state =
                filter.state.is_none_or(|wanted| cell.kind != Kind::Family && wanted == health.state);
            is_in_state && (health.is_failing || !filter.failing) && self.is_listed(cell)
        };
        let cells = self.memory.scan(&filter.prefix, filter.after.as_deref());
        cells.filter(is_found).filter(passes).map(|cell| self.describe(&cell))
    }

    fn visit_entries(&self, mut visit: impl FnMut(&Cell, Health)) {
        let driver = &self.context.driver;
        for cells in driver.ask(Timetable::cells).chunks(MOST_UNDER_ONE_LOCK) {
            let (with_values, now) =
                (cells.iter().filter(|cell| cell.kind != Kind::Family), self.clock.now());
            driver.ask(|timetable| with_values.for_each(|cell| visit(cell, timetable.health(cell, now))));
        }
    }

    pub fn state_counts(&self) -> StateCounts {
        let mut counts = StateCounts::default();
        self.visit_entries(|_, health| counts.add(health.state, health.is_failing));
        counts
    }

    /// At most `limit` declared entries: secret and unhealthy ones first.
    pub fn notable_statuses(&self, limit: usize) -> Vec<Status> {
        let mut ranked = Vec::new();
        self.visit_entries(|cell, health| {
            let is_healthy = health.state == EntryState::Fresh && !health.is_failing;
            ranked.extend((cell.kind == Kind::Entry).then(|| (!cell.is_secret(), is_healthy, cell.clone())));
        });
        if ranked.len() > limit {
            ranked.select_nth_unstable(limit);
            ranked.truncate(limit);
        }
        ranked.sort_unstable();
        ranked.iter().filter_map(|(.., cell)| self.status(&cell.key).ok()).collect()
    }

    /// Whether each entry's first attempt has ended.
    pub fn is_ready(&self) -> bool {
        self.context.driver.ask(Timetable::is_ready)
    }

    /// Where the file is at odds with what was stored or declared at run time.
    pub fn clashes(&self) -> Vec<String> {
        self.context.driver.ask(Timetable::clashes)
    }

    /// The keys held, and the bytes of them and their values.
    pub fn size(&self) -> (usize, u64) {
        (self.memory.len(), self.memory.bytes())
    }

    pub fn reset_counters(&self) {
        self.stats.reset();
        self.memory.scan("", None).for_each(|cell| cell.reset_counts());
        self.context.driver.send(Input::CountersReset);
    }

    pub fn storage_trouble(&self) -> Option<String> {
        self.context.driver.storage.trouble()
    }

    /// In a fleet: this daemon's id, and why its link is down if it is.
    pub fn link(&self) -> Option<(&str, Option<String>)> {
        self.context.link.as_ref().map(|link| (&*self.context.daemon_id, link.health().complaint()))
    }
}
