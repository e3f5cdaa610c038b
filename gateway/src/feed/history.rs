//! Reads pages of a stream's past, and caches them. A page holds either every event, and serves all who missed its
//! range, or only the events of one reader's topics. [`cost`] chooses.

pub mod cost;
mod holes;
pub mod scan;

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    pin::pin,
    sync::Arc,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tidegate_core::{
    nats::Error,
    topic::{Pattern, Topic},
};
use tokio::time::Instant;

use self::{
    cost::Spending,
    holes::Holes,
    scan::{Range, Ways, scan},
};
use super::{Feed, Page, in_use::InUse, lanes::Lane, page::Missing};
use crate::protocol::{position::Position, run::marker_subject, subscription::Subscription};

/// Shared reads start at a multiple of this, so that subscribers at nearby positions share a page. Where a page holds
/// fewer events, the multiple is of a smaller power of two, so that the page still reaches its reader.
const ALIGNMENT: u64 = 256;
pub const PAGE_MESSAGES: usize = 1024;
const PAGE_WEIGHT: usize = 2 << 20;
/// Of a snapshot's scattered events, a page takes this many, and asks for this many at a time.
const SCATTERED: (usize, usize) = (64, 4);
const MOST_SUSPECTS: usize = 1024;

#[derive(Default)]
pub struct History {
    /// Names a page's owner in the cache: this feed, and the topics that it was read for.
    names: RandomState,
    /// Held during a read, so that those who wait find its page.
    reading: InUse<(u64, Lane), tokio::sync::Mutex<()>>,
    /// The owners whose last read lost the connection, as an irregular message would cause.
    suspects_irregular: Mutex<HashSet<u64>>,
    spending: Mutex<Spending>,
    holes: Holes,
    ways: Ways,
}

/// What a reader asks of the past.
#[derive(Clone, Copy)]
pub struct Want<'a> {
    /// `None` for every event.
    pub of: Option<&'a Subscription>,
    /// If set, the page is what JetStream held after this moment, and so has no event that was removed before.
    pub since: Option<Instant>,
    pub lane: Lane,
}

/// The pages of one owner that may serve a reader.
struct Shelf<'a> {
    feed: &'a Feed,
    owner: u64,
    after: u64,
    want: Want<'a>,
}

pub async fn read(feed: &Feed, after: u64, want: Want<'_>) -> Result<Option<Arc<Page>>, Error> {
    let shelf = |of: Option<&Subscription>| Shelf {
        feed,
        owner: feed.history.names.hash_one(of.map(|of| (&of.topics, of.run.is_some()))),
        after,
        want,
    };
    let everything = shelf(None);
    if let Some(page) = everything.covering() {
        return Ok(Some(page));
    }
    if let Some(subscription) = want.of
        && let Some(page) = shelf(want.of).read_topics(subscription).await?
    {
        return Ok(Some(page));
    }
    everything.read_everything().await
}

/// A page with the first of these sequences, which follow `after`, and nothing of what lies between them.
pub async fn read_scattered(feed: &Feed, after: u64, sequences: &[u64], lane: Lane) -> Result<Arc<Page>, Error> {
    let read = async |epoch, _| {
        let mut page = Page::empty(epoch, Position::bare(after));
        let sequences = &sequences[..sequences.len().min(SCATTERED.0)];
        let fetch = async |sequence: &u64| (*sequence, feed.nats.message_at(&feed.stream, *sequence).await);
        let mut messages = pin!(stream::iter(sequences).map(fetch).buffered(SCATTERED.1));
        while page.weight < PAGE_WEIGHT
            && let Some((sequence, message)) = messages.next().await
        {
            let message = message?;
            feed.metrics.history_messages.inc();
            let time = message.as_ref().map_or(0, |message| message.time);
            page.push(Position { sequence, time }, message.and_then(|message| feed.event(&message)));
        }
        Ok(page)
    };
    in_turn(feed, lane, read).await.map(Arc::new)
}

/// Runs a read with the ring's epoch and furthest position, and fails if the stream may have changed under it.
async fn in_turn<T>(
    feed: &Feed,
    lane: Lane,
    read: impl AsyncFnOnce(u32, Position) -> Result<T, Error>,
) -> Result<T, Error> {
    feed.current_session(Instant::now() + super::RECOVERY).await?;
    let checked = async {
        let session = feed.current_session(Instant::now()).await?;
        feed.metrics.history_reads.inc();
        let (epoch, through) = {
            let ring = feed.ring.read();
            (ring.epoch, ring.furthest())
        };
        let outcome = read(epoch, through).await?;
        match feed.current_session(Instant::now()).await? == session && feed.head().0 == epoch {
            true => Ok(outcome),
            false => Err(Error::Interrupted("the stream changed during a read".to_owned())),
        }
    };
    feed.lanes.run(&feed.memory.lanes, lane, checked).await
}

