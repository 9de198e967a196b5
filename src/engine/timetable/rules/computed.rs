//! What a computed value takes from its inputs. It is worked out at each review, and never saved.

use std::time::Duration;

use super::due::follows;
use crate::config::EntrySpec;
use crate::engine::timetable::parts::{Entry, Set};
use crate::engine::timetable::state::State;
use crate::policy::{Life, Mode, Moment};
use crate::store::{Cell, Key, Stored};

/// All that decides whether a value is fresh, stale or expired.
#[derive(PartialEq)]
pub struct Validity {
    pub life: Life,
    pub stale_for: Duration,
    pub doubtful: bool,
}

impl Validity {
    fn of(value: &Stored) -> Self {
        Self { life: value.life, stale_for: value.stale_for(), doubtful: value.doubtful }
    }

    /// The result is as old as the older of the two, and is stale or expired as soon as either is.
    fn and(self, other: Self) -> Self {
        let expires_at = self.life.expires_at.min(other.life.expires_at);
        let served_until =
            (self.life.expires_at + self.stale_for).min(other.life.expires_at + other.stale_for);
        Self {
            life: Life { fetched_at: self.life.fetched_at.min(other.life.fetched_at), expires_at },
            stale_for: expires_at.finite().map_or(Duration::ZERO, |at| served_until.since(at)),
            doubtful: self.doubtful || other.doubtful,
        }
    }
}

impl State {
    /// The validity of a computed value that has so far had the life `held`.
    pub fn validity(&self, entry: &Entry, held: Life) -> Validity {
        let (timing, progress) = (&entry.spec().timing, &entry.progress);
        let own_life = Life::new(progress.succeeded_at.unwrap_or(held.fetched_at), timing.ttl);
        let mut validity =
            Validity { life: own_life, stale_for: timing.stale_for, doubtful: progress.failures > 0 };
        let mut is_current = progress.failures == 0;
        for used in &progress.used {
            let Some(value) = self.entries.get(&used.name).and_then(|input| input.cell.value()) else {
                // The input was invalidated, and what was made from it goes too. During a restore it may yet come.
                let end = if self.startup.is_restored() { self.now.at } else { Moment::NEVER };
                let life = Life { expires_at: held.expires_at.min(end), ..held };
                return Validity { life, stale_for: Duration::ZERO, doubtful: true };
            };
            is_current &= used.value == Some(value.hash());
            validity = validity.and(Validity::of(&value));
        }
        // A value that was computed from an older input must not get the lifetime of the newer input.
        if is_current { validity } else { Validity { life: held, ..validity } }
    }

    /// A computed entry's value, if it is shown with another validity than its inputs give it.
    pub fn with_outdated_validity(&self, entry: &Entry) -> Option<Stored> {
        entry.spec().computed.as_ref()?;
        entry.fetched().filter(|value| Validity::of(value) != self.validity(entry, value.life))
    }

    /// Whether `input`, as it is now, makes a computed value older, or sooner stale or expired, than it is served as.
    pub fn loses_validity_by(&self, entry: &Entry, input: &Cell) -> bool {
        let Some(served) = entry.fetched().filter(|_| entry.spec().computed.is_some()) else { return false };
        match input.value() {
            Some(input) => Validity::of(&served).and(Validity::of(&input)) != Validity::of(&served),
            None => entry.cell.servable(self.now.at).is_some(),
        }
    }

    /// The entries that a read of `entry` reads too: those that it is computed from, at any distance.
    pub fn sources_of(&self, entry: &Entry) -> Vec<&Entry> {
        if entry.spec().computed.is_none() {
            return Vec::new();
        }
        self.reachable_inputs(entry.spec(), |user, _| user.computed.is_some()).0
    }

    /// When a read of `entry` would first find one of its `on_read` sources due.
    pub fn sources_due(&self, entry: &Entry) -> Moment {
        let lazy = self.sources_of(entry).into_iter().filter(|source| self.waits_for_read(source));
        lazy.map(|source| self.due(source, self.now).at).min().unwrap_or(Moment::NEVER)
    }

    /// Returns the values of a computed entry's inputs, or else the name of an entry to wait for first.
    ///
    /// If two paths of uses lead to the same entry, the inputs agree only after a change of that entry has passed
    /// along both. An entry with a request may fail for a long time, so it is waited for only if `may_wait_for` it.
    pub fn inputs_of(
        &self,
        spec: &EntrySpec,
        may_wait_for: impl Fn(&str) -> bool,
    ) -> Result<Vec<Stored>, Key> {
        let (below, paths_meet) = self.reachable_inputs(spec, follows);
        let lags = |entry: &&Entry| {
            let is_waited_for = entry.spec().computed.is_some() || may_wait_for(&entry.cell.key);
            is_waited_for
                && entry.spec().timing.mode != Mode::Manual
                && self.has_newer_inputs(entry, self.now.at)
        };
        if let Some(lagging) = below.into_iter().filter(|_| paths_meet).rfind(lags) {
            return Err(lagging.cell.key.clone());
        }
        let value =
            |name: &str| self.entries.get(name).and_then(|input| input.cell.value()).ok_or(name.into());
        spec.dependencies.iter().map(|used| value(&used.name)).collect()
    }

    /// The entries that `top` reaches by uses that pass `counts`, and whether it reaches any of them twice.
    pub fn reachable_inputs<'a>(
        &'a self,
        top: &EntrySpec,
        counts: impl Fn(&EntrySpec, &Entry) -> bool,
    ) -> (Vec<&'a Entry>, bool) {
        let (mut found, mut seen, mut paths_meet) = (Vec::<&Entry>::new(), Set::default(), false);
        let (mut user, mut visited) = (Some(top), 0);
        while let Some(spec) = user {
            let inputs = spec.dependencies.iter().filter_map(|used| self.entries.get(&used.name));
            for input in inputs.filter(|input| counts(spec, input)) {
                let is_new = seen.insert(&input.cell.key);
                found.extend(is_new.then_some(input));
                paths_meet |= !is_new;
            }
            user = found.get(visited).map(|&entry| &**entry.spec());
            visited += 1;
        }
        (found, paths_meet)
    }
}
