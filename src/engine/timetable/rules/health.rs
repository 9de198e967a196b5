//! Which state a key is in, and for how long.

use crate::common::failure::{Failure, FailureKind};
use crate::engine::status::EntryState;
use crate::engine::timetable::parts::{Entry, Health, HealthGroup};
use crate::engine::timetable::state::State;
use crate::policy::{Freshness, Moment};
use crate::store::{Cell, Kind};

fn health_of(cell: &Cell, failure: Option<&Failure>, now: Moment) -> Health {
    let state = match cell.servable(now) {
        _ if failure.is_some_and(|failure| failure.kind == FailureKind::NeedsLogin) => EntryState::NeedsLogin,
        Some((_, Freshness::Fresh)) => EntryState::Fresh,
        Some(_) => EntryState::Stale,
        None if cell.stored_expiry().is_some() => EntryState::Expired,
        None => EntryState::Pending,
    };
    Health { state, is_failing: failure.is_some() }
}

impl Entry {
    /// `None` for a family, which has no value of its own.
    pub fn group_at(&self, now: Moment) -> Option<HealthGroup> {
        (self.cell.kind != Kind::Family).then(|| HealthGroup {
            health: health_of(&self.cell, self.failure(), now),
            is_secret: self.cell.is_secret(),
            is_member: self.cell.kind == Kind::Member,
        })
    }

    /// When time alone will next change its state.
    pub fn state_ends(&self, now: Moment) -> Option<Moment> {
        let value = self.cell.value()?;
        [value.life.expires_at, value.life.expires_at + value.stale_for()].into_iter().find(|&end| end > now)
    }
}

impl State {
    pub fn health(&self, cell: &Cell, now: Moment) -> Health {
        health_of(cell, self.entries.get(&cell.key).and_then(Entry::failure), now)
    }
}
