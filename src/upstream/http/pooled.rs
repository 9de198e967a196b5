//! Counts the connections that the clients' pools may be keeping open, over all hosts.
//!
//! reqwest says when it opens a connection, and not when it closes one. So each connection counts until its client
//! is dropped, which closes those that are idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub struct PooledTotal(Arc<AtomicUsize>);

/// One client's part of the total.
pub struct PooledCount {
    own: AtomicUsize,
    total: Arc<AtomicUsize>,
}

impl PooledTotal {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn for_new_client(&self) -> Arc<PooledCount> {
        Arc::new(PooledCount { own: 0.into(), total: self.0.clone() })
    }
}

impl PooledCount {
    pub fn add_connection(&self) {
        self.own.fetch_add(1, Relaxed);
        self.total.fetch_add(1, Relaxed);
    }
}

impl Drop for PooledCount {
    fn drop(&mut self) {
        self.total.fetch_sub(*self.own.get_mut(), Relaxed);
    }
}
