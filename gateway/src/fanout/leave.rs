//! Ends a connection, and then takes it out of the worker.

use slab::Slab;

use super::{
    audience::{Audience, WRITE},
    connections::{Connections, OpenStream},
    key::Key,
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
    let Some(OpenStream { connection, subscriptions }) = connections.stream(key.connection()) else { return };
    let delay = retry_delay(Some(&audience.conditions.settings.config));
    for subscription in subscriptions.iter_mut() {
        subscription.phase = Phase::Ended;
        if let (Ending::Reconnect(_) | Ending::Evicted, Some(attendance)) = (ending, &mut subscription.attendance) {
            attendance.sent_away_for(delay);
        }
    }
    connection.end(
        ending,
        ControlEvent::last(ending, delay, || subscriptions[key.place()].cursor.id()),
        audience.turn.now,
    );
    // Before the others, since its client may be waiting to use the connection again.
    audience.attention.queue.push_front(key.connection());
}

/// `turn` is the key of the audience whose turn it is.
pub fn remove(
    audiences: &mut Slab<Box<Audience>>,
    turn: usize,
    connections: &mut Connections,
    connection: u32,
    ending: Ending,
) {
    let (now, places) =
        (audiences[turn].turn.now, connections.stream(connection).map_or(0, |found| found.subscriptions.len()));
    audiences[turn].turn.work += 2 * WRITE;
    for place in 0..places {
        let (connection, subscription) = connections.get(Key::new(connection, place));
        let (audience, membership) = (&mut audiences[subscription.audience as usize], subscription.membership);
        if place == 0 && connection.link.has_own_socket() {
            audience.channel.account.give_back(Resource::Sockets, 1);
        }
        connection.record_disconnect(ending, &audience.channel.metrics, now);
        audience.leave_group(connections, membership);
        audience.subscriptions -= 1;
    }
    connections.remove(connection).connection.close(ending);
}
