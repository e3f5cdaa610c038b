//! Who gets in: by their token, by the capacity that is left, and by whether the gateway is on its way out.
//!
//! Streams, polls, publishes and uploads all come through [`Entrance::admit`], whatever the channel's kind of access.
//! While they last, [`Permit::recheck`] holds them to the channel as it is then.

pub mod access;
pub mod backlog;
pub mod drain;
mod entrance;
pub mod headroom;
pub mod limits;
mod need;
mod permit;
pub mod quota;
mod settings;
mod writers;

pub use self::{
    entrance::{Admission, Admitted, Entrance},
    need::{Action, Caller, Need},
    permit::{Lapse, Permit, Present, Recheck},
    settings::Settings,
};
