//! What forwarded bodies take of `max_working_memory`.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::links::Linked;
use crate::common::budget::{Budget, Exhausted, Permit, Share, UNCOUNTED};

/// About what the two connections buffer of a stream whose receiver is slower than its sender.
pub const STREAM_BUFFERS: usize = 800 << 10;

/// The room for a reply's body, while it is gathered or streamed.
pub struct BodyMemory {
    pub permit: Permit,
    /// Why the body was not gathered, if that was for lack of room.
    pub refusal: Option<Exhausted>,
    may_refuse: bool,
}

/// Counts a shareable body as working memory whenever callers keep it alive and no cache has it. In a cache it counts
/// against `max_memory` instead.
pub struct SharedBody {
    budget: Budget,
    size: usize,
    /// The permit, and how many members of a cache have this body.
    state: Mutex<(Permit, usize)>,
    /// The body with its links filled in for one origin, while any caller is being sent that.
    at_origin: Mutex<(Box<str>, Weak<Bytes>)>,
}

/// A member of a cache has the body, until this is dropped.
pub struct InCache(Arc<SharedBody>);

/// Bytes that keep something else alive.
struct Owning<Owner>(Bytes, Owner);

impl BodyMemory {
    pub fn new(permit: Permit, may_refuse: bool) -> Self {
        Self { permit, refusal: None, may_refuse }
    }

    pub fn reserve(&mut self, bytes: usize) -> Result<(), Exhausted> {
        if !self.may_refuse {
            self.permit.count(bytes);
            return Ok(());
        }
        self.permit.try_reserve(bytes)
    }

    pub fn into_permit(mut self, bytes: usize) -> Permit {
        self.permit.count(bytes);
        self.permit
    }
}

impl SharedBody {
    /// Makes `body`, which `permit` counts so far, keep its account alive. `None` for a body too small to count.
    pub fn new(body: &mut Linked, permit: Permit, budget: &Budget) -> Option<Arc<Self>> {
        let size = Some(body.text.len()).filter(|&size| size > UNCOUNTED)?;
        let shared = Arc::new(Self {
            budget: budget.clone(),
            size,
            state: (permit, 0).into(),
            at_origin: Mutex::default(),
        });
        body.text = Bytes::from_owner(Owning(body.text.clone(), shared.clone()));
        Some(shared)
    }

    pub fn enter_cache(self: &Arc<Self>) -> InCache {
        let (permit, members) = &mut *self.state.lock();
        *members += 1;
        permit.count(0);
        InCache(self.clone())
    }

    /// Like [`Linked::at_origin`], with one counted copy for all callers who come together.
    pub fn at_origin(&self, body: &Linked, origin: &str) -> Bytes {
        let (known_origin, known) = &mut *self.at_origin.lock();
        let text = known.upgrade().filter(|_| **known_origin == *origin).unwrap_or_else(|| {
            let (text, mut permit) = (body.at_origin(origin), self.budget.permit(Share::Callers));
            permit.count(text.len());
            Arc::new(permit.attach(text))
        });
        (*known_origin, *known) = (origin.into(), Arc::downgrade(&text));
        Bytes::from_owner(Owning(Bytes::clone(&text), text))
    }
}

impl Drop for InCache {
    fn drop(&mut self) {
        let (permit, members) = &mut *self.0.state.lock();
        *members -= 1;
        if *members == 0 {
            permit.count(self.0.size);
        }
    }
}

impl<Owner> AsRef<[u8]> for Owning<Owner> {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
