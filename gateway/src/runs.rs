//! Runs: streams that end. docs/reference/runs.md has what users see of them.
//!
//! A run is the events of one `upload`, between `markers` in the channel's own log. A reader is an ordinary cursor with
//! a selector, `following`. `leases` ends the runs whose gateways have died.
//!
//! The rest of the gateway meets runs at four points:
//!
//! | who | calls |
//! |---|---|
//! | `http/runs.rs` | [`Upload`] and [`cancel`] |
//! | `reading` | [`open_cursor`], for a request that names a run |
//! | a cursor | its [`Selector`](crate::feed::Selector) |
//! | the pump | its [`MarkerObserver`](crate::feed::MarkerObserver) |

mod following;
mod leases;
mod markers;
mod reader;
mod tally;
mod upload;

pub use self::{
    reader::open_cursor,
    upload::{Upload, cancel},
};
