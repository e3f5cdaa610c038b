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
use tidegate_core::nats::{DirectRead, Error, Item, Reader, Start, Stored, StreamState};
use tokio::time::Instant;
use tracing::{info, warn};

use super::{cost, parked::Consumer};
use crate::{
    feed::{
        Feed,
        lanes::{Pace, TURN},
        requests::MANY_SUBJECTS,
    },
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
    /// See [`Want::since`](super::Want::since).
    pub since: Option<Instant>,
    pub messages: usize,
    pub weight: usize,
    /// Nothing else gets past an irregular message.
    pub by_request: bool,
    pub pace: Pace,
}

pub type Found = (Position, Option<Arc<Event>>);

/// Every message that matches, from the range's start up to `end`.
pub struct Scan {
    pub found: Vec<Found>,
    pub end: Position,
    pub weight: usize,
    /// Nothing was read before this.
    pub began: Instant,
}

/// What a feed has learnt of the ways that are open to it.
#[derive(Default)]
pub struct Ways {
    direct: Arc<Mutex<Direct>>,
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
    Consumer(Box<Consumer>),
    Leader,
}

/// With no `filter`, it reads every message.
pub async fn scan(feed: &Feed, filter: Option<&str>, range: Range) -> Result<Scan, Error> {
    let mut scan = Scan { found: Vec::new(), end: Position::bare(range.after), weight: 0, began: Instant::now() };
    let mut source = if range.by_request { Source::Leader } else { open(feed, filter, range).await? };
    if let Source::Consumer(consumer) = &source {
        scan.began = scan.began.min(consumer.made);
    }
    let (stream, turn_ends) = (feed.last_state(), Instant::now() + TURN);
    let mut step = None;
    while scan.end.sequence < range.through.sequence && scan.found.len() < range.messages && scan.weight < range.weight
    {
        let message = match &mut source {
            Source::Direct(messages, _) if messages.len() > 0 => messages.next(),
            Source::Direct(_, Some(1..)) if range.pace != Pace::Free && Instant::now() < turn_ends => {
                let rest = (range.messages - scan.found.len(), range.weight - scan.weight);
                let rest =
                    Range { after: scan.end.sequence, messages: rest.0, weight: rest.1, pace: Pace::InSteps, ..range };
                source = Box::pin(open(feed, filter, rest)).await?;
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
                    step = pace.step(&feed.account).await;
                    consumer.reader.limit_pulls(pace.messages(&feed.account, filter.is_some()));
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
                Box::pin(feed.match_after(&stream, rest, filter.unwrap_or(">"))).await?
            }
        };
        let Some(message) = message.filter(|message| message.sequence <= range.through.sequence) else {
            (scan.end, source) = (range.through, Source::Leader);
            break;
        };
        scan.end = Position { sequence: message.sequence, time: message.time };
        let event = feed.past_event(message).await;
        scan.weight += event.as_ref().map_or(0, |event| event.weight);
        scan.found.push((scan.end, event));
        pace().await;
    }
    feed.metrics.history_messages.inc_by(scan.found.len() as u64);
    if let Source::Consumer(consumer) = source
        && filter.is_none()
        && stream.subjects > MANY_SUBJECTS
    {
        feed.history.parked.park(&feed.account, *consumer, range.epoch, scan.end.sequence);
    }
    Ok(scan)
}

async fn open(feed: &Feed, filter: Option<&str>, range: Range) -> Result<Source, Error> {
    let ways = &feed.history.ways;
    let _step = range.pace.step(&feed.account).await;
    if let Some(filter) = filter.filter(|_| ways.has_direct(feed)) {
        match read_direct(feed, filter, range).await {
            Ok(read) => return Ok(Source::Direct(read.messages.into_iter(), read.left)),
            Err(Error::TimedOut | Error::NoAnswer) => *ways.direct.lock() = Direct::Untried,
            Err(error) => return Err(error),
        }
    }
    if let Some(parked) =
        filter.is_none().then(|| feed.history.parked.take(range.epoch, range.after, range.since)).flatten()
    {
        return Ok(Source::Consumer(Box::new(parked)));
    }
    let made = Instant::now();
    let start = filter.map_or(Start::After(range.after), |filter| Start::Matching(range.after, filter));
    Ok(consumer(feed, start)
        .await?
        .map_or(Source::Leader, |reader| Source::Consumer(Box::new(Consumer { reader, made }))))
}

