//! Sends subscribers away when their channel owes seats or memory to the others. They are told to reconnect, and
//! resume from their ids, so nothing is lost.

use std::time::Duration;

use super::{
    audience::{Audience, TURN, WRITE},
    subscriber::Phase,
};
use crate::{
    admission::backlog::LEAST_BYTES,
    protocol::control_event::{Ending, Reconnect},
    shares::Resource,
};

/// A subscriber that is to go.
pub struct Eviction {
    key: u32,
    /// The key may be another subscriber's by then.
    connection: u64,
    ending: Ending,
}

impl Audience {
    /// Call at every tick.
    pub fn choose_evictions(&mut self) {
        if !self.evictions.is_empty() {
            return;
        }
        let account = &self.channel.account;
        let staying = || self.subscribers.iter().rev().filter(|(_, found)| !matches!(found.phase, Phase::Leaving(_)));
        let mut holders = Vec::new();
        if let Some(buffers) = self.state.backlog.while_short_of_memory() {
            let unread = staying().map(|(key, found)| (found.link.unread(&buffers, self.now), key, found.connection));
            holders.extend(unread.filter(|(bytes, ..)| *bytes >= LEAST_BYTES));
            holders.sort_unstable();
        }
        self.backlog.resize(holders.iter().map(|(bytes, ..)| bytes).sum());
        while let Some((bytes, key, connection)) =
            holders.pop_if(|(bytes, ..)| account.collect(Resource::Backlog, *bytes))
        {
            self.backlog.resize(self.backlog.amount() - bytes);
            self.evictions.push(Eviction { key: key as u32, connection, ending: Ending::Evicted });
        }
        if account.owed(Resource::Seats) > 0 {
            let ending = Ending::Reconnect(Reconnect::Overloaded);
            let owed = staying().take_while(|_| account.collect(Resource::Seats, 1));
            self.evictions.extend(owed.map(|(key, found)| Eviction {
                key: key as u32,
                connection: found.connection,
                ending,
            }));
        }
    }

    pub fn evict(&mut self) {
        while self.work < TURN
            && let Some(Eviction { key, connection, ending }) = self.evictions.pop()
        {
            let found = self.subscribers.get(key as usize);
            if found.is_some_and(|found| found.connection == connection && !matches!(found.phase, Phase::Leaving(_))) {
                self.work += WRITE;
                self.with(key, |_| Err(ending));
            }
        }
    }

    /// Near the memory limit, a channel that has written its share waits for the next reading of memory.
    pub fn must_hold_back(&self) -> bool {
        self.state.capacity.headroom.has_limit() && !self.channel.account.has_room(Resource::Writes, 1)
    }

    pub fn count_writes(&mut self) {
        let written = std::mem::take(&mut self.written);
        if written > 0 && self.state.capacity.headroom.has_limit() {
            self.channel.account.hold(Resource::Writes, written).keep_for(Duration::from_secs(1));
        }
    }
}
