//! The hot path: routes the feed's new events to groups, and visits the members that keep up.

use std::mem;

use super::{
    audience::Audience,
    connections::{Connections, Key},
    deliver::bring_up_to_date,
    groups::Visit,
    leave::end_on,
    review::review,
    subscription::Phase,
};
use crate::{process::clock, protocol::position::Position, shares::Resource};

/// What routing may take of a turn, in matches of a short topic against a pattern. One event may take as much again.
const MATCHES: usize = 4096;
/// An audience's events in delivery are counted in steps of this, so that one that keeps up takes no lock.
const WEIGHT_STEP: usize = 64 * 1024;

/// Tells whether the feed has events that must wait for a later turn.
pub fn route_and_sweep(audience: &mut Audience, connections: &mut Connections) -> bool {
    let has_more = route(audience, connections);
    if !audience.groups.is_routing() {
        audience.turn.work = 0;
        sweep(audience, connections);
    }
    count_weight(audience);
    has_more
}

fn route(audience: &mut Audience, connections: &mut Connections) -> bool {
    let mut matches = 2 * MATCHES;
    if audience.groups.is_routing() {
        go_on_routing(audience, &mut matches);
        return true;
    }
    loop {
        let ((epoch, head), progress) = (audience.feed.head(), &audience.progress);
        if (epoch, head.sequence) == (progress.epoch, progress.routed.sequence) {
            return false;
        }
        let Some(page) = audience.feed.recent(progress.routed.sequence).filter(|page| page.epoch == progress.epoch)
        else {
            if audience.groups.waiting() == 0 {
                skip_to(audience, connections, epoch, head);
            }
            return true;
        };
        for event in page.events_after(progress.routed.sequence) {
            if matches < MATCHES || !may_route_more(audience) {
                return true;
            }
            audience.groups.begin_routing(event.clone());
            if !go_on_routing(audience, &mut matches) {
                return true;
            }
        }
        audience.progress.routed = page.end;
    }
}

/// Tells whether the event has reached all of its groups.
fn go_on_routing(Audience { groups, progress, .. }: &mut Audience, matches: &mut usize) -> bool {
    let Some((event, members)) = groups.route(matches) else { return false };
    (progress.routed, progress.weight) = (event.position, progress.weight + event.weight);
    progress.next_cycle.push((event, members));
    true
}

/// Logs keep their events alive even if the ring drops them, so they have a bound of their own.
fn may_route_more(audience: &mut Audience) -> bool {
    let weight = audience.progress.weight;
    if weight < WEIGHT_STEP {
        return true;
    }
    count_weight(audience);
    let is_new_step = mem::replace(&mut audience.progress.checked_step, 0) != weight / WEIGHT_STEP;
    let fits = weight <= audience.feed.memory.sweep_limit()
        && (!is_new_step || audience.channel.account.has_capacity(Resource::Sweeps, WEIGHT_STEP));
    if fits {
        audience.progress.checked_step = weight / WEIGHT_STEP;
    }
    fits
}

fn count_weight(audience: &mut Audience) {
    audience.shares.in_delivery.resize(audience.progress.weight / WEIGHT_STEP * WEIGHT_STEP);
}

/// The ring no longer has what follows. Each subscription asks the feed, which has it or tells of the gap.
fn skip_to(audience: &mut Audience, connections: &mut Connections, epoch: u32, head: Position) {
    for key in audience.groups.members() {
        let (_, subscription) = connections.get(key);
        if subscription.phase == Phase::Live {
            audience.progress.settle(subscription, audience.groups.get(subscription.membership));
            subscription.phase = Phase::Paused;
        }
    }
    (audience.progress.epoch, audience.progress.routed) = (epoch, head);
    audience.progress.writes.clear();
    audience.groups.set_floors(head.sequence);
    audience.enlist_if(connections, |subscription| subscription.phase == Phase::Paused);
}

fn sweep(audience: &mut Audience, connections: &mut Connections) {
    while audience.turn.work < audience.turn.for_rounds || audience.groups.waiting() == 0 {
        if audience.progress.rounds_left == 0 && !begin_cycle(audience) {
            return audience.progress.writes.clear();
        }
        audience.turn.work += 1;
        match audience.groups.next_visit() {
            Some(Visit::Member(key)) => visit(audience, connections, key),
            Some(Visit::RoundOver) => audience.progress.rounds_left -= 1,
            None => audience.progress.rounds_left = 0,
        }
    }
}

/// Ends the last cycle, and tells whether there is anything for another.
fn begin_cycle(Audience { progress, channel, groups, .. }: &mut Audience) -> bool {
    let (metrics, now) =
        (&channel.metrics, if progress.cycle.is_empty() { 0 } else { clock::unix().as_micros() as u64 });
    for (event, subscribers) in progress.cycle.drain(..) {
        progress.weight -= event.weight;
        let delivery = event.delivery.as_ref();
        let trace = delivery.and_then(|span| span.sent(&metrics.channel, event.position.sequence, subscribers));
        if subscribers > 0 || trace.is_some() {
            metrics.delivery_latency.observe(now.saturating_sub(event.position.time) as f64 / 1e6, trace);
        }
    }
    mem::swap(&mut progress.cycle, &mut progress.next_cycle);
    progress.rounds_left = groups.waiting();
    progress.rounds_left > 0 || !progress.cycle.is_empty()
}

fn visit(audience: &mut Audience, connections: &mut Connections, key: Key) {
    let (connection, subscription) = connections.get(key);
    if subscription.phase == Phase::Live && !connection.link.is_blocked() {
        let outcome = match review(audience, connections, key) {
            Ok(true) => bring_up_to_date(audience, connections, key),
            other => other.map(drop),
        };
        end_on(outcome, audience, connections, key);
    }
}
