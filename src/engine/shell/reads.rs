//! Reads: the quick one from memory, the one that waits for a fetch, and those that wait for changes.

use super::driver::Driver;
use super::engine::Engine;
use super::events::{KeyListener, Subscription};
use crate::engine::error::EngineError;
use crate::engine::read::{Served, Wants};
use crate::engine::timetable::{Answer, Demand, Input};
use crate::engine::write::Operation;
use crate::policy::Moment;
use crate::store::{Cell, Key, Kind, Stored};

/// How often room is made for one new member, while others take it first.
const MAX_EVICTIONS: usize = 8;

/// Waits for one key to change. While it lives, the key counts as being read.
pub struct KeyWatch<'a> {
    driver: &'a Driver,
    key: &'a str,
    listener: KeyListener<'a>,
}

impl Engine {
    /// The value, if it is there to be served and `may_read` passes whether it is secret: a lookup, a look at
    /// the clock and a reference count. `None` has counted nothing.
    pub fn peek(&self, key: &str, may_read: impl FnOnce(bool) -> bool) -> Option<Served> {
        self.peek_if(key, |_, is_secret| may_read(is_secret))
    }

    /// Like [`Self::peek`], for a reader who must see the value to tell whether it will do.
    pub fn peek_if(&self, key: &str, will_do: impl FnOnce(&Served, bool) -> bool) -> Option<Served> {
        let cell = self.memory.get(key)?;
        let served =
            Served::from(&cell, self.clock.now()).filter(|served| will_do(served, cell.is_secret()))?;
        Some(self.hit(&cell, served))
    }

    fn hit(&self, cell: &Cell, mut served: Served) -> Served {
        let read_before = cell.last_read();
        cell.touch(served.now);
        cell.count_hit();
        self.stats.hits.add(1);
        if let Some(lifetime) = served.value.sliding() {
            served.value.life.expires_at = served.now + lifetime;
            // A sliding value's new expiry is shared half-way through its life. The first read after that shares
            // it now, or the other daemons would expire the value while it is in use.
            let half_way = cell.stored_expiry().map_or(Moment::NEVER, |end| end - lifetime / 2);
            if (read_before..served.now).contains(&half_way) {
                self.context.driver.write_unawaited(Operation::Review(cell.clone()));
            }
        }
        if cell.wants_refresh_from_read(served.now) {
            self.context.driver.send_unless_busy(Input::Read(cell));
        }
        served
    }

    /// The value, after one shared fetch if that is what it takes.
    pub async fn read(&self, key: &str, wants: Wants) -> Result<Served, EngineError> {
        let known = self.memory.get(key);
        if let Some(cell) = &known {
            let now = self.clock.now();
            match Served::from(cell, now).filter(|served| wants.are_met_by(served, now)) {
                Some(served) => return Ok(self.hit(cell, served)),
                None => cell.count_miss(),
            }
        }
        self.stats.misses.add(1);
        let answer = self.want(key, Demand::Read(wants)).await;
        if known.is_none() {
            self.memory.get(key).inspect(|new_member| new_member.count_miss());
        }
        answer.result?.ok_or_else(|| EngineError::unmet(key, None))
    }

    /// Makes room first, if `key` names a new member and there is none.
    pub(super) async fn want(&self, key: &str, demand: Demand) -> Answer {
        for _ in 0..MAX_EVICTIONS {
            let answer = self.context.want(key, demand.clone()).await;
            if !matches!(answer.result, Err(EngineError::Full(_))) {
                return answer;
            }
            if let Err(error) =
                self.context.driver.write(Operation::Trim { keys: 1, bytes: key.len() as u64 }).await
            {
                return Answer { result: Err(error), ..answer };
            }
        }
        self.context.want(key, demand).await
    }

    /// Whether reading `key` needs a key, also if it is a member that has yet to be made.
    pub fn is_secret(&self, key: &str) -> bool {
        self.context.is_secret(key)
    }

    /// Why [`Self::peek`] found nothing. This counts as a miss, and fetches nothing.
    pub fn explain_miss(&self, key: &str) -> EngineError {
        self.stats.misses.add(1);
        self.memory.get(key).inspect(|cell| cell.count_miss());
        self.context.driver.ask(|timetable| timetable.explain_miss(key))
    }

    /// The value as it is now, with nothing counted or fetched.
    #[cfg(test)]
    pub fn glance(&self, key: &str) -> Option<Served> {
        Served::from(&self.memory.get(key)?, self.clock.now())
    }

    /// What the store holds for `key`, expired or not, with nothing counted.
    pub fn stored(&self, key: &str) -> Option<Stored> {
        self.memory.get(key)?.value()
    }

    /// The keys under `prefix` that can have a value, in order.
    pub fn keys<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = Key> + 'a {
        let cells =
            self.memory.scan(prefix, None).filter(|cell| cell.kind != Kind::Family && self.is_listed(cell));
        cells.map(|cell| cell.key.clone())
    }

    /// A plain value is gone once it has expired, even if it has yet to be removed.
    pub(super) fn is_listed(&self, cell: &Cell) -> bool {
        cell.kind != Kind::Plain || cell.servable(self.clock.now()).is_some()
    }

    pub fn watch_key<'a>(&'a self, key: &'a str) -> KeyWatch<'a> {
        let driver = &*self.context.driver;
        let watch = KeyWatch { driver, key, listener: driver.events.listen(key) };
        driver.send(Input::Watched(key));
        watch
    }

    /// The events under `prefix` that come after `last_id`, or else from now on.
    pub fn subscribe(&self, prefix: &str, last_id: Option<u64>) -> Result<Subscription, EngineError> {
        self.context.driver.events.subscribe(prefix, last_id, self.stopping().clone())
    }
}

impl KeyWatch<'_> {
    pub async fn changed(&mut self) {
        self.listener.changed().await;
    }
}

impl Drop for KeyWatch<'_> {
    fn drop(&mut self) {
        self.driver.send(Input::Unwatched(self.key));
    }
}
