//! The gateway: HTTP, access, feeds and fan-out. Internal to Tidegate: no stable API.
//!
//! Each module is a stage of a stream's way, and uses only those that docs/internals/architecture.md lists below it. `server`
//! turns a connection into requests, `http` decides on one with `admission`, a cursor finds its place in the
//! channel's `feed`, and `fanout` writes to its `link` from then on.

// A build for fuzzing leaves the server out, so that only the parsers are compiled to code.
#![cfg_attr(fuzzing, allow(dead_code, unused_imports))]

mod admission;
mod broker;
mod catalog;
mod fanout;
mod feed;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod history;
mod http;
mod link;
mod log;
mod metrics;
mod presence;
mod process;
mod protocol;
mod reading;
mod runs;
mod server;
mod shares;
#[cfg(test)]
mod simulation;
mod state;
mod transient;

#[cfg(not(fuzzing))]
pub use self::{
    admission::access::{Explanation, explain},
    server::{Gateway, Handle, Mode, Options, StartError},
    shares::cadence::before_idling,
};
