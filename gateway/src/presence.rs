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
mod roster;

use std::{sync::Arc, time::Duration};

use tidegate_core::{
    bucket::{Bucket, Kind},
    nats::Nats,
};
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

pub use self::{attendance::Attendance, entry::MOST_SUBJECT_BYTES, roster::Roster};
use self::{peers::BEAT_MS, roster::State};
use crate::{
    process::clock,
    protocol::refusal::{Reconnect, Refusal},
    shares::{self, Account},
};

/// How long a request waits for the lists. After a start, that may take three beats.
const PATIENCE: Duration = Duration::from_millis(3 * BEAT_MS);
const MOST_LISTED: usize = 1000;

pub struct Presence {
    nats: Nats,
    bucket: Bucket,
    /// This gateway's, in the bucket's keys.
    name: String,
    roster: Arc<Roster>,
    /// A page needs writing.
    changed: Notify,
    heard: Notify,
}

impl Presence {
    /// It asks nothing of NATS until a channel has presence.
    pub fn new(nats: &Nats, roster: &Arc<Roster>) -> Self {
        let (changed, heard) = Default::default();
        let (bucket, name) = (Bucket::new(nats, Kind::Members), format!("{:016x}", fastrand::u64(..)));
        Self { nats: nats.clone(), bucket, name, roster: roster.clone(), changed, heard }
    }

    pub fn is_up(&self) -> bool {
        self.roster.state.lock().is_up(clock::steady_ms()) && self.nats.is_connected()
    }

    pub fn own_members(&self, channel: &str) -> usize {
        self.roster.state.lock().rooms.own_members(channel)
    }

    /// Whether the channel may have members in this many more rooms.
    pub fn check_capacity(&self, channel: &str, account: &Account, rooms: usize) -> Result<(), Refusal> {
        self.roster.state.lock().rooms.check_capacity(channel, account, rooms)
    }

    /// Waits until the lists have been read whole, at some time since the start.
    pub async fn loaded(&self) -> Result<(), Refusal> {
        self.until(|state| state.peers.are_known()).await
    }

    /// The answer to a request for a room's members.
    pub async fn list(&self, channel: &str, topic: &str) -> Result<String, Refusal> {
        self.until(|state| state.peers.are_known() && state.is_up(clock::steady_ms())).await?;
        let (count, members) = self.roster.state.lock().rooms.list(&entry::room(channel, topic), MOST_LISTED);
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
            match &*self.roster.state.lock() {
                _ if !self.nats.is_connected() => break "NATS is not connected".to_owned(),
                state if holds(state) => return Ok(()),
                State { fault: Some(fault), .. } => break fault.clone(),
                _ => {}
            }
            if timeout_at(deadline, heard).await.is_err() {
                break self
                    .roster
                    .state
                    .lock()
                    .fault
                    .clone()
                    .unwrap_or_else(|| "NATS did not answer in time".to_owned());
            }
        };
        Err(Reconnect::Unavailable.because(format_args!("the members can't be listed for now: {cause}")))
    }
}
