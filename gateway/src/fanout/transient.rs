//! Writes transient events to the subscriptions that keep up, in the time that stored events leave.

use std::rc::Rc;

use super::{
    audience::{Audience, TURN},
    connections::{Connections, Key},
    leave::end_on,
    review::review,
    subscription::Phase,
    transient_queue::{Round, Step},
};
use crate::protocol::ending::Ending;

/// Tells whether it stopped with work left.
pub fn deliver(audience: &mut Audience, connections: &mut Connections) -> bool {
    let Some(mut queue) = audience.transients.take() else { return false };
    let (dropped, mut skipped) = (queue.drop_stale(audience.turn.now), 0);
    // Whatever ends either wait also brings another turn.
    let mut has_more = !audience.turn.is_held_back && !has_stored_events_waiting(audience);
    audience.turn.work = 0;
    while has_more && audience.turn.work < TURN {
        match queue.step(&audience.groups) {
            Step::Visit(key, round) => {
                let outcome = visit(audience, connections, key, round);
                skipped += if outcome == Ok(false) { round.events } else { 0 };
                end_on(outcome.map(drop), audience, connections, key);
            }
            Step::Prepared(work) => audience.turn.work += work,
            Step::Done => has_more = false,
        }
    }
    audience.channel.metrics.transient_events.add("skipped", skipped);
    audience.channel.metrics.transient_events.add("dropped", dropped);
    audience.transients = Some(queue);
    has_more
}

fn has_stored_events_waiting(Audience { feed, progress, groups, .. }: &Audience) -> bool {
    let (epoch, head) = feed.head();
    groups.waiting() > 0 || groups.is_routing() || (epoch, head.sequence) != (progress.epoch, progress.routed.sequence)
}

/// Tells whether the member has been sent the round's events.
fn visit(audience: &mut Audience, connections: &mut Connections, key: Key, round: &Round) -> Result<bool, Ending> {
    // It may have left the group since the round began. A review too may move it, or pause it.
    let is_in_step = |audience: &Audience, connections: &mut Connections| {
        connections.find(audience.key, key).is_some_and(|(_, subscription)| {
            let group = audience.groups.get(subscription.membership);
            Rc::ptr_eq(&group.request, &round.request)
                && subscription.phase == Phase::Live
                && audience.progress.is_in_step(subscription, group)
        })
    };
    audience.turn.work += 1;
    let is_sent = is_in_step(audience, connections)
        && review(audience, connections, key)?
        && is_in_step(audience, connections)
        && connections.get(key).0.offer(&round.chunk, round.events, &audience.channel.metrics, audience.turn.now)?;
    if is_sent {
        audience.turn.count_write(round.chunk.len());
    }
    Ok(is_sent)
}
