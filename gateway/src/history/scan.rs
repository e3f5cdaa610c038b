//! Reads one filter's messages in order, by the cheapest way that the stream and our permissions allow.
//!
//! A consumer or a direct read may be served by a replica that lags. So either only gives a start, and the leader is
//! asked for what follows, until it says that nothing does.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
    vec,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::{info, warn};

use super::{
    cost,
    lanes::{Pace, TURN},
    large::LargeEvents,
    parked::{DatedConsumer, Parked},
};
use crate::{
    log::{ChannelLog, Consumer, DeliverPolicy, DirectRead, Error, Item, MANY_SUBJECTS, Stored, StreamState, format},
    protocol::{event::Event, position::Position},
    shares::pace,
};

/// How long a way that failed is left alone, and a complaint isn't repeated.
const REST: Duration = Duration::from_secs(60);
/// About what a direct read adds to each message.
const ADDED_HEADERS: usize = 256;

#[derive(Clone, Copy)]
pub struct Range {
    pub epoch: u32,
    pub after: u64,
    pub through: Position,
    /// If set, only what JetStream held after this moment will do.
    pub since: Option<Instant>,
    pub messages: usize,
    pub weight: usize,
    /// Nothing else gets past an irregular message.
    pub by_request: bool,
    pub pace: Pace,
}

/// A message that was read, and its event if it is one of the channel's.
pub type Scanned = (Position, Option<Arc<Event>>);

/// Every message that matches, from the range's start up to `end`.
pub struct Scan {
    pub found: Vec<Scanned>,
    pub end: Position,
    pub weight: usize,
    /// Nothing was read before this.
    pub began: Instant,
}

/// Reads one channel's log, and learns which ways of reading are open to it.
pub struct Scanner {
    pub(super) log: Arc<ChannelLog>,
    pub(super) large: Arc<LargeEvents>,
    parked: Parked,
    direct: Arc<Mutex<Direct>>,
    /// When it last logged that it gets no consumer.
    complained: Mutex<Option<Instant>>,
    /// A read from the start has lost the connection, as an irregular message would cause that no reader asked for.
    shuns_start: AtomicBool,
}

#[derive(Clone, Copy, Default)]
enum Direct {
    #[default]
    Untried,
    Tried(Instant),
    Works,
}

enum Source {
    /// With how many more the replica had.
    Direct(vec::IntoIter<Stored>, Option<u64>),
    Consumer(DatedConsumer),
    Leader,
}

impl Scanner {
    pub fn new(log: &Arc<ChannelLog>, large: &Arc<LargeEvents>) -> Self {
        let (parked, direct, complained, shuns_start) = Default::default();
        Self { log: log.clone(), large: large.clone(), parked, direct, complained, shuns_start }
    }

    /// With no `filter`, it reads every message.
    pub(super) async fn scan(&self, filter: Option<&str>, range: Range) -> Result<Scan, Error> {
        let mut scan = Scan { found: Vec::new(), end: Position::bare(range.after), weight: 0, began: Instant::now() };
        let mut source = if range.by_request { Source::Leader } else { self.open(filter, range).await? };
        if let Source::Consumer(consumer) = &source {
            scan.began = scan.began.min(consumer.made);
        }
        let (stream, turn_ends) = (self.log.last_state(), Instant::now() + TURN);
        let mut step = None;
        while scan.end.sequence < range.through.sequence
            && scan.found.len() < range.messages
            && scan.weight < range.weight
        {
            let message = match &mut source {
                Source::Direct(messages, _) if messages.len() > 0 => messages.next(),
                Source::Direct(_, Some(1..)) if range.pace != Pace::Free && Instant::now() < turn_ends => {
                    let rest = (range.messages - scan.found.len(), range.weight - scan.weight);
                    let rest = Range {
                        after: scan.end.sequence,
                        messages: rest.0,
                        weight: rest.1,
                        pace: Pace::InSteps,
                        ..range
                    };
                    source = Box::pin(self.open(filter, rest)).await?;
                    continue;
                }
                Source::Direct(_, Some(1..)) => break,
                // A stream's only copy is its leader's.
                Source::Direct(_, Some(0)) if !stream.replicated => None,
                _ if !scan.found.is_empty() && Instant::now() >= turn_ends => break,
                Source::Consumer(consumer) if consumer.reader.pending() > 0 => {
                    if range.pace != Pace::Free && consumer.reader.is_between_pulls() {
                        let pace = if scan.found.is_empty() { range.pace } else { Pace::InSteps };
                        drop(step.take());
                        step = pace.step(&self.log.account).await;
                        consumer.reader.limit_pulls(pace.messages(&self.log.account, filter.is_some()));
                    }
                    match consumer.reader.next().await? {
                        Item::Message(message) if message.sequence > scan.end.sequence => Some(message),
                        _ => continue,
                    }
                }
                _ => {
                    // A consumer's pull may hold a share that others wait for.
                    (source, step) = (Source::Leader, None);
                    let rest = (scan.end.sequence, range.through.sequence);
                    Box::pin(self.log.match_after(&stream, rest, filter.unwrap_or(">"))).await?
                }
            };
            let Some(message) = message.filter(|message| message.sequence <= range.through.sequence) else {
                (scan.end, source) = (range.through, Source::Leader);
                break;
            };
            scan.end = format::position(&message);
            let event = self.large.decode(&self.log, message).await;
            scan.weight += event.as_ref().map_or(0, |event| event.weight);
            scan.found.push((scan.end, event));
            pace().await;
        }
        self.log.metrics.history_messages.inc_by(scan.found.len() as u64);
        if let Source::Consumer(consumer) = source
            && filter.is_none()
            && stream.subjects > MANY_SUBJECTS
        {
            self.parked.park(&self.log.account, consumer, range.epoch, scan.end.sequence);
        }
        Ok(scan)
    }

