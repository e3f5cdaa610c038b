//! Sees to one connection: its link, its subscription, and its heartbeat.

use super::{
    audience::{Audience, WRITE},
    connections::{Connections, Key},
    deliver::bring_up_to_date,
    leave::{end_on, remove},
    presence,
    review::review,
};
use crate::protocol::{ending::Ending, refusal::Reconnect};

pub fn attend(audience: &mut Audience, connections: &mut Connections, key: Key) {
    let (now, Some((connection, _))) = (audience.turn.now, connections.find(audience.key, key)) else { return };
    connection.listed = false;
    audience.turn.work += if connection.link.is_blocked() { WRITE } else { 1 };
    // One that is over isn't read from, since what has come may be its client's next request.
    let is_gone = connection.is_over(now) || connection.link.resume(now).is_err();
    let ending = match connection.ending {
        Some(ending) if is_gone || connection.is_over(now) => Some(ending),
        Some(_) => return,
        None if is_gone => Some(Ending::ClientClosed),
        None => connection.link.is_stalled(now).then_some(Ending::Stalled),
    };
    match ending {
        Some(ending) => remove(audience, connections, key, ending),
        None => end_on(serve(audience, connections, key), audience, connections, key),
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
    if connection.is_heartbeat_due(config.heartbeat_ms, now) {
        audience.turn.work += WRITE;
        connection.heartbeat(subscription.cursor.live_id(), config.heartbeat_mode, &audience.channel.metrics, now)?;
    }
    Ok(())
}
