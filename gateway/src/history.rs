//! Where a page of a channel's past comes from, and a snapshot's list.
//!
//! It reads the channel's log, and knows of the live end only what a [`Timeline`] tells.

mod cache;
pub mod cost;
mod holes;
mod lanes;
mod large;
mod page;
mod pages;
mod parked;
mod scan;
mod snapshot;
mod subjects;
mod timeline;

pub use self::{
    cache::PageCache,
    lanes::Lane,
    large::LargeEvents,
    page::{Missing, PAGE_MESSAGES, Page},
    pages::{PageReader, Want},
    scan::Scanner,
    snapshot::{List, Listing, Snapshots},
    timeline::{RECOVERY, Session, Timeline, View},
};
