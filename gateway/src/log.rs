//! A channel's stored events. The rest of the gateway reads and writes them through [`EventLog`] alone.
//!
//! [`JetStream`] is that trait on NATS, and `simulated` is the same in memory. `conformance` holds both to one suite.

mod channel_log;
#[cfg(test)]
mod conformance;
mod event_log;
pub mod format;
mod jetstream;
mod judgement;
#[cfg(test)]
pub mod simulated;

pub use tidegate_core::nats::{Consumer, DeliverPolicy, DirectRead, Error, Item, Stored, StreamState};

pub use self::{
    channel_log::{ChannelLog, MANY_SUBJECTS},
    event_log::{EventLog, Lookup},
    jetstream::JetStream,
};
