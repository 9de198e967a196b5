//! The synchronous core of one cache: its members, and the fetches under way for it.
//!
//! Both are under one lock, so a write cannot come between the check that a fetch is still wanted and the storing of
//! its reply.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use http::HeaderMap;

use super::member::Member;
use crate::common::secret::Fingerprint;
use crate::forward::memory::{InCache, SharedBody};
use crate::forward::request::ForwardRequest;
use crate::policy::Moment;
use crate::store::Charge;

/// The most replies for one path and query, since a read goes through them all.
const MAX_VARIANTS: usize = 64;

/// `Fetch` is what callers need to join a fetch under way.
pub struct CacheIndex<Fetch> {
    /// By target, which is a path and a query.
    resources: HashMap<Arc<str>, Resource<Fetch>>,
    /// So that a write finds the targets of its path without a look at the others.
    targets: HashMap<Fingerprint, BTreeSet<Arc<str>>>,
    /// Reads do not keep this in order. A member that has been read since is moved when it comes up for eviction.
    by_last_read: BTreeMap<Rank, Arc<Member>>,
    /// The paths with writes whose outcome is unknown, and how many such writes each has.
    in_doubt: HashMap<Fingerprint, usize>,
    bytes: u64,
    next_id: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub struct FetchId(u64);

/// When a member was known to have been read, and a number that tells it from others.
type Rank = (Moment, u64);

struct Resource<Fetch> {
    path: Fingerprint,
    /// The newest is last.
    variants: Vec<Variant>,
    fetches: Vec<(FetchId, Fetch)>,
}

struct Variant {
    member: Arc<Member>,
    rank: Rank,
    size: u64,
    _charge: Charge,
    _in_cache: Option<InCache>,
}

#[derive(PartialEq)]
pub enum Insertion {
    Stored,
    StoredAfterEviction,
    /// The reply was outdated while it was being fetched, or a later fetch has stored its own.
    Refused,
}

impl<Fetch> Default for CacheIndex<Fetch> {
    fn default() -> Self {
        let (resources, targets, by_last_read, in_doubt, bytes, next_id) = Default::default();
        Self { resources, targets, by_last_read, in_doubt, bytes, next_id }
    }
}

impl<Fetch> CacheIndex<Fetch> {
    /// How many replies it has, and their bytes.
    pub fn size(&self) -> (usize, u64) {
        (self.by_last_read.len(), self.bytes)
    }

    pub fn variants(&self, target: &str) -> impl DoubleEndedIterator<Item = &Arc<Member>> {
        self.resources.get(target).into_iter().flat_map(|it| &it.variants).map(|variant| &variant.member)
    }

    /// The newest member that answers a request with these headers.
    pub fn find(&self, target: &str, headers: &HeaderMap) -> Option<&Arc<Member>> {
        self.variants(target).rfind(|member| member.response.fits(headers))
    }

    pub fn fetches(&self, target: &str) -> impl Iterator<Item = &Fetch> {
        self.resources.get(target).into_iter().flat_map(|it| &it.fetches).map(|(_, fetch)| fetch)
    }

    pub fn new_fetch_id(&mut self) -> FetchId {
        FetchId(self.new_id())
    }

    pub fn begin_fetch(&mut self, target: &str, path: Fingerprint, id: FetchId, fetch: Fetch) {
        let resource = self.resources.entry(target.into()).or_insert_with_key(|target| {
            self.targets.entry(path).or_default().insert(target.clone());
            Resource { path, variants: Vec::new(), fetches: Vec::new() }
        });
        resource.fetches.push((id, fetch));
        self.assert_invariants();
    }

    pub fn end_fetch(&mut self, target: &str, id: FetchId) {
        if let Some(resource) = self.resources.get_mut(target) {
            resource.fetches.retain(|(other, _)| *other != id);
        }
        self.remove_if_empty(target);
    }

    /// Removes the members that `request` would be served, unless they were fetched after `began_at`. Returns when
    /// they were last read.
    pub fn remove_superseded(&mut self, request: &ForwardRequest, began_at: Moment) -> Option<Moment> {
        let fitting = self.variants(&request.target).filter(|member| member.response.fits(&request.headers));
        let superseded: Vec<_> =
            fitting.filter(|member| member.life.fetched_at <= began_at).cloned().collect();
        for member in &superseded {
            self.remove(member);
        }
        superseded.iter().map(|member| member.last_read()).max()
    }

    /// Stores what the fetch `id` has brought, which must not have ended yet.
    pub fn insert(
        &mut self,
        id: FetchId,
        member: &Arc<Member>,
        charge: Charge,
        max_members: usize,
    ) -> Insertion {
        let ForwardRequest { target, headers, .. } = &member.response.request;
        let is_wanted = self.resources.get(&**target).is_some_and(|resource| {
            !self.in_doubt.contains_key(&resource.path)
                && resource.fetches.iter().any(|(other, _)| *other == id)
        });
        if !is_wanted || self.find(target, headers).is_some() {
            return Insertion::Refused;
        }
        let surplus_variant = self.variants(target).nth_back(MAX_VARIANTS - 1).cloned();
        if let Some(surplus) = surplus_variant {
            self.remove(&surplus);
        }
        let has_evicted = self.by_last_read.len() >= max_members && self.evict_oldest();
        let (rank, size) = ((member.last_read(), self.new_id()), member.response.size());
        let Some(resource) = self.resources.get_mut(&**target) else { return Insertion::Refused };
        let _in_cache = member.response.memory.as_ref().map(SharedBody::enter_cache);
        resource.variants.push(Variant { member: member.clone(), rank, size, _charge: charge, _in_cache });
        self.by_last_read.insert(rank, member.clone());
        self.bytes += size;
        self.assert_invariants();
        if has_evicted { Insertion::StoredAfterEviction } else { Insertion::Stored }
    }

