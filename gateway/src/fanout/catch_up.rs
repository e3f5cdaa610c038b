//! Serves the subscriptions that aren't in step: replays, snapshots, slow readers, and all after a gap.
//!
//! Each takes one page at a time from the feed and goes to the back of the queue, and only while its link takes bytes.
//! So memory doesn't grow with their number, and none can starve the live ones.

use tracing::debug;

use super::{
    audience::{Audience, TURN},
    connections::{Connections, Key},
    deliver::{self, bring_up_to_date},
    leave::end_on,
    presence,
    progress::chunk_of,
    read_queue::Read,
    review::review,
    subscription::Phase,
};
use crate::{
    feed::Step,
    protocol::{control_event::ControlEvent, ending::Ending},
    shares::is_time_to_yield,
};

/// Tells whether it stopped with work left.
pub fn catch_up(audience: &mut Audience, connections: &mut Connections) -> bool {
    while audience.turn.work < TURN {
        // A read that the ring can serve is done in the course of polling it.
        if audience.turn.work > 0 && is_time_to_yield() {
            break;
        }
        if let Some(read) = audience.reads.finished() {
            let key = read.key;
            audience.turn.work += 4;
            end_on(take(audience, connections, read), audience, connections, key);
        } else if let Some(key) = audience.reads.next_up() {
            begin_read(audience, connections, key);
        } else {
            return false;
        }
    }
    true
}

fn begin_read(audience: &mut Audience, connections: &mut Connections, key: Key) {
    if let Some((_, subscription)) =
        connections.find(audience.key, key).filter(|(_, found)| found.phase == Phase::Behind)
    {
        let (cursor, request) =
            (subscription.cursor.clone(), audience.groups.get(subscription.membership).request.clone());
        subscription.phase = Phase::Reading(audience.reads.begin(key, cursor, audience.feed.clone(), request));
    }
}

fn take(audience: &mut Audience, connections: &mut Connections, read: Read) -> Result<(), Ending> {
    let (Read { key, ticket, cursor, step, .. }, own) = (read, audience.key);
    let is_awaited = |connections: &mut Connections| {
        connections.find(own, key).is_some_and(|(_, found)| found.phase == Phase::Reading(ticket))
    };
    // A review may change the request that the read was made for.
    if !is_awaited(connections) || !review(audience, connections, key)? || !is_awaited(connections) {
        return Ok(());
    }
    let ((connection, subscription), metrics) = (connections.get(key), &audience.channel.metrics);
    subscription.phase = Phase::Paused;
    let (events, gap) = match step {
        Ok(Step::Events(events)) => (events, None),
        Ok(Step::Gap(gap)) => (Vec::new(), Some(gap)),
        Ok(Step::End) => return Ok(()),
        Err(error) => {
            debug!(channel = metrics.channel, %error, "a subscriber can't catch up for now");
            audience.reads.last_error = Some((audience.turn.now, error));
            return Ok(());
        }
    };
    gap.inspect(|gap| connection.record_gap(*gap, metrics));
    if cursor.position != subscription.cursor.position && !subscription.is_starved() {
        subscription.hungry_ticks = 0;
    }
    subscription.cursor = cursor;
    let encoding = audience.groups.get(subscription.membership).request.encoding;
    let ready = deliver::ready(audience, connection, subscription, events.len());
    if let Some(chunk) =
        chunk_of(&events, encoding, &encoding.render(gap.map(ControlEvent::Gap).into_iter().chain(ready)))
    {
        audience.turn.count_write(chunk.len());
        connection.send(&chunk, events.len(), metrics, audience.turn.now)?;
    }
    presence::tell(audience, connections, key)?;
    bring_up_to_date(audience, connections, key)
}
