//! What a reader asks for, and what it gets.

use std::time::Duration;

use crate::policy::{Freshness, Moment};
use crate::store::{Cell, Stored};

pub struct Served {
    pub value: Stored,
    pub freshness: Freshness,
    pub now: Moment,
}

/// What a reader asks of a value beyond its being there.
#[derive(Clone, Copy, Default)]
pub struct Wants {
    pub max_age: Option<Duration>,
    pub min_ttl: Option<Duration>,
}

impl Served {
    /// What `cell` has to serve at `now`.
    pub fn from(cell: &Cell, now: Moment) -> Option<Self> {
        cell.servable(now).map(|(value, freshness)| Self { value, freshness, now })
    }
}

impl Wants {
    pub fn are_any(self) -> bool {
        self.max_age.is_some() || self.min_ttl.is_some()
    }

    pub fn are_met_by(self, Served { value, now, .. }: &Served, asked_at: Moment) -> bool {
        let is_young = self.max_age.is_none_or(|age| value.life.fetched_at + age >= asked_at);
        let lasts = self.min_ttl.is_none_or(|left| *now + left <= value.life.expires_at);
        is_young && lasts && !(value.is_initial && self.are_any())
    }
}
