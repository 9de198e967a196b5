//! How the keys and the daemon are doing. Long walks take the timetable's lock a little at a time.

use super::engine::Engine;
use crate::engine::error::EngineError;
use crate::engine::status::{EntryState, Filter, StateCounts, Status};
use crate::engine::timetable::{Health, HealthGroup, Input, Timetable};
use crate::store::{Cell, Kind, Stored, in_pages};

fn is_asked_for(filter: &Filter, health: Health) -> bool {
    filter.state.is_none_or(|wanted| wanted == health.state) && (health.is_failing || !filter.failing)
}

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
            let may_have_state = filter.state.is_none() || cell.kind != Kind::Family;
            may_have_state && is_asked_for(filter, health) && self.is_listed(cell)
        };
        self.candidates(filter).filter(is_found).filter(passes).map(|cell| self.describe(&cell))
    }

    /// The keys under the filter's prefix that may pass it. The health index has no plain values, which are always fresh.
    fn candidates<'a>(&'a self, filter: &'a Filter) -> Box<dyn Iterator<Item = Cell> + 'a> {
        let (prefix, after) = (&filter.prefix, filter.after.as_deref());
        if is_asked_for(filter, Health { state: EntryState::Fresh, is_failing: false }) {
            return Box::new(self.memory.scan(prefix, after));
        }
        let is_wanted = |group: HealthGroup| is_asked_for(filter, group.health);
        Box::new(in_pages(prefix, after, move |most, from| {
            self.context.driver.ask(|timetable| timetable.health_index().first(most, from, is_wanted))
        }))
    }

    pub fn state_counts(&self) -> StateCounts {
        self.context.driver.ask(|timetable| timetable.health_index().counts())
    }

    /// At most `limit` declared entries: secret and unhealthy ones first.
    pub fn notable_statuses(&self, limit: usize) -> Vec<Status> {
        let cells = self.context.driver.ask(|timetable| timetable.health_index().most_notable(limit));
        cells.iter().filter_map(|cell| self.status(&cell.key).ok()).collect()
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
        (self.memory.len(), self.memory.bytes_with_cached_replies())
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
