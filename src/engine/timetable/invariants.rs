//! What must hold after every input. Tests check it each time.

use super::parts::{Entry, Set};
use super::rules::CRON_GRACE;
use super::state::State;
use crate::common::secret::Fingerprint;
use crate::policy::Moment;
use crate::store::Kind;

type Verdict = Result<(), String>;

fn require(holds: bool, otherwise: &str) -> Verdict {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

impl State {
    pub fn check_invariants(&self) -> Verdict {
        for entry in self.entries.iter() {
            let due = self.due(entry, self.now).at;
            let verdict =
                self.check_wakes(entry, due).and(self.check_value(entry, due)).and(self.check_outputs(entry));
            verdict.map_err(|broken| format!("`{}` {broken}", entry.cell.key))?;
        }
        self.check_tokens().and(self.check_owners()).and(self.check_removed()).and(self.check_indexes())
    }

    /// It is in flight, has a deadline, or waits for something that will wake it.
    fn check_wakes(&self, entry: &Entry, due: Moment) -> Verdict {
        let has_place =
            self.deadlines.iter().any(|(at, cell)| *at == entry.deadline() && cell.is(&entry.cell));
        require(has_place || entry.deadline() == Moment::NEVER, "is not in the deadline queue")?;
        require(entry.deadline() <= self.waiters_deadline(entry), "keeps a caller waiting past its time")?;
        let group = entry.group_at(self.now.at);
        require(entry.group() == group || entry.deadline() <= self.now.at, "is counted in another state")?;
        let due = due.max(self.now.at);
        if self.flights.contains(&entry.cell.key) || due == Moment::NEVER {
            Ok(())
        } else if entry.waits_for_slot {
            require(self.slots.will_wake(&entry.cell), "waits for a slot that nothing will leave")
        } else if self.waits_for_read(entry) {
            require(
                entry.cell.wants_refresh_from_read(due),
                "would not be refreshed by a read that finds it due",
            )
        } else {
            let start =
                (due + CRON_GRACE * u32::from(entry.spec().timing.cron.is_some())).max(entry.paced_until);
            require(
                !self.startup.is_polling() || entry.deadline() <= start || self.awaits_review(entry),
                "will be late",
            )
        }
    }

    /// Whether it has so many inputs that its review may be put off, and that review is coming.
    fn awaits_review(&self, entry: &Entry) -> bool {
        entry.review_delay().is_some_and(|delay| entry.deadline() <= self.now.at + delay)
    }

    /// Its value was made from its present definition and inputs, or else it is due.
    fn check_value(&self, entry: &Entry, due: Moment) -> Verdict {
        require(entry.identity == self.expected_identity(entry), "has the identity of other definitions")?;
        require(!self.is_for_other_principal(entry), "has a value that was fetched for another account")?;
        let inputs = entry.progress.used.iter().filter_map(|used| self.entries.get(&used.name));
        let is_only_staler = || {
            self.awaits_review(entry)
                && !inputs.clone().any(|input| self.loses_validity_by(entry, &input.cell))
        };
        require(
            self.with_outdated_validity(entry).is_none() || is_only_staler(),
            "is fresher or staler than its inputs",
        )?;
        let is_computed_from_secret = entry
            .spec()
            .repeated_inputs()
            .any(|name| self.entries.get(name).is_some_and(|input| input.cell.is_secret()));
        require(
            entry.cell.is_secret() || entry.spec().secret.is_some() || !is_computed_from_secret,
            "shows a secret input",
        )?;

        let is_due = due == Moment::NEVER
            || due <= self.schedule(entry, self.now).within_active_hours(self.not_before(entry));
        require(is_due || !self.has_newer_inputs(entry, self.now.at), "has newer inputs and is not due")?;
        let removed_before = self.tombstones.removed_before(&entry.cell.key, &entry.spec().tags);
        require(
            !self.startup.is_restored()
                || entry.fetched().is_none()
                || entry.progress.succeeded_at >= Some(removed_before),
            "has a value that was removed",
        )
    }

    fn expected_identity(&self, entry: &Entry) -> Fingerprint {
        let spec = entry.spec();
        if spec.dependencies.is_empty() {
            return spec.fingerprint;
        }
        let identity = |name: &str| self.entries.get(name).map(|input| input.identity).unwrap_or_default();
        let inputs = spec.dependencies.iter().map(|used| format!("{}={}", used.name, identity(&used.name)));
        let mut parts: Vec<_> = inputs.chain([spec.fingerprint.to_string()]).collect();
        parts.sort();
        Fingerprint::of(parts)
    }

    fn check_outputs(&self, entry: &Entry) -> Verdict {
        require(
            !self.startup.is_polling() || self.outputs.will_catch_up(entry),
            "has an output that will stay behind",
        )
    }

    fn check_tokens(&self) -> Verdict {
        let sent: Vec<_> =
            self.flights.iter().map(|(_, flight)| flight).filter_map(|flight| flight.token).collect();
        require(sent.iter().collect::<Set<_>>().len() == sent.len(), "a refresh token is in two flights")?;
        let is_orphaned = self.credentials.iter().any(|(_, credential)| self.is_orphaned(credential));
        require(!is_orphaned, "a refresh token is marked as sent, and no flight is sending it")
    }

    fn check_owners(&self) -> Verdict {
        let in_slots =
            self.flights.iter().map(|(_, flight)| flight).filter(|flight| flight.host.is_some()).count();
        require(self.slots.running() == in_slots, "a host's slot has no flight")?;
        let is_for_old_entry = |cell| self.entries.get(cell).is_none();
        let mut wanted = self.flights.iter().filter(|(_, flight)| !flight.is_abandoned);
        require(!wanted.any(|(cell, _)| is_for_old_entry(&cell.key)), "a flight has outlived its entry")?;
        let has_entry = |(key, waiters): (&crate::store::Key, &std::collections::BTreeMap<_, _>)| {
            !waiters.is_empty() && self.entries.get(key).is_some()
        };
        require(self.waiters.iter().all(has_entry), "a caller waits for a key that has no entry")
    }

    fn check_removed(&self) -> Verdict {
        for cell in self.memory.scan("", None).filter(|cell| cell.kind == Kind::Plain) {
            let is_kept = cell
                .value()
                .is_some_and(|value| value.life.fetched_at >= self.tombstones.removed_before(&cell.key, &[]));
            require(is_kept, "a plain value that was removed is there")?;
            require(self.entries.owner_of(&cell.key).is_none(), "a plain value shows under an entry's name")?;
        }
        let mut definitions = self.definitions.iter();
        require(
            definitions.all(|(name, held)| held.declared_at >= self.tombstones.undeclared_before(name)),
            "an entry that was removed is declared",
        )
    }

    fn check_indexes(&self) -> Verdict {
        let is_shown =
            |entry: &Entry| self.memory.get(&entry.cell.key).is_some_and(|cell| cell.is(&entry.cell));
        require(self.entries.iter().all(is_shown), "reads cannot find an entry")?;
        let counted = self
            .entries
            .iter()
            .filter(|entry| entry.group().is_some_and(|group| self.entries.health().has(group, &entry.cell)));
        let with_values = self.entries.iter().filter(|entry| entry.cell.kind != Kind::Family).count();
        require(
            [counted.count(), self.entries.health().len()] == [with_values; 2],
            "the health index has other keys",
        )?;
        let unready = self.entries.iter().filter(|entry| entry.delays_readiness()).count();
        require(unready == self.entries.unready(), "readiness waits for an entry that is gone")?;
        let is_held = |(_, cell): &(Moment, crate::store::Cell)| {
            self.memory.get(&cell.key).is_some_and(|held| held.is(cell))
        };
        require(self.deadlines.iter().all(is_held), "a deadline has outlived its key")
    }
}