impl Shelf<'_> {
    fn nearest(&self) -> Option<Arc<Page>> {
        self.feed.memory.nearest(self.owner, self.feed.head().0, self.after, self.want.since)
    }

    fn covering(&self) -> Option<Arc<Page>> {
        self.nearest().filter(|page| page.covers(self.after))
    }

    async fn read_everything(&self) -> Result<Option<Arc<Page>>, Error> {
        let (feed, after) = (self.feed, self.after);
        let reading = feed.history.reading.get((self.owner, self.want.lane));
        let _reading = reading.lock().await;
        let alignment = 1 << cost::cacheable(&feed.last_state(), PAGE_WEIGHT).clamp(1, ALIGNMENT).ilog2();
        let mut start = match self.nearest() {
            Some(page) if page.covers(after) => return Ok(Some(page)),
            before => before.map_or(0, |page| page.end.sequence).max(after - after % alignment),
        };
        loop {
            let page = self.load(start, async |epoch, range| everything(feed, epoch, range).await.map(Some)).await?;
            if page.as_ref().is_some_and(|page| page.covers(after)) || start == after {
                return Ok(page.filter(|page| page.covers(after)));
            }
            // Events larger than the stream's usual filled the page before it got to the caller's.
            start = after;
        }
    }

    /// `None` if reading everything is the better way.
    async fn read_topics(&self, subscription: &Subscription) -> Result<Option<Arc<Page>>, Error> {
        let (feed, stream) = (self.feed, self.feed.last_state());
        let Some(cost) = cost::of_topics(&subscription.topics, &stream) else { return Ok(None) };
        if let Some(page) = self.covering() {
            return Ok(Some(page));
        }
        let reading = feed.history.reading.get((self.owner, self.want.lane));
        let _reading = reading.lock().await;
        if let Some(page) = self.covering() {
            return Ok(Some(page));
        }
        let distance = feed.ring.read().furthest().sequence.saturating_sub(self.after);
        let cacheable = cost::cacheable(&stream, feed.memory.history_limit);
        if !holes::can_account_for(&stream) || !feed.history.spending.lock().allows_own_read(distance, cost, cacheable)
        {
            return Ok(None);
        }
        let page = self.load(self.after, async |epoch, range| only(feed, subscription, epoch, range).await).await?;
        Ok(page.filter(|page| page.covers(self.after)))
    }

    async fn load(
        &self,
        after: u64,
        read: impl AsyncFnOnce(u32, Range) -> Result<Option<Page>, Error>,
    ) -> Result<Option<Arc<Page>>, Error> {
        let (feed, suspects) = (self.feed, &self.feed.history.suspects_irregular);
        let by_request = suspects.lock().contains(&self.owner) || feed.is_irregular_past(after);
        let timed = async |epoch, through| {
            let range = Range { after, through, messages: PAGE_MESSAGES, weight: PAGE_WEIGHT, by_request };
            Ok((Instant::now(), read(epoch, range).await?))
        };
        let outcome = in_turn(feed, self.want.lane, timed).await;
        let mut suspects = suspects.lock();
        if matches!(outcome, Err(Error::ConnectionLost)) {
            if suspects.len() >= MOST_SUSPECTS {
                suspects.clear();
            }
            suspects.insert(self.owner);
        }
        let (began, page) = outcome?;
        suspects.remove(&self.owner);
        Ok(page.map(Arc::new).inspect(|page| feed.memory.keep(&feed.account, self.owner, began, page.clone())))
    }
}

/// Accounts for each sequence by itself.
async fn everything(feed: &Feed, epoch: u32, range: Range) -> Result<Page, Error> {
    let scan = scan(feed, None, range).await?;
    let (mut page, mut last_missing) = (Page::empty(epoch, Position::bare(range.after)), None);
    for (position, event) in scan.found {
        if position.sequence > page.end.sequence + 1 {
            last_missing = Some(position.sequence - 1);
        }
        page.push(position, event);
    }
    if scan.end.sequence > page.end.sequence {
        last_missing = Some(scan.end.sequence);
        page.push(scan.end, None);
    }
    if let Some(last) = last_missing {
        page.missing = Some(Missing { last, stream: feed.view().await?.stream });
    }
    Ok(page)
}

/// Reads each filter apart, since one consumer's may not overlap, and before NATS 2.14.7 several skip messages.
/// The page ends where the first of them is full. `None` if its losses can't be told.
async fn only(feed: &Feed, subscription: &Subscription, epoch: u32, mut range: Range) -> Result<Option<Page>, Error> {
    let mut filters = filters(&feed.subject_prefix, &subscription.topics);
    let marked = subscription.topics.iter().filter(|_| subscription.run.is_some());
    filters.extend(marked.map(|topic| marker_subject(&feed.subject_prefix, topic.as_str())));
    (range.messages, range.weight) =
        ((range.messages / filters.len().max(1)).max(64), range.weight / filters.len().max(1));
    let mut found = Vec::new();
    for filter in &filters {
        let scan = scan(feed, Some(filter), range).await?;
        range.through = scan.end;
        found.extend(scan.found);
    }
    let end = range.through;
    found.retain(|(position, _)| position.sequence <= end.sequence);
    found.sort_by_key(|(position, _)| position.sequence);
    found.dedup_by_key(|(position, _)| position.sequence);
    let mut page = Page::empty(epoch, Position::bare(range.after));
    found.into_iter().chain([(end, None)]).for_each(|(position, event)| page.push(position, event));

    // Only after the read, since retention may have overtaken it.
    let stream = feed.view().await?.stream;
    if stream.last_sequence < end.sequence {
        return Err(Error::Interrupted("the stream's leader lacks its latest events".to_owned()));
    }
    let Some(last) = feed.history.holes.last(feed, epoch, &stream, end.sequence).await? else { return Ok(None) };
    page.missing = (last > range.after).then_some(Missing { last, stream });
    Ok(Some(page))
}

/// The subjects of these topics, with none that another covers.
pub fn filters(subject_prefix: &str, topics: &[Pattern]) -> Vec<String> {
    let needed = topics.iter().filter(|topic| !topics.iter().any(|other| other != *topic && other.covers(topic)));
    // A `source` stream may hold events on the bare prefix, which have the topic `default` too.
    let bare = topics.iter().any(|pattern| pattern.matches(Topic::default().as_str()));
    needed.map(|topic| format!("{subject_prefix}.{topic}")).chain(bare.then(|| subject_prefix.to_owned())).collect()
}
