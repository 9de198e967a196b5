//! How each key is doing.

use std::time::Duration;

use super::message::ItemCount;
use super::parts::Entry;
use super::state::State;
use crate::common::text;
use crate::engine::error::EngineError;
use crate::engine::key::needs_arguments;
use crate::engine::status::{ItemsStatus, PaceStatus, RecentFetch, Span, Status, StatusError, Time};
use crate::policy::{Density, Life, Moment, Now, renewal_backoff};
use crate::store::{Cell, Key, Kind};

impl State {
    pub fn describe(&self, cell: &Cell, now: Now) -> Status {
        let time = |moment| Time(now.to_wall(moment));
        let (value, (hits, misses)) =
            (cell.value().filter(|value| !value.is_initial), cell.hits_and_misses());
        let life = value.as_ref().map(|value| value.life);
        let status = Status {
            key: cell.key.to_string(),
            kind: cell.kind,
            state: self.health(cell, now.at).state,
            secret: cell.is_secret(),
            fetched_at: life.map(|life| time(life.fetched_at)),
            changed_at: value.as_ref().map(|value| time(value.changed_at)),
            expires_at: life.and_then(|life| life.expires_at.finite()).map(time),
            next_refresh_at: None,
            refresh_window: None,
            paused_until: None,
            refreshing: self.flights.contains(&cell.key),
            failures: 0,
            last_error: None,
            fetches: 0,
            hits,
            misses,
            bytes: value.map_or(0, |value| value.size()),
            depends_on: Vec::new(),
            tags: Vec::new(),
            recent: Vec::new(),
            notes: Vec::new(),
            fetched_by: None,
            items: None,
            waiting_since: None,
            resumes_at: None,
            pace: None,
            polls_by_half_hour: None,
        };
        match self.entries.get(&cell.key) {
            Some(entry) => self.with_entry(status, entry, life, now),
            None => status,
        }
    }

    fn with_entry(&self, status: Status, entry: &Entry, life: Option<Life>, now: Now) -> Status {
        let (spec, progress, time) = (entry.spec(), &entry.progress, |moment| Time(now.to_wall(moment)));
        let window = |life: Life| {
            let (window, length) =
                spec.timing.window().filter(|_| spec.computed.is_none()).zip(life.length())?;
            let [from, to] = [0.0, 1.0].map(|draw| time(life.fetched_at + window.point(length, draw)));
            Some(Span { from, to })
        };
        let recent = entry.recent.iter().map(|fetch| RecentFetch {
            at: time(fetch.at),
            duration_ms: fetch.took.as_micros() as f64 / 1e3,
            ok: fetch.ok,
        });
        let pace = self.pace(entry, now);
        let mut notes = self.notes(entry, now.at);
        notes.extend(schedule_notes(entry, pace.as_ref(), now));
        let density = progress.cadence().density(&spec.timing, now.to_wall(now.at)).unwrap_or(Density::EVEN);
        Status {
            next_refresh_at: self.next_refresh(entry, now).map(time),
            refresh_window: life.and_then(window),
            paused_until: Some(self.paused_until(entry)).filter(|&until| until > now.at).map(time),
            failures: progress.failures,
            last_error: progress.error.as_ref().map(|error| StatusError {
                kind: error.failure.kind,
                message: Some(error.failure.message.clone()),
                at: time(error.at),
            }),
            fetches: entry.fetches.into(),
            depends_on: spec.dependencies.iter().map(|used| used.name.to_string()).collect(),
            tags: spec.tags.to_vec(),
            recent: recent.collect(),
            notes,
            fetched_by: progress.fetched_by.as_deref().map(Key::to_string),
            items: self.items(entry),
            waiting_since: entry.waiting().map(|waiting| time(waiting.since)),
            resumes_at: spec.timing.resumes_at(now).map(time),
            pace,
            polls_by_half_hour: spec
                .timing
                .adaptive
                .then(|| density.0.map(|it| (it * 1e3).round() / 1e3).into()),
            ..status
        }
    }

    /// Of the quota that slows the entry most.
    fn pace(&self, entry: &Entry, now: Now) -> Option<PaceStatus> {
        let (schedule, started) = (self.schedule(entry, now), entry.progress.started_at?);
        let (quota, gap) =
            schedule.tightest_quota(started, schedule.mean_gap(started, entry.progress.reply_lifetime()))?;
        let allowance = self.paced_quotas.allowance(quota.allowance.id)?;
        Some(PaceStatus {
            remaining: allowance.left as u64,
            limit: allowance.size as u64,
            resets_at: Time(now.to_wall(allowance.resets_at)),
            gap_seconds: gap.max(self.reserve_reached_until(entry).since(started)).as_millis() as f64 / 1e3,
        })
    }