async fn read_direct(feed: &Feed, filter: &str, range: Range) -> Result<DirectRead, Error> {
    // An event weighs about twice its bytes.
    let read = async |after, messages| direct(feed, after, filter, (messages, range.weight / 2)).await;
    let shuns_start = &feed.history.ways.shuns_start;
    let start_is_safe = !shuns_start.load(Ordering::Relaxed) && !feed.is_irregular_past(0);
    if start_is_safe && !filter.contains(['*', '>']) && cost::is_cheaper_from_start(range.after, &feed.last_state()) {
        let found = read(0, cost::FROM_START).await;
        shuns_start.fetch_or(matches!(found, Err(Error::ConnectionLost)), Ordering::Relaxed);
        let mut found = found?;
        let earlier = found.messages.partition_point(|message| message.sequence <= range.after);
        feed.metrics.history_messages.inc_by(earlier as u64);
        found.messages.drain(..earlier);
        if !found.messages.is_empty() || found.left.is_none_or(|left| left == 0) {
            return Ok(found);
        }
    }
    read(range.after, range.messages.min(range.pace.messages(&feed.account, true))).await
}

async fn direct(feed: &Feed, after: u64, filter: &str, most: (usize, usize)) -> Result<DirectRead, Error> {
    // The server stops once it has passed the bytes, and doesn't count the headers that it adds.
    let bytes = (most.1 + most.0 * ADDED_HEADERS) as u64 + feed.largest(&feed.last_state());
    feed.receive(bytes, feed.nats.read_direct(&feed.stream, after, filter, most)).await
}

/// How many messages match, on some replica. `None` if that would cost more than to list them, or can't be told.
pub async fn count(feed: &Feed, filter: &str, stream: &StreamState) -> Result<Option<u64>, Error> {
    if feed.history.ways.has_direct(feed) && !feed.is_irregular_past(0) {
        match feed.counting(direct(feed, 0, filter, (1, 1))).await {
            Ok(DirectRead { found_none: true, .. }) => return Ok(Some(0)),
            Ok(DirectRead { left: Some(left), .. }) => return Ok(Some(left.saturating_add(1))),
            Ok(_) => {}
            // A lost connection may come of an irregular message, which a consumer that isn't read doesn't meet.
            Err(_) => *feed.history.ways.direct.lock() = Direct::Tried(Instant::now()),
        }
    }
    if stream.subjects <= MANY_SUBJECTS {
        return Ok(None);
    }
    Ok(consumer(feed, Start::Headers(0, filter)).await?.map(|reader| reader.pending()))
}

/// `None` if JetStream refuses one, as at `max_consumers`. The caller then asks for each message.
pub async fn consumer(feed: &Feed, start: Start<'_>) -> Result<Option<Reader>, Error> {
    let is_cheap = match start {
        Start::After(_) => feed.last_state().holes() == 0,
        Start::Matching(_, filter) => !filter.contains(['*', '>']),
        _ => false,
    };
    let opening = feed.call(Reader::open(&feed.nats, &feed.stream, start));
    match if is_cheap { opening.await } else { feed.counting(opening).await } {
        Err(error @ Error::Refused { .. }) => {
            let complained = &mut *feed.history.ways.complained.lock();
            if complained.is_none_or(|complained| complained.elapsed() > REST) {
                *complained = Some(Instant::now());
                warn!(channel = feed.metrics.channel, %error, "replays get no consumer, and are slower without");
            }
            Ok(None)
        }
        opened => opened.map(Some),
    }
}

impl Ways {
    /// A user that lacks the permission gets no answer, so it is tried where nobody waits for one.
    fn has_direct(&self, feed: &Feed) -> bool {
        let stream = feed.last_state();
        if !stream.allows_direct || !feed.nats.may_ask_for(feed.largest(&stream)) {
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
        let (direct, nats, stream) = (self.direct.clone(), feed.nats.clone(), feed.stream.clone());
        let end = feed.head().1.sequence;
        tokio::spawn(async move {
            match nats.read_direct(&stream, end, ">", (1, 1)).await {
                Ok(_) => *direct.lock() = Direct::Works,
                Err(error) if is_first => info!(stream, %error, "direct reads get no answer, so replays use consumers"),
                Err(_) => {}
            }
        });
        false
    }
}
