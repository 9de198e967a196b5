//! Lets entries share the parts that they have in common. A large config is mostly one entry, repeated.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

const MAX_KEPT: usize = 16;

/// The last few distinct values that were read.
pub struct Shared<T>(Mutex<VecDeque<Arc<T>>>);

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: PartialEq> Shared<T> {
    pub fn share(&self, value: T) -> Arc<T> {
        let mut kept = self.0.lock();
        if let Some(same) = kept.iter().find(|known| ***known == value) {
            return same.clone();
        }
        kept.truncate(MAX_KEPT - 1);
        let value = Arc::new(value);
        kept.push_front(value.clone());
        value
    }
}
