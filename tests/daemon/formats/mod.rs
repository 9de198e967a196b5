//! Replies as servers really send them.
