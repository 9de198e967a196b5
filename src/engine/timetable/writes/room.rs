//! Makes room under `max_keys` and `max_memory`, by evicting what was least recently read.

use super::batch::Batch;
use crate::common::text;
use crate::engine::error::EngineError;
use crate::engine::timetable::parts::Set;
use crate::policy::Moment;
use crate::store::{Cell, Kind};

fn weight(cell: &Cell) -> i64 {
    (cell.key.len() + cell.value().map_or(0, |value| value.size())) as i64
}

fn has_end(cell: &Cell) -> bool {
    cell.kind == Kind::Member
        || (cell.kind == Kind::Plain && cell.stored_expiry().is_some_and(|end| end != Moment::NEVER))
}

impl Batch<'_> {
    /// With no room asked for, it evicts what it can even if that is not enough.
    pub fn trim(&mut self, keys: i64, bytes: i64) -> Result<(), EngineError> {
        let (victims, fits) = self.choose_victims(keys, bytes, |_| false);
        if keys > 0 {
            fits?;
        }
        self.evict(victims);
        Ok(())
    }

    /// Evicts, never one of the keys that are `spared`, until this much more fits; or else evicts nothing.
    pub fn make_room(
        &mut self,
        keys: i64,
        bytes: i64,
        spared: impl Fn(&str) -> bool,
    ) -> Result<(), EngineError> {
        if keys <= 0 && bytes <= 0 {
            return Ok(());
        }
        let (victims, fits) = self.choose_victims(keys, bytes, spared);
        fits.map(|()| self.evict(victims))
    }

    fn choose_victims(
        &mut self,
        keys: i64,
        bytes: i64,
        spared: impl Fn(&str) -> bool,
    ) -> (Set<Cell>, Result<(), EngineError>) {
        let (max_keys, max_memory) = (self.state.limits.max_keys, self.state.limits.max_memory);
        let mut keys_over = self.keys + keys - max_keys as i64;
        let mut bytes_over = self.bytes + bytes - i64::try_from(max_memory).unwrap_or(i64::MAX);
        let (mut victims, mut candidates) = (Set::default(), std::mem::take(&mut self.state.evictable));
        while keys_over > 0 || bytes_over > 0 {
            let is_evictable = |cell: &Cell| {
                let is_needed = self.is_touched(&cell.key) || spared(&cell.key);
                let is_pinned = cell.kind == Kind::Member && self.state.waiters.is_pinned(&cell.key);
                let is_held = self.state.memory.get(&cell.key).is_some_and(|held| held.is(cell));
                has_end(cell) && is_held && !is_needed && !is_pinned && !victims.contains(cell)
            };
            // Whatever can be evicted has a deadline, so a store that is full of lasting values refuses quickly.
            let all = || self.state.deadlines.iter().map(|(_, cell)| cell.clone());
            let Some(victim) = candidates.pop(all, is_evictable) else {
                let limit = match keys_over {
                    1.. => format!("`max_keys` of {max_keys}"),
                    _ => format!("`max_memory` of {}", text::size(max_memory)),
                };
                let message = format!(
                    "this would pass the {limit}, and too little can be evicted; delete values, give them a `ttl`, or raise the limit"
                );
                return (victims, Err(EngineError::Full(message)));
            };
            keys_over -= 1;
            bytes_over -= weight(&victim);
            victims.insert(victim);
        }
        self.state.evictable = candidates;
        (victims, Ok(()))
    }

    fn evict(&mut self, victims: Set<Cell>) {
        for victim in victims {
            if victim.kind == Kind::Plain {
                self.set_plain(&victim.key, None);
            } else {
                self.resize((-1, -weight(&victim)));
                self.hold(&victim.key, None);
            }
            self.plan.evicted.push(victim);
        }
    }
}
