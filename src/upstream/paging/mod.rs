//! Walking the pages of a list.

pub mod link;
pub mod page;
pub mod pages;
