//! Everything that this gateway knows of members, as streams and the exchange with other gateways both see it.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    own::Own,
    peers::{BEAT_MS, Peers},
    rooms::Rooms,
};
use crate::shares::Shares;

/// A gateway that hasn't read its own beat back for this long takes NATS to be away.
pub const DEAF_MS: u64 = 2 * BEAT_MS;

pub struct Roster {
    pub(super) state: Mutex<State>,
    /// Something may be due sooner than was thought.
    pub(super) stirred: Notify,
}

pub(super) struct State {
    pub rooms: Rooms,
    pub own: Own,
    pub peers: Peers,
    /// When this gateway last read its own beat back, on the steady clock.
    pub heard: Option<u64>,
    /// Why it can't, once that has lasted.
    pub fault: Option<String>,
}

impl State {
    pub fn is_up(&self, now: u64) -> bool {
        self.heard.is_some_and(|heard| now < heard + DEAF_MS)
    }
}

impl Roster {
    pub fn new(shares: &Arc<Shares>) -> Arc<Self> {
        let (own, peers, stirred) = Default::default();
        let state = Mutex::new(State { rooms: Rooms::new(shares), own, peers, heard: None, fault: None });
        Arc::new(Self { state, stirred })
    }
}
