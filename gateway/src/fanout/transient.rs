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
                skipped += if outcome == Ok(Visited::Behind) { round.events } else { 0 };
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

#[derive(PartialEq)]
enum Visited {
    Served,
    Behind,
    /// It has left the group since the round began.
    Gone,
}

fn visit(audience: &mut Audience, connections: &mut Connections, key: Key, round: &Round) -> Result<Visited, Ending> {
    let state = |audience: &Audience, connections: &mut Connections| match connections.find(audience.key, key) {
        Some((connection, subscription))
            if Rc::ptr_eq(&audience.groups.get(subscription.membership).request, &round.request) =>
        {
            let keeps_up = subscription.phase == Phase::Live && !connection.link.is_backed_up();
            if keeps_up { Visited::Served } else { Visited::Behind }
        }
        _ => Visited::Gone,
    };
    audience.turn.work += 1;
    // A review may pause the subscription, or move it to another group.
    if state(audience, connections) == Visited::Served {
        review(audience, connections, key)?;
    }
    let visited = state(audience, connections);
    if visited == Visited::Served {
        audience.turn.count_write(round.chunk.len());
        connections.get(key).0.send_transient(
            &round.chunk,
            round.events,
            &audience.channel.metrics,
            audience.turn.now,
        )?;
    }
    Ok(visited)
}
