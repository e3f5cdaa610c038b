//! A consumer of the simulated stream.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use tidegate_core::nats::{Consumer, DeliverPolicy, Error, Item, Stored};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{server::Conditions, store::Store, wire::Wire};

const SILENCE: Duration = Duration::from_millis(2200);

pub struct SimulatedConsumer {
    wire: Arc<Wire>,
    place: Placement,
    selection: Selection,
    /// What has been sent, with how many were waiting then, and when that arrives.
    sent: VecDeque<(Stored, u64)>,
    arrival: Instant,
    /// When it last sent anything.
    last_word: Instant,
    heartbeat: Duration,
    limit: usize,
    pending: u64,
    is_delivering: Arc<AtomicBool>,
}

struct Placement {
    connection: Option<u64>,
    era: usize,
    made: Instant,
    is_on_follower: bool,
}

struct Selection {
    filter: String,
    /// It has got as far as this sequence.
    passed: u64,
    /// The last of each subject when it was made, which come first.
    listed: VecDeque<u64>,
    is_headers_only: bool,
}

impl Selection {
    fn new(policy: DeliverPolicy<'_>, store: &Store) -> Self {
        let (before, end) = (|message: &Stored| message.sequence - 1, store.last_sequence());
        let (filter, passed) = match policy {
            DeliverPolicy::After(after) => (">", after),
            DeliverPolicy::Matching(after, filter) | DeliverPolicy::Headers(after, filter) => (filter, after),
            DeliverPolicy::LastOfEach(filter) => (filter, end),
            DeliverPolicy::Last(filter) => (filter, store.matching(0, filter).next_back().map_or(end, before)),
            DeliverPolicy::Since(time) => {
                (">", store.matching(0, ">").find(|message| message.time > time).map_or(end, before))
            }
        };
        let mut listed = VecDeque::new();
        if let DeliverPolicy::LastOfEach(_) = policy {
            let last =
                BTreeMap::from_iter(store.matching(0, filter).map(|message| (&message.subject, message.sequence)));
            listed.extend(last.into_values());
            listed.make_contiguous().sort_unstable();
        }
        let is_headers_only = !matches!(policy, DeliverPolicy::After(_) | DeliverPolicy::Matching(..));
        Self { filter: filter.to_owned(), passed, listed, is_headers_only }
    }

    fn waiting<'a>(&'a self, store: &'a Store) -> impl Iterator<Item = &'a Stored> {
        let listed = self.listed.iter().filter_map(|sequence| store.record(*sequence));
        let listed = listed.filter(|record| record.removed.is_none()).map(|record| &*record.message);
        listed.chain(store.matching(self.passed, &self.filter))
    }

    /// The next messages, each with how many more were waiting.
    fn take(&mut self, store: &Store, most: usize) -> VecDeque<(Stored, u64)> {
        let waiting = self.waiting(store).count() as u64;
        let strip = |message: &Stored| Stored {
            payload: if self.is_headers_only { Default::default() } else { message.payload.clone() },
            ..message.clone()
        };
        let taken = VecDeque::from_iter(self.waiting(store).take(most).map(strip).zip((0..waiting).rev()));
        let reached = taken.back().map_or(store.last_sequence(), |(message, _)| message.sequence);
        self.listed.retain(|sequence| *sequence > reached);
        self.passed = self.passed.max(reached);
        taken
    }
}

/// The copy that a consumer or a direct read is served from.
pub fn replica<'a>(server: &'a Conditions, stale_leader: Option<&'a Store>, is_follower: bool) -> &'a Store {
    stale_leader.or(server.lagging.as_ref().filter(|_| is_follower).map(|(store, _)| store)).unwrap_or(&server.store)
}

impl SimulatedConsumer {
    pub fn new(wire: &Arc<Wire>, server: &Conditions, policy: DeliverPolicy<'_>) -> Self {
        let (now, is_on_follower) = (Instant::now(), fastrand::bool());
        let store = replica(server, None, is_on_follower);
        let selection = Selection::new(policy, store);
        Self {
            wire: wire.clone(),
            place: Placement { connection: wire.connection(), era: server.era(), made: now, is_on_follower },
            pending: selection.waiting(store).count() as u64,
            selection,
            sent: VecDeque::new(),
            arrival: now,
            last_word: now,
            heartbeat: Duration::from_secs(1),
            limit: usize::MAX,
            is_delivering: Arc::default(),
        }
    }

    /// Has the server send what is waiting. Tells whether the consumer still exists.
    fn pull(&mut self) -> bool {
        let (server, split) = (self.wire.server.look(), self.wire.state.lock().split.clone());
        if server.era() != self.place.era || self.place.made < server.gone_before {
            return false;
        }
        if self.place.made >= server.silent_before {
            let store = replica(&server, split.as_ref().map(|(_, store)| &**store), self.place.is_on_follower);
            // A real pull also ends at a limit of bytes, and its messages arrive in several reads.
            self.sent = self.selection.take(store, self.limit.min(1 << fastrand::u8(2..11)));
        }
        true
    }

    async fn receive(&mut self) -> Result<Item, Error> {
        let interrupted = |how| Err(Error::Interrupted(format!("the consumer {how}")));
        let wire = self.wire.clone();
        loop {
            if !self.sent.is_empty() && self.arrival > Instant::now() {
                sleep_until(self.arrival).await;
            }
            if let Some(item) = self.try_next() {
                return item;
            }
            let changed = wire.server.changed.notified();
            if wire.connection() != self.place.connection {
                return Err(Error::ConnectionLost);
            }
            let (exists, now) = (self.pull(), Instant::now());
            let due = self.last_word + if exists { self.heartbeat } else { SILENCE };
            if !self.sent.is_empty() {
                (self.arrival, self.last_word) = (now + wire.delay(), now);
                if wire.is_losing() {
                    return interrupted("lost a message on the way");
                }
            } else if now < due {
                drop(timeout_at(due, changed).await);
            } else if exists {
                (self.last_word, self.pending) = (now, 0);
                self.is_delivering.store(false, Relaxed);
                return Ok(Item::Idle(self.selection.listed.front().map_or(self.selection.passed, |next| next - 1)));
            } else {
                return interrupted("missed its heartbeat");
            }
        }
    }
}

impl Consumer for SimulatedConsumer {
    fn next(&mut self) -> BoxFuture<'_, Result<Item, Error>> {
        Box::pin(self.receive())
    }

    fn try_next(&mut self) -> Option<Result<Item, Error>> {
        let (message, pending) = self.sent.pop_front_if(|_| self.arrival <= Instant::now())?;
        self.pending = pending;
        self.is_delivering.store(true, Relaxed);
        Some(Ok(Item::Message(message)))
    }

    fn pending(&self) -> u64 {
        self.pending
    }

    fn is_between_pulls(&self) -> bool {
        self.sent.is_empty()
    }

    fn limit_pulls(&mut self, messages: usize) {
        self.limit = messages;
    }

    /// The real one's come every 5 ms, which would only make the simulation slower.
    fn hurry_heartbeats(&mut self) {
        self.heartbeat = Duration::from_millis(50);
    }

    fn report_delivering(&mut self, flag: Arc<AtomicBool>) {
        flag.store(self.pending > 0, Relaxed);
        self.is_delivering = flag;
    }
}
