//! Sees to one connection: its link, each of its subscriptions, and its heartbeat.

use slab::Slab;

use super::{
    audience::{Audience, WRITE},
    connections::Connections,
    deliver::bring_up_to_date,
    key::Key,
    leave::{end_on, remove},
    presence,
    review::review,
};
use crate::protocol::{ending::Ending, refusal::Reconnect};

/// `turn` is the key of the audience whose turn it is.
pub fn attend(audiences: &mut Slab<Box<Audience>>, turn: usize, connections: &mut Connections, key: u32) {
    let (now, Some(stream)) = (audiences[turn].turn.now, connections.stream(key)) else { return };
    let (connection, places) = (&mut stream.connection, stream.subscriptions.len());
    connection.listed = false;
    audiences[turn].turn.work += if connection.link.is_blocked() { WRITE } else { 1 };
    // One that is over isn't read from, since what has come may be its client's next request.
    let is_gone = connection.is_over(now) || connection.link.resume(now).is_err();
    let ending = match connection.ending {
        Some(ending) if is_gone || connection.is_over(now) => Some(ending),
        Some(_) => return,
        None if is_gone => Some(Ending::ClientClosed),
        None => connection.link.is_stalled(now).then_some(Ending::Stalled),
    };
    if let Some(ending) = ending {
        return remove(audiences, turn, connections, key, ending);
    }
    // The first comes last, with the heartbeat, which is due only if nothing else was written.
    for key in (0..places).rev().map(|place| Key::new(key, place)) {
        let audience = &mut *audiences[connections.get(key).1.audience as usize];
        if audience.key as usize != turn {
            audience.turn.now = now;
            audience.attention.wakers.ask_for_turn();
        }
        if let ending @ Err(_) = serve(audience, connections, key) {
            return end_on(ending, audience, connections, key);
        }
    }
}

fn serve(audience: &mut Audience, connections: &mut Connections, key: Key) -> Result<(), Ending> {
    if connections.get(key).1.is_starved() {
        return Err(Ending::Reconnect(Reconnect::Unavailable));
    }
    if review(audience, connections, key)? {
        presence::tell(audience, connections, key)?;
        bring_up_to_date(audience, connections, key)?;
    }
    let ((connection, subscription), now) = (connections.get(key), audience.turn.now);
    let config = &subscription.permit.settings.config;
    if key.place() == 0 && connection.is_heartbeat_due(config.heartbeat_ms, now) {
        audience.turn.work += WRITE;
        connection.heartbeat(subscription.cursor.live_id(), config.heartbeat_mode, &audience.channel.metrics, now)?;
    }
    Ok(())
}
