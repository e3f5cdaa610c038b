//! Keeps the connection on the side of a split cluster that has the majority.
//!
//! A server that is cut off still answers pings, and from there a split looks just like an election. So a connection
//! moves only once a second one, the scout, has got from another server the answers that it lacks. An election, or an
//! outage of the whole cluster, moves nobody.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::warn;

use super::{Error, Nats, connection::Connection, standing::Standing};

const ROUND: Duration = Duration::from_secs(2);
const ANSWER: Duration = Duration::from_secs(1);
/// For this long a leader that is cut off passes for one with a majority, and would lure the scout to the wrong side.
const STALE_LEADER: Duration = Duration::from_secs(3);
/// Without a replicated catalog nothing shows that a leader is stale, so the majority gets time for its election.
const ELECTION: Duration = Duration::from_secs(10);
/// After this long in doubt, the scout goes out only once in `ELECTION`.
const HASTE: Duration = Duration::from_secs(60);
/// One address may stand for all servers, and lead back to the same one.
const TRIES: usize = 8;
const CONNECT: Duration = Duration::from_secs(3);
const JETSTREAM_UNAVAILABLE: u32 = 10008;

struct Lookout {
    nats: Nats,
    catalog: String,
    /// Whether the catalog is replicated, so that its leader can tell when it last heard from a majority.
    has_witness: bool,
}

impl Nats {
    /// Has the connection's side looked at, if this failure may come of a split.
    pub(super) fn suspect(&self, error: &Error) {
        if matches!(error, Error::TimedOut | Error::NoAnswer | Error::Refused { code: JETSTREAM_UNAVAILABLE, .. }) {
            self.connection().unanswered.notify_one();
        }
    }
}

/// Never ends.
pub(super) async fn keep(nats: Nats) {
    let catalog = format!("KV_{}-catalog", nats.prefix());
    let mut lookout = Lookout { nats, catalog, has_witness: false };
    let mut is_suspect = false;
    loop {
        let asked = Instant::now();
        if lookout.has_other_servers().await && (!lookout.is_witnessed().await || is_suspect) {
            lookout.resolve(asked).await;
        }
        sleep_until(asked + ROUND / 2).await;
        is_suspect = timeout(ROUND / 2, lookout.nats.connection().unanswered.notified()).await.is_ok();
    }
}

impl Lookout {
    async fn has_other_servers(&self) -> bool {
        let client = self.nats.client();
        self.nats.is_connected()
            && (client.server_info().cluster.is_some() || client.server_pool().await.is_ok_and(|pool| pool.len() > 1))
    }

    /// Whether the catalog gives no cause for doubt.
    async fn is_witnessed(&mut self) -> bool {
        match timeout(ANSWER, self.nats.stream_state(&self.catalog)).await {
            Ok(Ok(state)) => self.has_witness = state.replicated,
            Ok(Err(Error::Refused { code: Error::STREAM_NOT_FOUND, .. })) => self.has_witness = false,
            _ => return false,
        }
        true
    }

    /// Whether the leaders of the cluster and of the catalog answer. Only the former can say that a stream is missing.
    async fn reaches_majority(&self, nats: &Nats) -> bool {
        let answers = async |stream: &str| {
            let answer = timeout(ANSWER, nats.stream_state(stream)).await;
            matches!(answer, Ok(Ok(_) | Err(Error::Refused { code: Error::STREAM_NOT_FOUND, .. })))
        };
        let (cluster, catalog) = tokio::join!(answers("tidegate-no-such-stream"), async {
            !self.has_witness || answers(&self.catalog).await
        });
        cluster && catalog
    }

    async fn scout(&self) -> Option<Nats> {
        // Its questions end by their own time limit.
        let client = self.nats.common.dialer.probe(&self.nats.connection()).await.ok()?;
        Some(self.nats.on(Connection::new(client, Arc::new(Standing::of_scout()), None)))
    }

    /// Ends once the connection reaches the majority, is lost, or has moved.
    async fn resolve(&self, since: Instant) {
        let (mut scout, connects) = (None, self.nats.connects());
        let patience = if self.has_witness { STALE_LEADER } else { ELECTION };
        loop {
            let (began, ours) = (Instant::now(), self.nats.client().server_info());
            let elsewhere = async {
                let Some(scout) = &scout else { return false };
                leave(scout, &ours.server_id).await && self.reaches_majority(scout).await
            };
            let (here, elsewhere) = tokio::join!(self.reaches_majority(&self.nats), elsewhere);
            // The scout may have been asked later, when an election was over.
            let here = here || elsewhere && self.reaches_majority(&self.nats).await;
            if here || !self.nats.is_connected() || self.nats.connects() != connects {
                return;
            }
            if elsewhere {
                warn!(server = ours.server_name, "this NATS server is cut off from its cluster: moving to another");
                leave(&self.nats, &ours.server_id).await;
                return;
            }
            if since.elapsed() > HASTE {
                scout = None;
                sleep(ELECTION).await;
            }
            sleep_until(began + ANSWER / 2).await;
            match &scout {
                Some(scout) => drop(reconnect(scout).await),
                None if since.elapsed() >= patience => scout = self.scout().await,
                None => {}
            }
        }
    }
}

/// Tells whether the connection is now to another server than this one.
async fn leave(nats: &Nats, server: &str) -> bool {
    for _ in 0..TRIES {
        if nats.client().server_info().server_id != server || !reconnect(nats).await {
            break;
        }
    }
    nats.is_connected() && nats.client().server_info().server_id != server
}

async fn reconnect(nats: &Nats) -> bool {
    let before = nats.client().server_info();
    let is_back = || {
        let now = nats.client().server_info();
        nats.is_connected() && (&now.server_id, now.client_id) != (&before.server_id, before.client_id)
    };
    let reconnected = async {
        if nats.is_connected() {
            drop(nats.client().force_reconnect().await);
        }
        while !is_back() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(CONNECT, reconnected).await.is_ok()
}
