//! Reads pages of a stream's past, and caches them. A page holds either every event, and serves all who missed its
//! range, or only the events of one reader's topics. [`cost`] chooses.

pub mod cost;
mod holes;
mod parked;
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
    parked::Parked,
    scan::{Found, Range, Ways, scan},
};
use super::{
    Feed, Page,
    in_use::InUse,
    lanes::{Lane, Turn},
    page::Missing,
    snapshot::List,
};
use crate::{
    protocol::{position::Position, run::marker_subject, subscription::Subscription},
    shares::{Resource, pace},
};

/// Shared reads start at a multiple of this, so that subscribers at nearby positions share a page. Where a page holds
/// fewer events, the multiple is of a smaller power of two, so that the page still reaches its reader.
const ALIGNMENT: u64 = 256;
pub const PAGE_MESSAGES: usize = 1024;
const PAGE_WEIGHT: usize = 2 << 20;
/// Of a snapshot's scattered events, a page takes this many, and asks for this many at a time.
const SCATTERED: (usize, usize) = (64, 4);
const MOST_SUSPECTS: usize = 64;
/// How many bytes of topics are compared to find those that another covers.
const COMPARED: usize = 64 * 1024;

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
    parked: Parked,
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
pub async fn read_scattered(
    feed: &Feed,
    after: u64,
    (list, sequences): (&List, &[u64]),
    lane: Lane,
) -> Result<Arc<Page>, Error> {
    let read = async |epoch, _, turn: &mut Turn<'_>| {
        let (mut page, state) = (Page::empty(epoch, Position::bare(after)), feed.last_state());
        let sequences = &sequences[..sequences.len().min(SCATTERED.0)];
        let fetch =
            async |sequence: &u64| (*sequence, feed.message_at(&state, *sequence, list.size_of(*sequence)).await);
        let mut messages = pin!(stream::iter(sequences).map(fetch).buffered(SCATTERED.1));
        while page.weight < PAGE_WEIGHT
            && let Some((sequence, message)) = messages.next().await
        {
            let message = message?;
            feed.metrics.history_messages.inc();
            let time = message.as_ref().map_or(0, |message| message.time);
            let event = match message {
                Some(message) => feed.past_event(message).await,
                None => None,
            };
            page.push_shared(Position { sequence, time }, event);
            if turn.is_over() {
                break;
            }
        }
        Ok(page)
    };
    in_turn(feed, lane, read).await.map(Arc::new)
}

/// Runs a read with the ring's epoch and furthest position, and fails if the stream may have changed under it.
async fn in_turn<T>(
    feed: &Feed,
    lane: Lane,
    read: impl AsyncFnOnce(u32, Position, &mut Turn<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    feed.current_session(Instant::now() + super::RECOVERY).await?;
    let mut turn = Turn::take(&feed.account, lane).await;
    let checked = async {
        let session = feed.current_session(Instant::now()).await?;
        feed.metrics.history_reads.inc();
        let (epoch, through) = {
            let ring = feed.ring.read();
            (ring.epoch, ring.furthest())
        };
        let outcome = read(epoch, through, &mut turn).await?;
        match feed.current_session(Instant::now()).await? == session && feed.head().0 == epoch {
            true => Ok(outcome),
            false => Err(Error::Interrupted("the stream changed during a read".to_owned())),
        }
    };
    let outcome = checked.await;
    turn.end().await;
    outcome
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
            let page = self.load(start, async |range, _| everything(feed, range).await.map(Some)).await?;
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
        if !holes::can_account_for(feed, &stream)
            || !feed.history.spending.lock().allows_own_read(distance, cost, cacheable)
        {
            return Ok(None);
        }
        let page = self.load(self.after, async |range, turn| only(feed, subscription, range, turn).await).await?;
        Ok(page.filter(|page| page.covers(self.after)))
    }

    /// `read` gives a page, and a moment after which JetStream held all of it.
    async fn load(
        &self,
        after: u64,
        read: impl AsyncFnOnce(Range, &mut Turn<'_>) -> Result<Option<(Instant, Page)>, Error>,
    ) -> Result<Option<Arc<Page>>, Error> {
        let (feed, suspects) = (self.feed, &self.feed.history.suspects_irregular);
        let by_request = suspects.lock().contains(&self.owner) || feed.is_irregular_past(after);
        let (since, messages, weight) = (self.want.since, PAGE_MESSAGES, PAGE_WEIGHT);
        let read = async |epoch, through, turn: &mut Turn<'_>| {
            let pace = turn.pace();
            read(Range { epoch, after, through, since, messages, weight, by_request, pace }, turn).await
        };
        let outcome = in_turn(feed, self.want.lane, read).await;
        let mut suspects = suspects.lock();
        if matches!(outcome, Err(Error::ConnectionLost)) {
            if suspects.len() >= MOST_SUSPECTS {
                suspects.clear();
            }
            suspects.insert(self.owner);
        }
        let page = outcome?;
        suspects.remove(&self.owner);
        let Some((began, page)) = page else { return Ok(None) };
        let page = Arc::new(page);
        feed.memory.keep(&feed.account, self.owner, began, page.clone());
        Ok(Some(page))
    }
}

