//! Ends connections when the gateway runs out of descriptors or memory. Open streams are the fan-out's to end.

use std::{
    collections::BTreeMap,
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use tokio::{task::yield_now, time::sleep};

use crate::{
    admission::backlog::LEAST_BYTES,
    link::{Accepted, AcceptedSet},
    process::{clock, descriptors::Counted, socket_buffers::SocketBuffers},
    shares::{Account, Held, Resource},
    state::GatewayState,
};

const PAUSE: Duration = Duration::from_millis(250);
/// How long a connection may stay nobody's: when no more can be accepted, and when memory is merely short.
const GRACE_WHEN_FULL_MS: u64 = 1000;
const GRACE_WHEN_SHORT_MS: u64 = 5000;
const CONNECTIONS_A_TURN: usize = 1024;

/// A channel's connections that have unread bytes, with how many.
type Holders = (Arc<Account>, Vec<(usize, Weak<Accepted>)>);

pub async fn run(state: Arc<GatewayState>, connections: Rc<AcceptedSet>) {
    let mut backlogs = Vec::new();
    loop {
        sleep(PAUSE).await;
        let buffers = state.admission.backlog.while_short_of_memory();
        let is_full =
            Counted::sockets() >= state.admission.descriptors.crowded() || state.admission.capacity.headroom.is_tight();
        let grace = if is_full { Some(GRACE_WHEN_FULL_MS) } else { buffers.as_ref().map(|_| GRACE_WHEN_SHORT_MS) };
        let holders = match grace {
            Some(grace) => inspect(&state, &connections, grace, buffers.as_deref()).await,
            None => BTreeMap::new(),
        };
        backlogs.clear();
        backlogs.extend(holders.into_values().map(evict_the_largest));
    }
}

/// Evicts the connections that have been nobody's for too long, and finds those that hold unread bytes.
async fn inspect(
    state: &GatewayState,
    connections: &AcceptedSet,
    grace_ms: u64,
    buffers: Option<&SocketBuffers>,
) -> BTreeMap<usize, Holders> {
    let (now, mut holders) = (clock::steady_ms(), BTreeMap::<_, Holders>::new());
    for some in connections.list().chunks(CONNECTIONS_A_TURN) {
        for connection in some.iter().filter_map(Weak::upgrade) {
            if connection.unclaimed_since().is_some_and(|since| now >= since + grace_ms) {
                state.nobody.count_eviction(Resource::Sockets);
                connection.evict();
            } else if let Some(bytes @ LEAST_BYTES..) = buffers.map(|buffers| buffers.of(connection.peer)) {
                let account = connection.account().unwrap_or_else(|| state.nobody.clone());
                let (_, found) = holders.entry(Arc::as_ptr(&account).addr()).or_insert((account, Vec::new()));
                found.push((bytes, Rc::downgrade(&connection)));
            }
        }
        yield_now().await;
    }
    holders
}

/// Gives what the others still hold.
fn evict_the_largest((account, mut holders): Holders) -> Held {
    holders.sort_unstable_by_key(|(bytes, _)| *bytes);
    let mut held = account.hold(Resource::Backlog, holders.iter().map(|(bytes, _)| bytes).sum());
    while let Some((bytes, connection)) = holders.pop_if(|(bytes, _)| account.collect(Resource::Backlog, *bytes)) {
        connection.upgrade().inspect(|connection| connection.evict());
        held.resize(held.amount() - bytes);
    }
    held
}
