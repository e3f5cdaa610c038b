//! A tick of the worker's one timer. It only looks: what is due is done by the channel that pays for the connection.

use std::{collections::BTreeMap, ops::Range};

use slab::Slab;

use super::{audience::Audience, connections::Connections, starved, subscription::Phase};

pub fn begin_tick(audiences: &mut Slab<Box<Audience>>) {
    for (_, audience) in audiences {
        audience.tick.feed_is_up = audience.feed.is_up();
        audience.tick.feed_is_in_doubt = audience.feed.is_in_doubt();
        (audience.tick.feed_is_starved, audience.tick.lagging) = (audience.feed.starvation().is_some(), 0);
    }
}

/// Looks at the connections with these keys.
pub fn look(audiences: &mut Slab<Box<Audience>>, connections: &mut Connections, keys: Range<u32>, now: u64) {
    let mut starved = BTreeMap::<usize, u64>::new();
    for key in keys {
        let Some(stream) = connections.stream(key) else { continue };
        let is_blocked = stream.connection.link.is_blocked();
        let mut is_due =
            stream.is_heartbeat_due(now) || stream.connection.is_over(now) || stream.connection.link.is_stalled(now);
        for subscription in stream.subscriptions.iter_mut() {
            let tick = &mut audiences[subscription.audience as usize].tick;
            tick.lagging +=
                i64::from((is_blocked || subscription.phase != Phase::Live) && !subscription.cursor.is_replaying());
            if subscription.count_hunger(tick, is_blocked) {
                *starved.entry(subscription.audience as usize).or_default() += 1;
            }
            is_due |= subscription.is_starved()
                || now >= subscription.deadline
                || subscription.cursor.is_overdue()
                || !is_blocked && subscription.phase == Phase::Paused;
        }
        if is_due {
            audiences[stream.subscriptions[0].audience as usize].attention.enlist(key, &mut stream.connection);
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
