//! The fetches in progress. A key has at most one, and a refresh token is in at most one.

use super::collections::{Map, Set};
use super::host_slots::HostId;
use crate::common::secret::Fingerprint;
use crate::engine::timetable::message::{Cause, ItemCount};
use crate::policy::Moment;
use crate::store::Cell;

/// Flights are kept by key, because a flight can outlive its entry, and the entry's replacement must wait for it.
#[derive(Default)]
pub struct Flights {
    by_key: Map<Cell, Flight>,
    /// The refresh tokens that flights are spending.
    tokens: Set<Fingerprint>,
    /// The keys whose flights have started, ended or landed since [`Self::take_changed`].
    changed: Vec<Cell>,
}

/// A fetch, from the decision to make it until its task is over. Only [`Flights`] can change it.
pub struct Flight {
    pub cause: Cause,
    /// `None` while it waits for its lease.
    pub began_at: Option<Moment>,
    pub is_abandoned: bool,
    /// Its result has been applied here, and is being shared with the fleet.
    pub has_ended: bool,
    /// The host at which it takes a slot.
    pub host: Option<HostId>,
    /// The refresh token that it is spending.
    pub token: Option<Fingerprint>,
    /// How many items of its `for_each` are done, and when that count last changed.
    pub items: Option<(ItemCount, Moment)>,
}

impl Flights {
    pub fn get(&self, key: &str) -> Option<&Flight> {
        self.by_key.get(key)
    }

    pub fn contains(&self, key: &str) -> bool {
        self.by_key.contains_key(key)
    }

    /// Returns `false`, and changes nothing, if the key already has a flight.
    pub fn launch(&mut self, cell: &Cell, cause: Cause, host: Option<HostId>) -> bool {
        let std::collections::hash_map::Entry::Vacant(place) = self.by_key.entry(cell.clone()) else {
            return false;
        };
        place.insert(Flight {
            cause,
            began_at: None,
            is_abandoned: false,
            has_ended: false,
            host,
            token: None,
            items: None,
        });
        self.changed.push(cell.clone());
        true
    }

    pub fn begin(&mut self, key: &str, now: Moment) {
        if let Some(flight) = self.by_key.get_mut(key) {
            flight.began_at = Some(now);
        }
    }

    /// This needs no review, because progress can only make the deadlines of waiters later.
    pub fn count_items(&mut self, key: &str, count: ItemCount, now: Moment) {
        if let Some(flight) = self.by_key.get_mut(key) {
            flight.items = Some((count, now));
        }
    }

    /// Reserves a refresh token until the flight lands. Returns `false` if another flight has it.
    pub fn reserve_token(&mut self, key: &str, token: Fingerprint) -> bool {
        let Some(flight) = self.by_key.get_mut(key) else { return false };
        if flight.token != Some(token) {
            if !self.tokens.insert(token) {
                return false;
            }
            if let Some(earlier) = flight.token.replace(token) {
                self.tokens.remove(&earlier);
            }
        }
        true
    }

    pub fn is_sending(&self, token: Fingerprint) -> bool {
        self.tokens.contains(&token)
    }

    /// Returns whether there is a flight whose result was wanted until now.
    pub fn abandon(&mut self, key: &str) -> bool {
        self.by_key.get_mut(key).is_some_and(|flight| !std::mem::replace(&mut flight.is_abandoned, true))
    }

    pub fn end(&mut self, cell: &Cell) -> Option<&Flight> {
        let flight = self.by_key.get_mut(cell)?;
        flight.has_ended = true;
        self.changed.push(cell.clone());
        Some(flight)
    }

    pub fn land(&mut self, cell: &Cell) -> Option<Flight> {
        let flight = self.by_key.remove(cell)?;
        if let Some(token) = flight.token {
            self.tokens.remove(&token);
        }
        self.changed.push(cell.clone());
        Some(flight)
    }

    pub fn take_changed(&mut self) -> impl Iterator<Item = Cell> {
        self.changed.drain(..)
    }

    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = (&Cell, &Flight)> {
        self.by_key.iter()
    }
}
