//! Transient events: never stored, and handed to the workers and to the other gateways as they come.
//!
//! A `parcel` of them goes to each worker's `mailbox` for the channel, and the `relay` sends it on as `record`s.

mod mailbox;
mod parcel;
pub mod record;
mod relay;

pub use self::{
    mailbox::{Mailbox, Mailboxes},
    parcel::Parcel,
    record::Record,
    relay::Relay,
};

/// The most data in one.
pub const MOST_BYTES: u64 = 64 * 1024;
