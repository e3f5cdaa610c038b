//! Gives one subscription the live events that it lacks. This is the seam between old and live events.

use super::{
    audience::{Audience, LONGEST_VISIT},
    connection::Connection,
    connections::{Connections, Key},
    progress::{ONE_WRITE, chunk_of},
    subscription::{Phase, Subscription},
};
use crate::protocol::{control_event::ControlEvent, ending::Ending};

/// Writes what the subscription lacks if its group's log has that, and else queues it for a read of the feed.
#[inline]
pub fn bring_up_to_date(audience: &mut Audience, connections: &mut Connections, key: Key) -> Result<(), Ending> {
    let (connection, subscription) = connections.get(key);
    let Audience { groups, progress, turn, channel, .. } = audience;
    let group = groups.get(subscription.membership);
    if !matches!(subscription.phase, Phase::Live | Phase::Paused) || connection.link.is_blocked() {
        return Ok(());
    }
    if turn.is_held_back {
        subscription.phase = Phase::Paused;
        return Ok(());
    }
    while !connection.link.is_blocked() {
        // Only now, when the link has taken the last event.
        subscription.cursor.outcome().map_or(Ok(()), |outcome| Err(Ending::Finished(outcome)))?;
        if !progress.is_in_step(subscription, group) || subscription.cursor.is_overdue() {
            subscription.phase = Phase::Behind;
            audience.reads.join(key, &subscription.cursor);
            return Ok(());
        }
        subscription.phase = Phase::Live;
        let (lacking, encoding) = (group.log_after(subscription.cursor.position.sequence), group.request.encoding);
        if lacking.is_empty() {
            break;
        }
        if turn.work >= LONGEST_VISIT {
            // The rest comes from the log if that still has it, and else from the feed.
            audience.attention.enlist(key, connection);
            return Ok(());
        }
        if subscription.cursor.has_selector() {
            let (events, _) = subscription.cursor.select(lacking, &group.request, ONE_WRITE);
            if let Some(chunk) = chunk_of(&events, encoding, "") {
                turn.count_write(chunk.len());
                connection.send(&chunk, events.len(), &channel.metrics, turn.now)?;
            }
        } else {
            let Some(write) = progress.write(subscription.membership.group, lacking, encoding) else { break };
            turn.count_write(write.chunk.len());
            connection.send(&write.chunk, write.events, &channel.metrics, turn.now)?;
            subscription.cursor.position = lacking[write.events - 1].position;
        }
    }
    progress.settle(subscription, group);
    Ok(())
}

/// `ready`, if the subscription's replay has just come to its end. `events` more go with it.
pub fn ready<'a>(
    audience: &'a Audience,
    connection: &mut Connection,
    subscription: &'a mut Subscription,
    events: usize,
) -> Option<ControlEvent<'a>> {
    let id = subscription.cursor.arrive().then(|| subscription.cursor.live_id())??;
    connection.record_ready(events);
    let filter = &audience.groups.get(subscription.membership).request.filter;
    Some(ControlEvent::Ready { id, filter, config: &subscription.permit.settings.config })
}
