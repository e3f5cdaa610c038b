//! An audience's turn: a bounded amount of each kind of work.

use super::{
    attend::attend,
    audience::{Audience, TURN},
    catch_up::catch_up,
    connections::Connections,
    eviction,
    leave::end_on,
    review,
    sweep::route_and_sweep,
    transient,
};
use crate::process::clock;

/// Tells whether more work is waiting.
pub fn take_turn(audience: &mut Audience, connections: &mut Connections) -> bool {
    begin_turn(audience, connections);
    let has_more_to_sweep = !audience.turn.is_held_back && route_and_sweep(audience, connections);

    audience.turn.work = 0;
    eviction::evict(audience, connections);
    while audience.turn.work < TURN
        && let Some(key) = audience.attention.queue.pop_front()
    {
        attend(audience, connections, key);
    }

    audience.turn.work = 0;
    let has_more_to_read = !audience.turn.is_held_back && catch_up(audience, connections);
    audience.transients.iter().for_each(|queue| queue.mailbox.await_post());
    let has_more_transient = audience.transients.is_some() && transient::deliver(audience, connections);
    eviction::count_writes(audience);
    let has_new_rounds = !audience.turn.is_held_back && audience.groups.waiting() > 0;
    let needs_attention = !(audience.attention.queue.is_empty() && audience.attention.evictions.is_empty());
    has_more_to_sweep || has_more_to_read || has_more_transient || has_new_rounds || needs_attention
}

fn begin_turn(audience: &mut Audience, connections: &mut Connections) {
    audience.turn.now = clock::steady_ms();
    take_news(audience, connections);
    audience.turn.is_held_back = eviction::must_hold_back(audience);
}

/// What has happened since the last turn, besides events.
fn take_news(audience: &mut Audience, connections: &mut Connections) {
    if audience.conditions.update(&audience.admission, &audience.channel) {
        audience.listen_for_transients();
        audience.enlist_if(connections, |_| true);
    }
    if std::mem::take(&mut audience.tick.is_due) {
        review::enlist_revoked(audience, connections);
        eviction::choose(audience, connections);
    }
    for key in audience.attention.wakers.take() {
        if let Some((connection, _)) = connections.find(audience.key, key) {
            audience.attention.enlist(key, connection);
        }
    }
    while let Some(renewal) = audience.renewals.finished() {
        let key = renewal.key;
        end_on(review::renew(audience, connections, renewal), audience, connections, key);
    }
}

/// A turn for transient events alone, which their publisher takes. An ordinary one follows, as after any post.
pub fn take_transient_turn(audience: &mut Audience, connections: &mut Connections) {
    begin_turn(audience, connections);
    // A subscription that has only just opened isn't live until it has been attended to.
    if audience.attention.queue.is_empty() {
        transient::deliver(audience, connections);
        eviction::count_writes(audience);
    }
}
