//! The live end of a channel on this gateway: one reader of its log, shared by all subscribers.
//!
//! The `pump` moves new messages into the `ring`, and the `watchdog` makes it show that it is current. A `cursor` is a
//! reader's place, and takes pages from the ring or from `history`.

mod budget;
mod cursor;
mod handle;
mod index;
mod lazy;
mod live;
mod memory;
mod pump;
mod replay;
mod ring;
mod selector;
mod shared_request;
mod source;
mod starvation;
mod waiters;
mod watchdog;

pub use self::{
    budget::WriteBudget,
    cursor::{Cursor, Step},
    handle::Feed,
    index::{Candidate, Index},
    lazy::LazyFeed,
    live::MarkerObserver,
    memory::Memory,
    selector::{Choice, Resumed, Selector},
    starvation::{DOUBT, STARVATION, Starvation},
};
