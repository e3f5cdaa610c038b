//! A tick of the worker's one timer. It only looks: what is due is done in the turn of the connection's audience.

use std::{collections::BTreeMap, ops::Range};

use slab::Slab;

use super::{
    audience::Audience,
    connections::{Connections, Key, OpenStream},
    starved,
    subscription::Phase,
};

pub fn begin_tick(audiences: &mut Slab<Box<Audience>>) {
    for (_, audience) in audiences {
        audience.tick.feed_is_up = audience.feed.is_up();
        audience.tick.feed_is_in_doubt = audience.feed.is_in_doubt();
        (audience.tick.feed_is_starved, audience.tick.lagging) = (audience.feed.starvation().is_some(), 0);
    }
}

/// Looks at the connections with these keys.
pub fn look(audiences: &mut Slab<Box<Audience>>, connections: &mut Connections, keys: Range<Key>, now: u64) {
    let mut starved = BTreeMap::<usize, u64>::new();
    for key in keys {
        let Some(OpenStream { connection, subscription }) = connections.stream(key) else { continue };
        let Audience { tick, attention, .. } = &mut *audiences[subscription.audience as usize];
        let is_blocked = connection.link.is_blocked();
        tick.lagging +=
            i64::from((is_blocked || subscription.phase != Phase::Live) && !subscription.cursor.is_replaying());
        if subscription.count_hunger(tick, is_blocked) {
            *starved.entry(subscription.audience as usize).or_default() += 1;
        }
        let is_due = connection.is_heartbeat_due(subscription.permit.settings.config.heartbeat_ms, now)
            || connection.is_over(now)
            || connection.link.is_stalled(now)
            || subscription.is_starved()
            || now >= subscription.deadline
            || subscription.cursor.is_overdue()
            || !is_blocked && subscription.phase == Phase::Paused;
        if is_due {
            attention.enlist(key, connection);
        }
    }
    starved.into_iter().for_each(|(audience, subscribers)| starved::report(&audiences[audience], subscribers, now));
}

pub fn end_tick(audiences: &mut Slab<Box<Audience>>) {
    for (_, audience) in audiences {
        let tick = &mut audience.tick;
        audience
            .channel
            .metrics
            .lagging_readers
            .inc_by(tick.lagging - std::mem::replace(&mut tick.reported_lagging, tick.lagging));
        tick.is_due = true;
        audience.attention.wakers.ask_for_turn();
    }
}