    fn items(&self, entry: &Entry) -> Option<ItemsStatus> {
        let (round, running) = (entry.progress.round.as_deref(), self.running_count(entry));
        let total = running.map(|count| count.total).or(round.map(|round| round.items.len()))?;
        Some(ItemsStatus {
            total,
            done: running.map_or(total, |count| count.done),
            failed: round.map_or(0, |round| round.failed),
            failures: round.map(|round| round.failures.to_vec()).unwrap_or_default(),
        })
    }

    fn running_count(&self, entry: &Entry) -> Option<ItemCount> {
        self.flights.get(&entry.cell.key).filter(|flight| !flight.has_ended)?.items.map(|(count, _)| count)
    }

    fn next_refresh(&self, entry: &Entry, now: Now) -> Option<Moment> {
        let due = self.due(entry, now).at.finite()?;
        // A look at whether refused credentials have been corrected is no refresh.
        let is_only_a_check = !entry.refused_credentials().is_empty();
        let due = entry.retry_at().filter(|_| is_only_a_check).map_or(due, |retry| retry.max(due));
        match entry.progress.started_at {
            Some(_) => Some(due.max(entry.last_start)),
            None => (!self.waits_for_read(entry)).then(|| due.max(now.at)),
        }
    }

    fn notes(&self, entry: &Entry, now: Moment) -> Vec<String> {
        let mut notes = entry.progress.notes.to_vec();
        if let Some(ItemCount { done, total }) = self.running_count(entry) {
            notes.push(format!("fetching items: {done} of {total}"));
        }
        if entry.progress.resent {
            notes.push("the reply to an exchange was lost, so its refresh token was sent again".into());
        }
        notes.extend(entry.deferral.as_ref().map(|deferral| format!("waiting: {}", deferral.reason)));
        if let Some(last) = &entry.progress.refusals {
            let left = (last.at + renewal_backoff(last.count)).since(now);
            if !left.is_zero() {
                let left = text::duration(left);
                notes.push(format!(
                    "`{}` was refused even after a renewal, so it gets no other for {left}",
                    last.by
                ));
            }
        }
        if entry.remove_at <= now
            && let Some(user) = self.entries.first_user_of(&entry.cell.key)
        {
            notes.push(format!(
                "its `remove_after` has passed, and it goes once `{}` no longer uses it",
                user.key
            ));
        }
        notes.extend(self.outputs.errors(&entry.cell));
        notes
    }

    /// Why `key` has nothing to serve.
    pub fn explain_miss(&self, key: &str) -> EngineError {
        let Some(entry) = self.entries.get(key) else { return EngineError::unknown(key) };
        match &entry.spec().family {
            Some(family) if entry.cell.kind == Kind::Family => needs_arguments(key, family),
            _ => EngineError::Unavailable {
                reason: format!("`{key}` has no value to serve"),
                cause: entry.failure().cloned(),
                retry_after: None,
            },
        }
    }

    /// Where the file is at odds with what was stored or declared at run time.
    pub fn clashes(&self) -> Vec<String> {
        let mut clashes = Vec::new();
        for name in self.entries.used_names() {
            let problem = match self.entries.get(name).map(|entry| entry.cell.kind) {
                None => "is not declared; declare it",
                Some(Kind::Family) => "is a family and has no value of its own; take its `args` away",
                Some(_) => continue,
            };
            let user = self.entries.first_user_of(name);
            clashes.extend(user.map(|user| {
                format!("`{}` uses `api.{name}`, which {problem}, or remove its user", user.key)
            }));
        }
        if let Some(key) = self.hidden.keys().next() {
            let others = self.hidden.len() - 1;
            clashes.push(format!(
                "an entry's name hides the stored value `{key}`, and {others} more; rename the entry to get them back"
            ));
        }
        clashes
    }
}

fn schedule_notes(entry: &Entry, pace: Option<&PaceStatus>, now: Now) -> impl Iterator<Item = String> {
    let timing = &entry.spec().timing;
    let failure = entry.progress.cadence().next_refresh_failure(timing);
    let notes = [
        entry.waiting().map(|waiting| format!("waiting: {}", waiting.reason)),
        timing
            .resumes_at(now)
            .map(|at| format!("outside its `active` hours; it resumes at {}", now.to_wall(at))),
        failure.map(|cause| format!("the ordinary schedule applies, because {cause}")),
        pace.map(|PaceStatus { remaining, limit, resets_at, gap_seconds }| {
            let gap = text::duration(Duration::try_from_secs_f64(*gap_seconds).unwrap_or(Duration::MAX));
            format!("paced to a gap of {gap}, with {remaining} of {limit} left until {}", resets_at.0)
        }),
    ];
    notes.into_iter().flatten()
}
