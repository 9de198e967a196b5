//! The one queue of deadlines, for entries and plain values alike.

use std::collections::BTreeSet;

use crate::policy::Moment;
use crate::store::Cell;

/// A key has one place at most, and whoever owns the key remembers which.
#[derive(Default)]
pub struct Deadlines(BTreeSet<(Moment, Cell)>);

impl Deadlines {
    /// [`Moment::NEVER`] stands for no place.
    pub fn shift(&mut self, cell: &Cell, from: Moment, to: Moment) {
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

    pub fn pop_due(&mut self, now: Moment) -> Option<Cell> {
        (self.first() <= now).then(|| self.0.pop_first())?.map(|(_, cell)| cell)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Moment, Cell)> {
        self.0.iter()
    }
}
