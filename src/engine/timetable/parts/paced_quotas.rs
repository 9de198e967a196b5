//! The quotas at hosts with `pace`. All but the reserves is derived from the entries' records, so a restart and
//! every daemon of a fleet come to the same counts.

use super::collections::Map;
use crate::common::secret::Fingerprint;
use crate::config::Config;
use crate::policy::{Allowance, Moment, PacedQuota, Pacing, Reserve, Usage};
use crate::store::Cell;

#[derive(Default)]
pub struct PacedQuotas {
    /// By the name of the `[host]` table.
    reserves: Map<String, Reserve>,
    by_id: Map<Fingerprint, SharedQuota>,
}

struct SharedQuota {
    /// The newest that any of its entries has seen.
    allowance: Allowance,
    /// The requests a second that each entry asks for, and what each of its refreshes takes.
    demands: Map<Cell, (f64, Usage)>,
    total: f64,
    /// No entry's refresh takes more, so while this fits, none is held back.
    largest: Usage,
}

impl PacedQuotas {
    /// Returns whether any reserve has changed.
    pub fn configure(&mut self, config: &Config) -> bool {
        let reserves =
            config.hosts.iter().filter_map(|(name, host)| Some((name.clone(), host.pace?))).collect();
        std::mem::replace(&mut self.reserves, reserves) != self.reserves
    }

    /// `None` if the host has no `pace`.
    pub fn reserve(&self, host: &str) -> Option<Reserve> {
        self.reserves.get(host).copied()
    }

    pub fn allowance(&self, id: Fingerprint) -> Option<&Allowance> {
        self.by_id.get(&id).map(|quota| &quota.allowance)
    }

    /// The requests a second that the entries other than `cell` ask of a quota.
    pub fn demand_of_others(&self, id: Fingerprint, cell: &Cell) -> f64 {
        let of_others =
            |quota: &SharedQuota| quota.total - quota.demands.get(cell).map_or(0.0, |(own, _)| *own);
        self.by_id.get(&id).map_or(0.0, of_others).max(0.0)
    }

    /// The last reset among an entry's quotas that cannot pay for its refresh beside their reserve. It may be in the past.
    pub fn exhausted_until(&self, pacing: &Pacing) -> Option<Moment> {
        let reserve = self.reserve(&pacing.host)?;
        pacing
            .quotas
            .iter()
            .filter_map(|quota| self.allowance(quota.allowance.id)?.exhausted_until(reserve, quota.usage))
            .max()
    }

    /// Takes on an entry's new record. Returns the entries that no longer have to wait as long for a reset.
    pub fn update(
        &mut self,
        cell: &Cell,
        old: &[PacedQuota],
        new: Option<&Pacing>,
        now: Moment,
    ) -> Vec<Cell> {
        let (quotas, mut freed) = (new.map_or(&[][..], |pacing| &pacing.quotas), Vec::new());
        let reserve = new.and_then(|pacing| self.reserve(&pacing.host));
        let held_until = |allowance: &Allowance, usage| {
            allowance.exhausted_until(reserve?, usage).filter(|&end| end > now)
        };
        for PacedQuota { allowance, demand, usage, .. } in quotas {
            let first = || SharedQuota {
                allowance: allowance.clone(),
                demands: Map::default(),
                total: 0.0,
                largest: *usage,
            };
            let shared = self.by_id.entry(allowance.id).or_insert_with(first);
            shared.total += demand
                - shared.demands.insert(cell.clone(), (*demand, *usage)).map_or(0.0, |(earlier, _)| earlier);
            shared.largest = shared.largest.covering(*usage);
            if allowance.seen_at > shared.allowance.seen_at {
                if held_until(&shared.allowance, shared.largest).is_some() {
                    let is_freed =
                        |usage| held_until(allowance, usage) < held_until(&shared.allowance, usage);
                    let entries = shared.demands.iter().filter(|(_, (_, usage))| is_freed(*usage));
                    freed.extend(entries.map(|(cell, _)| cell.clone()));
                }
                shared.allowance = allowance.clone();
            }
        }
        let is_left = |id: &Fingerprint| !quotas.iter().any(|quota| quota.allowance.id == *id);
        for id in old.iter().map(|quota| quota.allowance.id).filter(is_left) {
            let Some(shared) = self.by_id.get_mut(&id) else { continue };
            shared.total -= shared.demands.remove(cell).map_or(0.0, |(demand, _)| demand);
            if shared.demands.is_empty() {
                self.by_id.remove(&id);
            }
        }
        freed
    }
}
