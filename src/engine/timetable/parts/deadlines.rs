//! The one queue of deadlines, for entries and plain values alike.

use std::collections::BTreeSet;

use crate::policy::Moment;
use crate::store::Cell;

/// A key has at most one deadline. An entry remembers its own, and so does the cell of a plain value.
#[derive(Default)]
pub struct Deadlines(BTreeSet<(Moment, Cell)>);

impl Deadlines {
    pub fn set_for_plain_value(&mut self, cell: &Cell, at: Moment) {
        self.shift(cell, cell.due(), at);
        cell.set_due(at, false);
    }

    /// [`Moment::NEVER`] stands for no deadline.
    pub(super) fn shift(&mut self, cell: &Cell, from: Moment, to: Moment) {
        if from == to {
            return;
        }
        if from != Moment::NEVER {
            self.0.remove(&(from, cell.clone()));
        }
        if to != Moment::NEVER {
            self.0.insert((to, cell.clone()));
        }
    }

    pub fn first(&self) -> Moment {
        self.0.first().map_or(Moment::NEVER, |(at, _)| *at)
    }

    /// The first key whose deadline has come. It stays first until it is given another deadline.
    pub fn first_due(&self, now: Moment) -> Option<Cell> {
        self.0.first().filter(|(at, _)| *at <= now).map(|(_, cell)| cell.clone())
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Moment, Cell)> {
        self.0.iter()
    }
}
