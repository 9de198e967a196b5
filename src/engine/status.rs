//! How each key is doing.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::entry::Entry;
use super::state::State;
use super::{Engine, EngineError};
use crate::failure::FailureKind;
use crate::policy::{Freshness, Moment, renewal_backoff};
use crate::store::{Cell, Kind, Stored};
use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum EntryState {
    Pending,
    Fresh,
    Stale,
    Expired,
    NeedsLogin,
}

/// RFC 3339, with milliseconds.
type Time = String;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub key: String,
    pub kind: Kind,
    pub state: EntryState,
    pub secret: bool,
    pub fetched_at: Option<Time>,
    pub changed_at: Option<Time>,
    pub expires_at: Option<Time>,
    pub next_refresh_at: Option<Time>,
    pub refresh_window: Option<Span>,
    pub paused_until: Option<Time>,
    pub refreshing: bool,
    /// In a row.
    pub failures: u32,
    pub last_error: Option<StatusError>,
    pub fetches: u64,
    pub hits: u64,
    pub misses: u64,
    pub bytes: usize,
    pub depends_on: Vec<String>,
    pub tags: Vec<String>,
    /// This daemon's last fetches, the oldest first.
    pub recent: Vec<RecentFetch>,
    /// What else an operator should know, such as a lost reply or a failing disk.
    pub notes: Vec<String>,
    /// In a fleet, the daemon that made the last fetch.
    pub fetched_by: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Span {
    pub from: Time,
    pub to: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StatusError {
    pub kind: FailureKind,
    /// Left out for a secret that the caller may not read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    pub at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct RecentFetch {
    pub at: Time,
    pub duration_ms: f64,
    pub ok: bool,
}

/// Entries and members in each state. Those that are `failing` are counted in their state too.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct StateCounts {
    pub pending: u64,
    pub fresh: u64,
    pub stale: u64,
    pub expired: u64,
    pub needs_login: u64,
    pub failing: u64,
}

#[derive(Default)]
pub struct Filter {
    pub prefix: String,
    pub after: Option<String>,
    /// Anywhere in the key, in any case.
    pub search: Option<String>,
    pub state: Option<EntryState>,
    pub failing: bool,
}

fn state_of(cell: &Cell, entry: Option<&Entry>, now: Moment) -> EntryState {
    match cell.servable(now) {
        _ if entry
            .and_then(Entry::failure)
            .is_some_and(|failure| failure.kind == FailureKind::NeedsLogin) =>
        {
            EntryState::NeedsLogin
        }
        Some((_, Freshness::Fresh)) => EntryState::Fresh,
        Some(_) => EntryState::Stale,
        None if cell.stored_expiry().is_some() => EntryState::Expired,
        None => EntryState::Pending,
    }
}

impl Engine {
    pub fn status(&self, key: &str) -> Result<Status, EngineError> {
        let cell = self
            .memory
            .get(key)
            .filter(|cell| self.is_listed(cell))
            .ok_or_else(|| EngineError::unknown(key))?;
        Ok(self.describe(&self.state.lock(), &cell))
    }

    /// Of a plain value that was just written, which may have expired or been taken since.
    pub fn status_after_write(&self, key: &str, written: Option<Stored>) -> Status {
        self.status(key).unwrap_or_else(|_| self.describe(&self.state.lock(), &Cell::detached(key, written)))
    }

    fn is_listed(&self, cell: &Cell) -> bool {
        cell.kind != Kind::Plain || cell.servable(self.clock.now()).is_some()
    }

    /// The statuses that pass `filter`, in key order.
    pub fn statuses<'a>(&'a self, filter: &'a Filter) -> impl Iterator<Item = Status> + 'a {
        let search = filter.search.as_ref().map(|text| text.to_lowercase());
        let found =
            move |cell: &Cell| search.as_ref().is_none_or(|text| cell.key.to_lowercase().contains(text));
        self.memory.scan(&filter.prefix, filter.after.as_deref()).filter(found).filter_map(|cell| {
            let state = self.state.lock();
            let entry = state.entries.get(&cell).map(|entry| &**entry);
            let in_state = filter.state.is_none_or(|wanted| {
                cell.kind != Kind::Family && wanted == state_of(&cell, entry, self.clock.now())
            });
            let passes = in_state
                && (!filter.failing || entry.and_then(Entry::failure).is_some())
                && self.is_listed(&cell);
            passes.then(|| self.describe(&state, &cell))
        })
    }

    /// Calls `visit` for each entry and member, a few at a time so that the scheduler is never kept waiting.
    fn visit_entries(&self, mut visit: impl FnMut(&Entry, EntryState)) {
        let cells: Vec<_> =
            self.state.lock().entries.keys().filter(|cell| cell.kind != Kind::Family).cloned().collect();
        for cells in cells.chunks(512) {
            let (state, now) = (self.state.lock(), self.clock.now());
            cells
                .iter()
                .filter_map(|cell| state.entries.get(cell))
                .for_each(|entry| visit(entry, state_of(&entry.cell, Some(entry), now)));
        }
    }