    async fn open(&self, filter: Option<&str>, range: Range) -> Result<Source, Error> {
        let _step = range.pace.step(&self.log.account).await;
        if let Some(filter) = filter.filter(|_| self.has_direct(range.through.sequence)) {
            match self.read_direct(filter, range).await {
                Ok(read) => return Ok(Source::Direct(read.messages.into_iter(), read.left)),
                Err(Error::TimedOut | Error::NoAnswer) => *self.direct.lock() = Direct::Untried,
                Err(error) => return Err(error),
            }
        }
        if let Some(parked) =
            filter.is_none().then(|| self.parked.take(range.epoch, range.after, range.since)).flatten()
        {
            return Ok(Source::Consumer(parked));
        }
        let made = Instant::now();
        let policy =
            filter.map_or(DeliverPolicy::After(range.after), |filter| DeliverPolicy::Matching(range.after, filter));
        Ok(self
            .consumer(policy)
            .await?
            .map_or(Source::Leader, |reader| Source::Consumer(DatedConsumer { reader, made })))
    }

    async fn read_direct(&self, filter: &str, range: Range) -> Result<DirectRead, Error> {
        // An event weighs about twice its bytes.
        let read = async |after, messages| self.direct(after, filter, (messages, range.weight / 2)).await;
        let shuns_start = &self.shuns_start;
        let start_is_safe = !shuns_start.load(Ordering::Relaxed) && !self.log.is_irregular_past(0);
        if start_is_safe
            && !filter.contains(['*', '>'])
            && cost::is_cheaper_from_start(range.after, &self.log.last_state())
        {
            let found = read(0, cost::FROM_START).await;
            shuns_start.fetch_or(matches!(found, Err(Error::ConnectionLost)), Ordering::Relaxed);
            let mut found = found?;
            let earlier = found.messages.partition_point(|message| message.sequence <= range.after);
            self.log.metrics.history_messages.inc_by(earlier as u64);
            found.messages.drain(..earlier);
            if !found.messages.is_empty() || found.left.is_none_or(|left| left == 0) {
                return Ok(found);
            }
        }
        read(range.after, range.messages.min(range.pace.messages(&self.log.account, true))).await
    }

    async fn direct(&self, after: u64, filter: &str, most: (usize, usize)) -> Result<DirectRead, Error> {
        // The server stops once it has passed the bytes, and doesn't count the headers that it adds.
        let bytes = (most.1 + most.0 * ADDED_HEADERS) as u64 + self.log.largest(&self.log.last_state());
        self.log.receive(bytes, self.log.raw.read_direct(after, filter, most)).await
    }

    /// How many messages match, on some replica. `None` if that would cost more than to list them, or can't be told.
    pub(super) async fn count(&self, filter: &str, stream: &StreamState) -> Result<Option<u64>, Error> {
        if self.has_direct(stream.last_sequence) && !self.log.is_irregular_past(0) {
            match self.log.counting(self.direct(0, filter, (1, 1))).await {
                Ok(DirectRead { found_none: true, .. }) => return Ok(Some(0)),
                Ok(DirectRead { left: Some(left), .. }) => return Ok(Some(left.saturating_add(1))),
                Ok(_) => {}
                // A lost connection may come of an irregular message, which a consumer that isn't read doesn't meet.
                Err(_) => *self.direct.lock() = Direct::Tried(Instant::now()),
            }
        }
        if stream.subjects <= MANY_SUBJECTS {
            return Ok(None);
        }
        Ok(self.consumer(DeliverPolicy::Headers(0, filter)).await?.map(|reader| reader.pending()))
    }

    /// `None` if JetStream refuses one, as at `max_consumers`. The caller then asks for each message.
    pub(super) async fn consumer(&self, policy: DeliverPolicy<'_>) -> Result<Option<Box<dyn Consumer>>, Error> {
        let is_cheap = match policy {
            DeliverPolicy::After(_) => self.log.last_state().holes() == 0,
            DeliverPolicy::Matching(_, filter) => !filter.contains(['*', '>']),
            _ => false,
        };
        let opening = self.log.call(self.log.raw.consume(policy));
        match if is_cheap { opening.await } else { self.log.counting(opening).await } {
            Err(error @ Error::Refused { .. }) => {
                let complained = &mut *self.complained.lock();
                if complained.is_none_or(|complained| complained.elapsed() > REST) {
                    *complained = Some(Instant::now());
                    warn!(channel = self.log.metrics.channel, %error, "replays get no consumer, and are slower without");
                }
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }

    /// A user that lacks the permission gets no answer, so it is tried where nobody waits for one: past `end`.
    fn has_direct(&self, end: u64) -> bool {
        let stream = self.log.last_state();
        if !stream.allows_direct || !self.log.may_ask_for(self.log.largest(&stream)) {
            return false;
        }
        let known = &mut *self.direct.lock();
        let is_first = match *known {
            Direct::Works => return true,
            Direct::Tried(when) if when.elapsed() < REST => return false,
            Direct::Tried(_) => false,
            Direct::Untried => true,
        };
        *known = Direct::Tried(Instant::now());
        let (direct, raw, metrics) = (self.direct.clone(), self.log.raw.clone(), self.log.metrics.clone());
        tokio::spawn(async move {
            match raw.read_direct(end, ">", (1, 1)).await {
                Ok(_) => *direct.lock() = Direct::Works,
                Err(error) if is_first => {
                    info!(channel = metrics.channel, %error, "direct reads get no answer, so replays use consumers")
                }
                Err(_) => {}
            }
        });
        false
    }
}