/// Accounts for each sequence by itself.
async fn everything(feed: &Feed, range: Range) -> Result<(Instant, Page), Error> {
    let scan = scan(feed, None, range).await?;
    let (mut page, mut last_missing) = (Page::empty(range.epoch, Position::bare(range.after)), None);
    for (position, event) in scan.found {
        if position.sequence > page.end.sequence + 1 {
            last_missing = Some(position.sequence - 1);
        }
        page.push_shared(position, event);
    }
    if scan.end.sequence > page.end.sequence {
        last_missing = Some(scan.end.sequence);
        page.push(scan.end, None);
    }
    if let Some(last) = last_missing {
        page.missing = Some(Missing { last, stream: feed.view().await?.stream });
    }
    Ok((scan.began, page))
}

/// Reads each filter apart, since one consumer's may not overlap, and before NATS 2.14.7 several skip messages.
/// The page ends where the first of them is full. `None` if its losses can't be told.
async fn only(
    feed: &Feed,
    subscription: &Subscription,
    mut range: Range,
    turn: &mut Turn<'_>,
) -> Result<Option<(Instant, Page)>, Error> {
    let (began, epoch) = (Instant::now(), range.epoch);
    let mut filters = filters(&feed.subject_prefix, &subscription.topics);
    let marked = subscription.topics.iter().filter(|_| subscription.run.is_some());
    filters.extend(marked.map(|topic| marker_subject(&feed.subject_prefix, topic.as_str())));
    (range.messages, range.weight) =
        ((range.messages / filters.len().max(1)).max(64), range.weight / filters.len().max(1));
    let (mut found, mut weight) = (Vec::new(), 0);
    for filter in &filters {
        if turn.is_over() {
            // What it has found is outside the lanes' bound while it waits.
            let Ok(_kept) = feed.account.take(Resource::Lists, weight) else { return Ok(None) };
            turn.renew().await;
        }
        let scan = scan(feed, Some(filter), range).await?;
        (range.through, weight) = (scan.end, weight + scan.weight);
        found.extend(scan.found);
        // Each filter brings at least one event, however large.
        if weight > 2 * PAGE_WEIGHT || found.len() > 4 * PAGE_MESSAGES {
            weight = merge(&mut found, &mut range.through);
        }
        pace().await;
    }
    merge(&mut found, &mut range.through);
    let end = range.through;
    let mut page = Page::empty(epoch, Position::bare(range.after));
    found.into_iter().chain([(end, None)]).for_each(|(position, event)| page.push_shared(position, event));

    // Only after the read, since retention may have overtaken it.
    let stream = feed.view().await?.stream;
    if stream.last_sequence < end.sequence {
        return Err(Error::Interrupted("the stream's leader lacks its latest events".to_owned()));
    }
    let Some(last) = feed.history.holes.last(feed, epoch, &stream, end.sequence).await? else { return Ok(None) };
    page.missing = (last > range.after).then_some(Missing { last, stream });
    Ok(Some((began, page)))
}