    pub fn remove(&mut self, member: &Arc<Member>) {
        let target = &*member.response.request.target;
        let Some(resource) = self.resources.get_mut(target) else { return };
        let removed = resource.variants.extract_if(.., |variant| Arc::ptr_eq(&variant.member, member)).next();
        if let Some(variant) = removed {
            self.release(variant);
        }
        self.remove_if_empty(target);
    }

    /// Drops the replies for a path, with any query. Those that are being fetched will not be stored.
    pub fn drop_path(&mut self, path: Fingerprint) {
        for target in self.targets.remove(&path).unwrap_or_default() {
            for variant in self.resources.remove(&target).into_iter().flat_map(|resource| resource.variants) {
                self.release(variant);
            }
        }
        self.assert_invariants();
    }

    /// Like [`Self::drop_path`], for every path.
    pub fn clear(&mut self) {
        self.targets.clear();
        for variant in
            std::mem::take(&mut self.resources).into_values().flat_map(|resource| resource.variants)
        {
            self.release(variant);
        }
        self.assert_invariants();
    }

    /// Drops a path, and stores no reply for it until each such call has had its [`Self::end_doubt`].
    pub fn begin_doubt(&mut self, path: Fingerprint) {
        *self.in_doubt.entry(path).or_default() += 1;
        self.drop_path(path);
    }

    pub fn end_doubt(&mut self, path: Fingerprint) {
        if let Entry::Occupied(writes) = self.in_doubt.entry(path).and_modify(|writes| *writes -= 1)
            && *writes.get() == 0
        {
            writes.remove();
        }
        self.drop_path(path);
    }

    /// The member that was least recently read.
    pub fn oldest(&mut self) -> Option<Arc<Member>> {
        loop {
            let first = self.by_last_read.first_entry()?;
            let (old_rank, member) = (*first.key(), first.get().clone());
            let rank = (member.last_read(), old_rank.1);
            if rank <= old_rank {
                return Some(member);
            }
            first.remove();
            let variants = &mut self.resources.get_mut(&*member.response.request.target)?.variants;
            variants.iter_mut().find(|variant| variant.rank == old_rank)?.rank = rank;
            self.by_last_read.insert(rank, member);
        }
    }

    /// Returns `false` if it is empty.
    pub fn evict_oldest(&mut self) -> bool {
        let Some(oldest) = self.oldest() else { return false };
        self.remove(&oldest);
        true
    }

    fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    fn release(&mut self, variant: Variant) {
        self.by_last_read.remove(&variant.rank);
        self.bytes -= variant.size;
        variant.member.removed.cancel();
    }

    fn remove_if_empty(&mut self, target: &str) {
        let empty = self.resources.get(target).filter(|it| it.variants.is_empty() && it.fetches.is_empty());
        if let Some(path) = empty.map(|resource| resource.path) {
            self.resources.remove(target);
            if let Entry::Occupied(mut targets) = self.targets.entry(path)
                && targets.get_mut().remove(target)
                && targets.get().is_empty()
            {
                targets.remove();
            }
        }
        self.assert_invariants();
    }

    /// In unit tests and simulations, each change ends with this.
    fn assert_invariants(&self) {
        #[cfg(test)]
        crate::common::testing::note_verdict(
            self.check_invariants().map_err(|fault| format!("a cache {fault}")),
        );
    }

    #[cfg(test)]
    fn check_invariants(&self) -> Result<(), &'static str> {
        let require = |holds: bool, fault| holds.then_some(()).ok_or(fault);
        let (mut count, mut bytes) = (0, 0);
        for (target, Resource { path, variants, fetches }) in &self.resources {
            require(!variants.is_empty() || !fetches.is_empty(), "keeps an empty resource")?;
            require(variants.len() <= MAX_VARIANTS, "has too many variants")?;
            require(
                variants.is_empty() || !self.in_doubt.contains_key(path),
                "has a reply for a path in doubt",
            )?;
            require(
                self.targets.get(path).is_some_and(|all| all.contains(target)),
                "hides a target from writes",
            )?;
            for Variant { member, rank, size, .. } in variants {
                let is_ranked = self.by_last_read.get(rank).is_some_and(|ranked| Arc::ptr_eq(ranked, member));
                require(is_ranked, "has a member that cannot be evicted")?;
                require(!member.removed.is_cancelled(), "has a member that is no longer refreshed")?;
                (count, bytes) = (count + 1, bytes + size);
            }
        }
        require((count, bytes) == self.size(), "miscounts its members")?;
        let listed: usize = self.targets.values().map(BTreeSet::len).sum();
        require(listed == self.resources.len(), "lists a target that it does not have")
    }
}
