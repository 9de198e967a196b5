//! The members of one cache and the fetches under way for it, under one lock. So a write cannot come between a
//! fetch's check that it is still wanted and the storing of its reply.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use http::HeaderMap;

use super::fetch::Flight;
use super::member::Member;
use crate::common::secret::Fingerprint;
use crate::policy::Moment;
use crate::store::Charge;

#[derive(Default)]
pub struct Shelf {
    /// By path and query.
    resources: HashMap<Box<str>, Resource>,
    /// Reads do not keep this in order. A member that has been read since is moved when it comes up.
    by_read: BTreeMap<Rank, Arc<Member>>,
    /// The paths with writes whose outcome is unknown, and how many each has.
    barred: HashMap<Fingerprint, usize>,
    bytes: u64,
    next_id: u64,
}

/// When a member was known to have been read, and a number that tells it from others.
type Rank = (Moment, u64);

struct Resource {
    path: Fingerprint,
    variants: Vec<Slot>,
    flights: Vec<(u64, Flight)>,
}

struct Slot {
    member: Arc<Member>,
    rank: Rank,
    size: u64,
    _charge: Charge,
}

impl Shelf {
    pub fn size(&self) -> (usize, u64) {
        (self.by_read.len(), self.bytes)
    }

    pub fn variants(&self, target: &str) -> impl DoubleEndedIterator<Item = &Arc<Member>> {
        self.resources.get(target).into_iter().flat_map(|it| &it.variants).map(|slot| &slot.member)
    }

    /// The newest that fits.
    pub fn find(&self, target: &str, headers: &HeaderMap) -> Option<&Arc<Member>> {
        self.variants(target).rfind(|member| member.kept.fits(headers))
    }

    pub fn flights(&self, target: &str) -> impl Iterator<Item = &Flight> {
        self.resources.get(target).into_iter().flat_map(|it| &it.flights).map(|(_, flight)| flight)
    }

    pub fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    pub fn add_flight(&mut self, target: &str, path: Fingerprint, id: u64, flight: Flight) {
        let new = || Resource { path, variants: Vec::new(), flights: Vec::new() };
        self.resources.entry(target.into()).or_insert_with(new).flights.push((id, flight));
    }

    /// Whether the reply to a flight may be kept: not once its path has been dropped, or while that is barred.
    pub fn wants(&self, target: &str, id: u64) -> bool {
        let resource = self.resources.get(target).filter(|it| !self.barred.contains_key(&it.path));
        resource.is_some_and(|it| it.flights.iter().any(|(other, _)| *other == id))
    }

    pub fn bar(&mut self, path: Fingerprint) {
        *self.barred.entry(path).or_default() += 1;
    }

    pub fn unbar(&mut self, path: Fingerprint) {
        if let Entry::Occupied(writes) = self.barred.entry(path).and_modify(|writes| *writes -= 1)
            && *writes.get() == 0
        {
            writes.remove();
        }
    }

    pub fn remove_flight(&mut self, target: &str, id: u64) {
        self.resources
            .get_mut(target)
            .into_iter()
            .for_each(|it| it.flights.retain(|(other, _)| *other != id));
        self.tidy(target);
    }

    /// Its flight must still be here.
    pub fn insert(&mut self, member: Arc<Member>, size: u64, charge: Charge) {
        let rank = (member.last_read(), self.new_id());
        let Some(resource) = self.resources.get_mut(&member.kept.asked.target) else { return };
        self.by_read.insert(rank, member.clone());
        self.bytes += size;
        resource.variants.push(Slot { member, rank, size, _charge: charge });
    }

    pub fn remove(&mut self, member: &Arc<Member>) {
        let target = &member.kept.asked.target;
        let Some(resource) = self.resources.get_mut(target) else { return };
        let slot = resource.variants.extract_if(.., |slot| Arc::ptr_eq(&slot.member, member)).next();
        slot.into_iter().for_each(|slot| self.forget(&slot));
        self.tidy(target);
    }

    pub fn drop_where(&mut self, is_dropped: impl Fn(Fingerprint) -> bool) {
        let dropped: Vec<_> = self.resources.extract_if(|_, resource| is_dropped(resource.path)).collect();
        dropped.iter().flat_map(|(_, resource)| &resource.variants).for_each(|slot| self.forget(slot));
    }

    /// The least recently read.
    pub fn oldest(&mut self) -> Option<Arc<Member>> {
        loop {
            let first = self.by_read.first_entry()?;
            let (old_rank, member) = (*first.key(), first.get().clone());
            let rank = (member.last_read(), old_rank.1);
            if rank <= old_rank {
                return Some(member);
            }
            first.remove();
            let variants = self.resources.get_mut(&member.kept.asked.target).map(|it| &mut it.variants);
            variants
                .into_iter()
                .flatten()
                .filter(|slot| slot.rank == old_rank)
                .for_each(|slot| slot.rank = rank);
            self.by_read.insert(rank, member);
        }
    }

    pub fn evict_oldest(&mut self) {
        self.oldest().iter().for_each(|oldest| self.remove(oldest));
    }

    fn forget(&mut self, slot: &Slot) {
        self.by_read.remove(&slot.rank);
        self.bytes -= slot.size;
        slot.member.removed.cancel();
    }

    fn tidy(&mut self, target: &str) {
        if self.resources.get(target).is_some_and(|it| it.variants.is_empty() && it.flights.is_empty()) {
            self.resources.remove(target);
        }
    }
}
