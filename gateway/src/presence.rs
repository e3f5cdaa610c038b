//! Who is in each room, across all gateways. A room is one topic of a channel with presence.
//!
//! Each gateway writes its `own` members to a bucket, a page at a time, and reads those of its `peers`. `rooms` merges
//! both, and gathers what its watchers are told. Those three have no I/O and no clock; `exchange` brings both.

mod attendance;
mod entry;
mod exchange;
mod own;
mod peers;
mod rooms;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tidegate_core::{
    bucket::{Bucket, Kind},
    nats::Nats,
};
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

pub use self::{attendance::Attendance, entry::MOST_SUBJECT_BYTES};
use self::{own::Own, peers::Peers, rooms::Rooms};
use crate::{
    process::clock,
    protocol::{control_event::Reconnect, refusal::Refusal},
    shares::{self, Account, Shares},
};

/// A gateway writes this often that it lives.
const BEAT_MS: u64 = 2000;
/// A gateway that hasn't read its own beat back for this long takes NATS to be away.
const DEAF_MS: u64 = 2 * BEAT_MS;
/// How long a request waits for the lists. After a start, that may take three beats.
const PATIENCE: Duration = Duration::from_millis(3 * BEAT_MS);
const MOST_LISTED: usize = 1000;

pub struct Presence {
    nats: Nats,
    bucket: Bucket,
    /// This gateway's, in the bucket's keys.
    name: String,
    state: Mutex<State>,
    /// Something may be due sooner than was thought.
    stirred: Notify,
    /// A page needs writing.
    changed: Notify,
    heard: Notify,
}

struct State {
    rooms: Rooms,
    own: Own,
    peers: Peers,
    /// When this gateway last read its own beat back, on the steady clock.
    heard: Option<u64>,
    /// Why it can't, once that has lasted.
    fault: Option<String>,
}

impl State {
    fn is_up(&self, now: u64) -> bool {
        self.heard.is_some_and(|heard| now < heard + DEAF_MS)
    }
}

impl Presence {
    /// It asks nothing of NATS until a channel has presence.
    pub fn new(nats: &Nats, shares: &Arc<Shares>) -> Arc<Self> {
        let (own, peers, stirred, changed, heard) = Default::default();
        let state = Mutex::new(State { rooms: Rooms::new(shares), own, peers, heard: None, fault: None });
        let (bucket, name) = (Bucket::new(nats, Kind::Members), format!("{:016x}", fastrand::u64(..)));
        Arc::new(Self { nats: nats.clone(), bucket, name, state, stirred, changed, heard })
    }

    pub fn is_up(&self) -> bool {
        self.state.lock().is_up(clock::steady_ms()) && self.nats.is_connected()
    }

    pub fn own_members(&self, channel: &str) -> usize {
        self.state.lock().rooms.own_members(channel)
    }

    /// Whether the channel may have members in this many more rooms.
    pub fn check_room(&self, channel: &str, account: &Account, rooms: usize) -> Result<(), Refusal> {
        self.state.lock().rooms.check_room(channel, account, rooms)
    }

    /// Waits until the lists have been read whole, at some time since the start.
    pub async fn loaded(&self) -> Result<(), Refusal> {
        self.until(|state| state.peers.are_known()).await
    }

    /// The answer to a request for a room's members.
    pub async fn list(&self, channel: &str, topic: &str) -> Result<String, Refusal> {
        self.until(|state| state.peers.are_known() && state.is_up(clock::steady_ms())).await?;
        let (count, members) = self.state.lock().rooms.list(&entry::room(channel, topic), MOST_LISTED);
        // It may come to megabytes, and so is copied once, in steps.
        let mut list = format!(r#"{{"count":{count},"members":["#);
        list.reserve_exact(members.iter().map(|member| member.shown.len() + 1).sum::<usize>() + 2);
        for (place, member) in members.iter().enumerate() {
            list.extend([if place == 0 { "" } else { "," }, &member.shown]);
            if place % 64 == 63 {
                shares::pace().await;
            }
        }
        Ok(list + "]}")
    }

    async fn until(&self, holds: impl Fn(&State) -> bool) -> Result<(), Refusal> {
        let deadline = Instant::now() + PATIENCE;
        let cause = loop {
            let heard = self.heard.notified();
            match &*self.state.lock() {
                _ if !self.nats.is_connected() => break "NATS is not connected".to_owned(),
                state if holds(state) => return Ok(()),
                State { fault: Some(fault), .. } => break fault.clone(),
                _ => {}
            }
            if timeout_at(deadline, heard).await.is_err() {
                break self.state.lock().fault.clone().unwrap_or_else(|| "NATS did not answer in time".to_owned());
            }
        };
        Err(Reconnect::Unavailable.because(format_args!("the members can't be listed for now: {cause}")))
    }
}
