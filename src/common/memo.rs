//! Remembers results that are costly to make, within a budget of bytes.

use std::hash::Hash;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

/// It has one shard, since no item may outweigh its shard's share of the budget.
pub fn weighted<Key: Eq + Hash, Item: Clone, Scale: Weighter<Key, Item> + Clone>(
    usual_count: usize,
    bytes: u64,
    scale: Scale,
) -> Cache<Key, Item, Scale> {
    match OptionsBuilder::new().shards(1).estimated_items_capacity(usual_count).weight_capacity(bytes).build()
    {
        Ok(options) => {
            Cache::with_options(options, scale, DefaultHashBuilder::default(), DefaultLifecycle::default())
        }
        Err(_) => Cache::with_weighter(usual_count, bytes, scale),
    }
}
