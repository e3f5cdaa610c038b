//! JetStream in memory, on the runtime's clock, with the faults that docs/internals/architecture.md lists as its traps.
//!
//! A `store` is what a stream holds, the `server` is what happens to that, a `wire` is one gateway's connection,
//! and the `client` makes requests on that. All chance comes from this thread's `fastrand`, so a seed repeats.

mod client;
mod consumer;
mod server;
mod store;
mod wire;

pub use self::{
    client::SimulatedLog,
    server::{Conditions, Server},
    store::{Limits, Record, Removal, Store},
    wire::Wire,
};
