//! Runs: streams that end. docs/reference/runs.md has what users see of them.
//!
//! A run is a series of events between `markers` in the channel's own log. Whoever wrote the topic's last marker has a
//! `claim` on the run, and alone can add to it, as an `upload`. A `named` run goes from one request's claim to the
//! next's. A reader is an ordinary cursor with a selector, `following`. `leases` ends the runs that nobody writes.
//!
//! The rest of the gateway meets runs at four points:
//!
//! | who | calls |
//! |---|---|
//! | `http/runs` | [`Upload`], [`Named`], [`cancel`] and [`list`] |
//! | `reading` | [`open_cursor`], for a request that names a run |
//! | a cursor | its [`Selector`](crate::feed::Selector) |
//! | the pump | its [`MarkerObserver`](crate::feed::MarkerObserver) |

mod claim;
mod following;
mod leases;
mod list;
mod markers;
mod named;
mod parking;
mod past;
mod reader;
mod repeat;
mod tally;
mod upload;
mod waiting;
mod window;

pub use self::{
    claim::{Halt, Pace},
    list::list,
    named::{Found, Named, Opening},
    reader::open_cursor,
    repeat::Repeat,
    upload::{Upload, cancel},
};
