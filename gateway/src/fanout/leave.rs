//! Ends a connection, and then takes it out of the worker.

use super::{
    audience::{Audience, WRITE},
    connections::{Connections, Key, OpenStream},
    subscription::Phase,
};
use crate::{
    protocol::{
        control_event::{ControlEvent, retry_delay},
        ending::Ending,
    },
    shares::Resource,
};

/// If the outcome of a step for a subscription is an ending, gives its connection its last words.
pub fn end_on(outcome: Result<(), Ending>, audience: &mut Audience, connections: &mut Connections, key: Key) {
    let Err(ending) = outcome else { return };
    let Some(OpenStream { connection, subscription }) = connections.stream(key) else { return };
    let delay = retry_delay(Some(&audience.conditions.settings.config));
    subscription.phase = Phase::Ended;
    if let (Ending::Reconnect(_) | Ending::Evicted, Some(attendance)) = (ending, &mut subscription.attendance) {
        attendance.sent_away_for(delay);
    }
    connection.end(ending, ControlEvent::last(ending, delay, || subscription.cursor.id()), audience.turn.now);
    // Before the others, since its client may be waiting to use the connection again.
    audience.attention.queue.push_front(key);
}

pub fn remove(audience: &mut Audience, connections: &mut Connections, key: Key, ending: Ending) {
    let (connection, subscription) = connections.get(key);
    let membership = subscription.membership;
    if connection.link.has_own_socket() {
        audience.channel.account.give_back(Resource::Sockets, 1);
    }
    connection.record_disconnect(ending, &audience.channel.metrics, audience.turn.now);
    audience.leave_group(connections, membership);
    (audience.subscriptions, audience.turn.work) = (audience.subscriptions - 1, audience.turn.work + 2 * WRITE);
    connections.remove(key).connection.close(ending);
}