/// Puts what several filters found up to `end` in order, and gives its weight. Where that is more than a page holds,
/// `end` moves back.
fn merge(found: &mut Vec<Found>, end: &mut Position) -> usize {
    found.retain(|(position, _)| position.sequence <= end.sequence);
    found.sort_by_key(|(position, _)| position.sequence);
    found.dedup_by_key(|(position, _)| position.sequence);
    let mut weight = 0;
    let fitting = found.iter().take(2 * PAGE_MESSAGES).take_while(|(_, event)| {
        let fits = weight < PAGE_WEIGHT;
        weight += event.as_ref().filter(|_| fits).map_or(0, |event| event.weight);
        fits
    });
    let fitting = fitting.count();
    if fitting < found.len() {
        found.truncate(fitting);
        *end = found.last().map_or(*end, |(position, _)| *position);
    }
    weight
}

/// The subjects of these topics, less those that a wildcard among them covers.
///
/// To keep a covered one only costs a read. So in a long list only the shortest wildcards are tried, which cover most.
pub fn filters(subject_prefix: &str, topics: &[Pattern]) -> Vec<String> {
    let bytes: usize = topics.iter().map(|topic| topic.as_str().len()).sum();
    let mut wildcards: Vec<_> = topics.iter().filter(|topic| !topic.is_literal()).collect();
    wildcards.sort_by_key(|wildcard| (wildcard.as_str().len(), !wildcard.as_str().ends_with('>')));
    wildcards.truncate((COMPARED / bytes.max(1)).max(1));
    let needed = topics.iter().filter(|topic| !wildcards.iter().any(|other| other != topic && other.covers(topic)));
    // A `source` stream may hold events on the bare prefix, which have the topic `default` too.
    let default = Topic::default();
    let bare = topics.iter().any(|pattern| pattern.matches(default.as_str()));
    needed.map(|topic| format!("{subject_prefix}.{topic}")).chain(bare.then(|| subject_prefix.to_owned())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::event::Event;

    fn filters_of(topics: impl IntoIterator<Item = String>) -> Vec<String> {
        filters("p", &topics.into_iter().map(|topic| topic.parse().unwrap()).collect::<Vec<_>>())
    }

    #[test]
    fn a_covered_topic_gets_no_filter_and_a_long_list_is_compared_with_its_shortest_wildcard_alone() {
        assert_eq!(filters_of(["a.*", "a.b", "a.>", "c.d", "*.d.e"].map(String::from)), ["p.a.>", "p.c.d", "p.*.d.e"]);
        assert_eq!(filters_of(["*", ">", "a"].map(String::from)), ["p.>", "p"]);
        let long = |stem: &'static str| (0..127).map(move |number| format!("{stem}.{number:0250}"));
        let filters = filters_of(long("a").chain(long("bb")).chain(["bb.>", "a.>"].map(String::from)));
        assert_eq!(filters, Vec::from_iter(long("p.bb").chain(["p.bb.>", "p.a.>"].map(String::from))));
    }

    #[test]
    fn what_many_filters_found_is_cut_to_a_page_which_ends_at_its_last_event() {
        let event = |position| Some(Arc::new(Event::new(position, "t", None, &vec![b'x'; PAGE_WEIGHT / 3])));
        let mut found = Vec::from([9, 5, 3, 5, 7].map(Position::bare).map(|position| (position, event(position))));
        let mut end = Position::bare(8);
        assert!((PAGE_WEIGHT..2 * PAGE_WEIGHT).contains(&merge(&mut found, &mut end)));
        assert_eq!(
            (Vec::from_iter(found.iter().map(|(position, _)| position.sequence)), end.sequence),
            (vec![3, 5], 5)
        );
    }
}
