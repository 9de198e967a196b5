//! All that one seed's run is made of.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::daemon::{Daemon, Edition};
use super::history::History;
use super::world::World;
use crate::store::model::{Data, Server};

pub const PLAIN_KEYS: [&str; 3] = ["plain/a", "plain/b", "plain/c"];
pub const ENTRIES: [&str; 14] = [
    "tick", "source", "derived", "report", "minutely", "limited", "lazy", "lazier", "account", "orders",
    "east", "west", "stock", "summary",
];
/// The one entry that has a `value` in place of a request.
pub const COMPUTED: &str = "summary";
pub const MEMBERS: [&str; 4] = ["city/oslo", "city/rome", "city/lima", "city/pune"];
/// Room for the entries, the family, a run-time entry and its user, and five keys more.
pub const CRAMPED: usize = 22;

pub struct Run {
    pub random: SmallRng,
    pub world: Arc<World>,
    pub history: Arc<Mutex<History>>,
    pub redis: Arc<Server>,
    /// What Redis holds, while it is down.
    pub redis_on_disk: Option<Data>,
    pub backup: Data,
    pub daemons: [Daemon; 3],
}

impl Run {
    pub fn start(seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let edition =
            Edition { number: 0, client: "ours", max_keys: if seed % 4 == 3 { CRAMPED } else { 1000 } };
        let most_skew = i64::from(seed % 2 == 1);
        let daemons = ["first", "second", "third"]
            .map(|name| Daemon::new(name, edition, random.random_range(-most_skew..=most_skew)));
        let mut run = Self {
            random,
            world: World::new(seed).into(),
            history: Arc::default(),
            redis: Arc::default(),
            redis_on_disk: None,
            backup: Data::default(),
            daemons,
        };
        (0..3).for_each(|index| run.start_daemon(index));
        run
    }

    pub fn start_daemon(&mut self, index: usize) {
        self.daemons[index].start(&self.world, &self.redis, &mut self.random);
    }

    pub fn is_cramped(&self) -> bool {
        self.daemons[0].edition.max_keys == CRAMPED
    }
}
