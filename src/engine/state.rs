//! What the engine's one lock guards.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use rand::rngs::SmallRng;

use super::entry::Entry;
use super::eviction::Candidates;
use super::refresh::Flight;
use super::schedule::Lane;
use crate::config::Defaults;
use crate::policy::Moment;
use crate::secret::Fingerprint;
use crate::store::{Cell, Credential, Definition, Key, Position, RecordId, SavedValue};

pub struct State {
    pub entries: HashMap<Cell, Box<Entry>>,
    /// By key, not by entry: a fetch can outlive the entry that began it.
    pub flights: HashMap<Cell, Flight>,
    pub deadlines: BTreeSet<(Moment, Cell)>,
    pub lanes: HashMap<u64, Lane>,
    pub lane_width: usize,
    /// The last turn given out to a fetch in a backlog.
    pub backlog_until: Moment,
    /// For each name, the entries whose templates use it.
    pub users: HashMap<Arc<str>, HashSet<Cell>>,
    pub pauses: HashMap<Fingerprint, Moment>,
    pub credentials: HashMap<RecordId, Credential>,
    /// The refresh tokens on their way to an issuer.
    pub tokens_in_flight: HashSet<Fingerprint>,
    /// Run-time entries, those that the file's entries hide included.
    pub definitions: HashMap<Key, Definition>,
    /// Plain values under a name that an entry has since taken.
    pub hidden: HashMap<Key, SavedValue>,
    pub defaults: Arc<Defaults>,
    pub max_keys: usize,
    pub max_memory: u64,
    pub evictable: Candidates,
    /// For each key, the callers who wait for its fetch.
    pub pins: HashMap<Cell, usize>,
    /// Entries whose first attempt has not ended.
    pub awaited: usize,
    pub was_ready: bool,
    pub position: Option<Position>,
    /// After Redis has lost data, other daemons get until then to hand over newer refresh tokens.
    pub handover_until: Moment,
    /// The clock's lead when the records were last all saved.
    pub saved_with_lead: i64,
    pub random: SmallRng,
}

impl State {
    pub fn new(random: SmallRng) -> Self {
        Self {
            entries: HashMap::new(),
            flights: HashMap::new(),
            deadlines: BTreeSet::new(),
            lanes: HashMap::new(),
            lane_width: 0,
            backlog_until: Moment::default(),
            users: HashMap::new(),
            pauses: HashMap::new(),
            credentials: HashMap::new(),
            tokens_in_flight: HashSet::new(),
            definitions: HashMap::new(),
            hidden: HashMap::new(),
            defaults: Arc::default(),
            max_keys: 0,
            max_memory: 0,
            evictable: Candidates::default(),
            pins: HashMap::new(),
            awaited: 0,
            was_ready: false,
            position: None,
            handover_until: Moment::default(),
            saved_with_lead: 0,
            random,
        }
    }

    pub fn users_of(&self, name: &str) -> Vec<Cell> {
        self.users.get(name).into_iter().flatten().cloned().collect()
    }

    /// The end of the later of the pauses that cover `entry`; it may be in the past.
    pub fn paused_until(&self, entry: &Entry) -> Moment {
        let covering = [entry.progress.account, entry.progress.quota].into_iter().flatten();
        let shared = covering
            .filter(|_| !entry.cell.is_secret())
            .filter_map(|account| self.pauses.get(&account))
            .max();
        entry.progress.paused_until.max(shared.copied().unwrap_or_default())
    }

    /// Throws away the result of the fetch in flight for `key`, if there is one.
    pub fn abandon_flight(&self, key: &str) {
        if let Some(flight) = self.flights.get(key) {
            flight.abandoned.cancel();
        }
    }

    pub fn stop_awaiting(&mut self, key: &str) {
        if self.entries.get_mut(key).is_some_and(|entry| std::mem::take(&mut entry.awaited)) {
            self.awaited -= 1;
        }
    }
}
