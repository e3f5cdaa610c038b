//! Sends connections away when their channel owes seats or memory to the others. They are told to
//! reconnect, and resume from their ids, so nothing is lost.

use std::time::Duration;

use super::{
    audience::{Audience, Eviction, TURN, WRITE},
    connections::Connections,
    leave::end_on,
};
use crate::{
    admission::backlog::LEAST_BYTES,
    protocol::{ending::Ending, refusal::Reconnect},
    shares::Resource,
};

/// Call at every tick.
pub fn choose(audience: &mut Audience, connections: &mut Connections) {
    let Audience { channel, attention, shares, .. } = audience;
    if !attention.evictions.is_empty() {
        return;
    }
    let (account, buffers) = (&channel.account, audience.admission.backlog.while_short_of_memory());
    let (owes_seats, mut staying, mut holders) = (account.owed(Resource::Seats) > 0, Vec::new(), Vec::new());
    if !owes_seats && buffers.is_none() {
        return shares.backlog.resize(0);
    }
    for key in audience.groups.members() {
        let (connection, _) = connections.get(key);
        if connection.ending.is_none() {
            let unread = buffers.as_ref().map_or(0, |buffers| connection.link.unread(buffers, audience.turn.now));
            holders.extend((unread >= LEAST_BYTES).then_some((unread, key, connection.id)));
            staying.extend(owes_seats.then_some((key, connection.id)));
        }
    }
    holders.sort_unstable();
    shares.backlog.resize(holders.iter().map(|(bytes, ..)| bytes).sum());
    while let Some((bytes, key, connection)) = holders.pop_if(|(bytes, ..)| account.collect(Resource::Backlog, *bytes))
    {
        shares.backlog.resize(shares.backlog.amount() - bytes);
        attention.evictions.push(Eviction { key, connection, ending: Ending::Evicted });
    }
    // Mostly the newest come first then.
    staying.sort_unstable();
    while let Some((key, connection)) = staying.pop_if(|_| account.collect(Resource::Seats, 1)) {
        attention.evictions.push(Eviction { key, connection, ending: Ending::Reconnect(Reconnect::Overloaded) });
    }
}

pub fn evict(audience: &mut Audience, connections: &mut Connections) {
    while audience.turn.work < TURN
        && let Some(Eviction { key, connection, ending }) = audience.attention.evictions.pop()
    {
        if connections
            .find(audience.key, key)
            .is_some_and(|(found, _)| found.id == connection && found.ending.is_none())
        {
            audience.turn.work += WRITE;
            end_on(Err(ending), audience, connections, key);
        }
    }
}

/// Near the memory limit, a channel that has written its share waits for the next reading of memory.
pub fn must_hold_back(audience: &Audience) -> bool {
    audience.admission.capacity.headroom.has_limit() && !audience.channel.account.has_capacity(Resource::Writes, 1)
}

pub fn count_writes(audience: &mut Audience) {
    let written = std::mem::take(&mut audience.turn.written);
    if written > 0 && audience.admission.capacity.headroom.has_limit() {
        audience.channel.account.hold(Resource::Writes, written).keep_for(Duration::from_secs(1));
    }
}