    pub fn state_counts(&self) -> StateCounts {
        let mut counts = StateCounts::default();
        self.visit_entries(|entry, state| {
            counts.failing += u64::from(entry.failure().is_some());
            *match state {
                EntryState::Pending => &mut counts.pending,
                EntryState::Fresh => &mut counts.fresh,
                EntryState::Stale => &mut counts.stale,
                EntryState::Expired => &mut counts.expired,
                EntryState::NeedsLogin => &mut counts.needs_login,
            } += 1;
        });
        counts
    }

    /// At most `limit` declared entries: secret and unhealthy ones first.
    pub fn notable_statuses(&self, limit: usize) -> Vec<Status> {
        let mut ranked = Vec::new();
        self.visit_entries(|entry, state| {
            if entry.cell.kind == Kind::Entry {
                ranked.push((
                    !entry.cell.is_secret(),
                    state == EntryState::Fresh && entry.failure().is_none(),
                    entry.cell.clone(),
                ));
            }
        });
        if ranked.len() > limit {
            ranked.select_nth_unstable(limit);
            ranked.truncate(limit);
        }
        ranked.sort_unstable();
        ranked.iter().filter_map(|(.., cell)| self.status(&cell.key).ok()).collect()
    }

    fn time(&self, moment: Moment) -> Time {
        self.clock.to_wall(moment).to_string()
    }

    fn describe(&self, state: &State, cell: &Cell) -> Status {
        let (now, entry) = (self.clock.now(), state.entries.get(cell).map(|entry| &**entry));
        let (value, (hits, misses)) =
            (cell.value().filter(|value| !value.is_initial), cell.hits_and_misses());
        let life = value.as_ref().map(|value| value.life);
        let mut status = Status {
            key: cell.key.to_string(),
            kind: cell.kind,
            state: state_of(cell, entry, now),
            secret: cell.is_secret(),
            fetched_at: life.map(|life| self.time(life.fetched_at)),
            changed_at: value.as_ref().map(|value| self.time(value.changed_at)),
            expires_at: life.and_then(|life| life.expires_at.finite()).map(|end| self.time(end)),
            next_refresh_at: None,
            refresh_window: None,
            paused_until: None,
            refreshing: state.flights.contains_key(cell),
            failures: 0,
            last_error: None,
            fetches: 0,
            hits,
            misses,
            bytes: value.map_or(0, |value| value.size()),
            depends_on: Vec::new(),
            tags: Vec::new(),
            recent: Vec::new(),
            notes: self.storage.trouble().into_iter().collect(),
            fetched_by: None,
        };
        let Some(entry) = entry else { return status };
        let (spec, progress) = (&entry.spec, &entry.progress);
        let due =
            self.due(state, entry).at.finite().filter(|_| !entry.is_lazy() || progress.started_at.is_some());
        status.next_refresh_at = due.map(|due| {
            self.time(if progress.started_at.is_some() { due.max(entry.last_start) } else { due.max(now) })
        });
        status.refresh_window = life.and_then(|life| {
            let (window, length) = spec.timing.window().zip(life.length())?;
            let [from, to] = [0.0, 1.0].map(|draw| self.time(life.fetched_at + window.point(length, draw)));
            Some(Span { from, to })
        });
        status.paused_until =
            Some(state.paused_until(entry)).filter(|&until| until > now).map(|until| self.time(until));
        (status.failures, status.fetches) = (progress.failures, entry.fetches);
        status.last_error = progress.error.as_ref().map(|error| StatusError {
            kind: error.failure.kind,
            message: Some(error.failure.message.clone()),
            at: self.time(error.at),
        });
        status.depends_on = spec.dependencies.iter().map(|used| used.name.to_string()).collect();
        status.tags = spec.tags.to_vec();
        let recent = entry.recent.iter();
        status.recent = recent
            .map(|fetch| RecentFetch {
                at: self.time(fetch.at),
                duration_ms: f64::from(fetch.micros) / 1e3,
                ok: fetch.ok,
            })
            .collect();
        status.notes.extend(progress.notes.iter().cloned());
        status.notes.extend(self.notes(entry, now));
        status.fetched_by = progress.fetched_by.as_deref().map(String::from);
        status
    }

    fn notes(&self, entry: &Entry, now: Moment) -> impl Iterator<Item = String> {
        let resent = entry
            .progress
            .resent
            .then(|| "the reply to an exchange was lost, so its refresh token was sent again".into());
        let hold = entry.hold.as_ref().map(|hold| format!("waiting: {}", hold.reason));
        let refusals = entry.progress.refusals.as_ref().and_then(|last| {
            let left = (last.at + renewal_backoff(last.count)).since(now);
            (!left.is_zero()).then(|| {
                format!(
                    "`{}` was refused even after a renewal, so it gets no other for {}",
                    last.by,
                    text::duration(left)
                )
            })
        });
        [resent, hold, refusals].into_iter().flatten().chain(self.output_troubles(&entry.cell.key))
    }
}
