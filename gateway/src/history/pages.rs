//! Reads pages of a stream's past, and caches them. A page holds either every event, and serves all who missed its
//! range, or only the events of one reader's topics. [`cost`] chooses.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    pin::pin,
    sync::Arc,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    cache::PageCache,
    cost::{self, Spending},
    holes::{self, Holes},
    lanes::{Lane, ReadTurn},
    page::{Missing, PAGE_MESSAGES, Page},
    scan::{Range, Scanned, Scanner},
    snapshot::List,
    subjects::filters,
    timeline::{RECOVERY, Timeline},
};
use crate::{
    log::{ChannelLog, Error, StreamState, format::marker_subject},
    process::in_use::InUse,
    protocol::{filter::Filter, position::Position},
    shares::{Resource, pace},
};

/// Shared reads start at a multiple of this, so that subscribers at nearby positions share a page. Where a page holds
/// fewer events, the multiple is of a smaller power of two, so that the page still reaches its reader.
const ALIGNMENT: u64 = 256;
const PAGE_WEIGHT: usize = 2 << 20;
/// Of a snapshot's scattered events, a page takes this many, and asks for this many at a time.
const SCATTERED: (usize, usize) = (64, 4);
const MOST_SUSPECTS: usize = 64;

pub struct PageReader {
    log: Arc<ChannelLog>,
    scanner: Arc<Scanner>,
    timeline: Arc<dyn Timeline>,
    cache: Arc<PageCache>,
    /// Names a page's owner in the cache: this reader, and the topics that it was read for.
    names: RandomState,
    /// Held during a read, so that those who wait find its page.
    reading: InUse<(u64, Lane), tokio::sync::Mutex<()>>,
    /// The owners whose last read lost the connection, as an irregular message would cause.
    suspects_irregular: Mutex<HashSet<u64>>,
    spending: Mutex<Spending>,
    holes: Holes,
}

/// What a reader asks of the past.
#[derive(Clone, Copy)]
pub struct Want<'a> {
    /// `None` for every event.
    pub of: Option<&'a Filter>,
    /// If set, the page is what JetStream held after this moment, and so has no event that was removed before.
    pub since: Option<Instant>,
    pub lane: Lane,
}

/// A page whose losses are still to be judged.
struct Read {
    /// JetStream held all of its events after this moment.
    began: Instant,
    page: Page,
    /// The last of its sequences that held no message, or zero. `None` if the read couldn't see that.
    last_missing: Option<u64>,
}

/// The pages of one owner that may serve a reader.
struct Shelf<'a> {
    pages: &'a PageReader,
    owner: u64,
    after: u64,
    want: Want<'a>,
}

impl PageReader {
    pub fn new(scanner: &Arc<Scanner>, timeline: Arc<dyn Timeline>, cache: &Arc<PageCache>) -> Self {
        let (names, reading, suspects_irregular, spending, holes) = Default::default();
        let (log, scanner, cache) = (scanner.log.clone(), scanner.clone(), cache.clone());
        Self { log, scanner, timeline, cache, names, reading, suspects_irregular, spending, holes }
    }

    /// A page that reaches past `after`, or `None` if nothing is known to follow.
    pub async fn read(&self, after: u64, want: Want<'_>) -> Result<Option<Arc<Page>>, Error> {
        let shelf = |of: Option<&Filter>| Shelf {
            pages: self,
            owner: self.names.hash_one(of.map(|of| (&of.topics, of.with_markers))),
            after,
            want,
        };
        let everything = shelf(None);
        if let Some(page) = everything.covering() {
            return Ok(Some(page));
        }
        if let Some(filter) = want.of
            && let Some(page) = shelf(want.of).read_topics(filter).await?
        {
            return Ok(Some(page));
        }
        everything.read_everything().await
    }

    /// A page with the first of these sequences, which follow `after`, and nothing of what lies between them.
    pub async fn read_scattered(
        &self,
        after: u64,
        (list, sequences): (&List, &[u64]),
        lane: Lane,
    ) -> Result<Arc<Page>, Error> {
        let read = async |epoch, _, turn: &mut ReadTurn<'_>| {
            let (mut page, state) = (Page::empty(epoch, Position::bare(after)), self.log.last_state());
            let sequences = &sequences[..sequences.len().min(SCATTERED.0)];
            let fetch = async |sequence: &u64| {
                (*sequence, self.log.message_at(&state, *sequence, list.size_of(*sequence)).await)
            };
            let mut messages = pin!(stream::iter(sequences).map(fetch).buffered(SCATTERED.1));
            while page.weight < PAGE_WEIGHT
                && let Some((sequence, message)) = messages.next().await
            {
                let message = message?;
                self.log.metrics.history_messages.inc();
                let time = message.as_ref().map_or(0, |message| message.time);
                let event = match message {
                    Some(message) => self.scanner.large.decode(&self.log, message).await,
                    None => None,
                };
                page.push_shared(Position { sequence, time }, event);
                if turn.is_over() {
                    break;
                }
            }
            Ok(page)
        };
        self.in_turn(lane, read, async |page, _| Ok(Arc::new(page))).await
    }

    /// Runs `read` with the epoch and the furthest position, and fails if the stream may have been replaced under it.
    /// `finish` gets the stream as it was afterwards, since retention may have overtaken the read.
    async fn in_turn<T, U>(
        &self,
        lane: Lane,
        read: impl AsyncFnOnce(u32, Position, &mut ReadTurn<'_>) -> Result<T, Error>,
        finish: impl AsyncFnOnce(T, Arc<StreamState>) -> Result<U, Error>,
    ) -> Result<U, Error> {
        self.timeline.session(Instant::now() + RECOVERY).await?;
        let mut turn = ReadTurn::take(&self.log.account, lane).await;
        let checked = async {
            self.timeline.session(Instant::now()).await?;
            self.log.metrics.history_reads.inc();
            let (epoch, through) = self.timeline.furthest();
            let found = read(epoch, through, &mut turn).await?;
            finish(found, self.timeline.confirm(epoch).await?).await
        };
        let outcome = checked.await;
        turn.end().await;
        outcome
    }

    /// Notes on a page what the stream had lost of it. `None` if that can't be told.
    async fn account_for(&self, read: Read, stream: Arc<StreamState>) -> Result<Option<(Instant, Page)>, Error> {
        let Read { began, mut page, last_missing } = read;
        let last = match last_missing {
            None => self.holes.last(&self.log, page.epoch, &stream, page.end.sequence).await?,
            seen => seen,
        };
        Ok(last.map(|last| {
            page.missing = (last > page.after).then_some(Missing { last, stream });
            (began, page)
        }))
    }

    /// Accounts for each sequence by itself.
    async fn everything(&self, range: Range) -> Result<Read, Error> {
        let scan = self.scanner.scan(None, range).await?;
        let (mut page, mut last_missing) = (Page::empty(range.epoch, Position::bare(range.after)), Some(0));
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
        Ok(Read { began: scan.began, page, last_missing })
    }

    /// Reads each filter apart, since one consumer's may not overlap, and before NATS 2.14.7 several skip messages.
    /// The page ends where the first of them is full. `None` if there is no memory for what it has found.
    async fn only(&self, filter: &Filter, mut range: Range, turn: &mut ReadTurn<'_>) -> Result<Option<Read>, Error> {
        let (began, epoch) = (Instant::now(), range.epoch);
        let mut filters = filters(&self.log.subject_prefix, &filter.topics);
        let marked = filter.topics.iter().filter(|_| filter.with_markers);
        filters.extend(marked.map(|topic| marker_subject(&self.log.subject_prefix, topic.as_str())));
        (range.messages, range.weight) =
            ((range.messages / filters.len().max(1)).max(64), range.weight / filters.len().max(1));
        let (mut found, mut weight) = (Vec::new(), 0);
        for subject in &filters {
            if turn.is_over() {
                // What it has found is outside the lanes' bound while it waits.
                let Ok(_kept) = self.log.account.take(Resource::Lists, weight) else { return Ok(None) };
                turn.renew().await;
            }
            let scan = self.scanner.scan(Some(subject), range).await?;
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

        Ok(Some(Read { began, page, last_missing: None }))
    }
}

impl Shelf<'_> {
    fn nearest(&self) -> Option<Arc<Page>> {
        self.pages.cache.nearest(self.owner, self.pages.timeline.furthest().0, self.after, self.want.since)
    }

    fn covering(&self) -> Option<Arc<Page>> {
        self.nearest().filter(|page| page.covers(self.after))
    }

    async fn read_everything(&self) -> Result<Option<Arc<Page>>, Error> {
        let (pages, after) = (self.pages, self.after);
        let reading = pages.reading.get((self.owner, self.want.lane));
        let _reading = reading.lock().await;
        let alignment = 1 << cost::cacheable(&pages.log.last_state(), PAGE_WEIGHT).clamp(1, ALIGNMENT).ilog2();
        let mut start = match self.nearest() {
            Some(page) if page.covers(after) => return Ok(Some(page)),
            before => before.map_or(0, |page| page.end.sequence).max(after - after % alignment),
        };
        loop {
            let page = self.load(start, async |range, _| pages.everything(range).await.map(Some)).await?;
            if page.as_ref().is_some_and(|page| page.covers(after)) || start == after {
                return Ok(page.filter(|page| page.covers(after)));
            }
            // Events larger than the stream's usual filled the page before it got to the caller's.
            start = after;
        }
    }

    /// `None` if reading everything is the better way.
    async fn read_topics(&self, filter: &Filter) -> Result<Option<Arc<Page>>, Error> {
        let (pages, stream) = (self.pages, self.pages.log.last_state());
        let Some(cost) = cost::of_topics(&filter.topics, &stream) else { return Ok(None) };
        if let Some(page) = self.covering() {
            return Ok(Some(page));
        }
        let reading = pages.reading.get((self.owner, self.want.lane));
        let _reading = reading.lock().await;
        if let Some(page) = self.covering() {
            return Ok(Some(page));
        }
        let distance = pages.timeline.furthest().1.sequence.saturating_sub(self.after);
        let cacheable = cost::cacheable(&stream, pages.cache.limit);
        if !holes::can_account_for(&pages.log, &stream)
            || !pages.spending.lock().allows_own_read(distance, cost, cacheable)
        {
            return Ok(None);
        }
        let page = self.load(self.after, async |range, turn| pages.only(filter, range, turn).await).await?;
        Ok(page.filter(|page| page.covers(self.after)))
    }

    async fn load(
        &self,
        after: u64,
        read: impl AsyncFnOnce(Range, &mut ReadTurn<'_>) -> Result<Option<Read>, Error>,
    ) -> Result<Option<Arc<Page>>, Error> {
        let (pages, suspects) = (self.pages, &self.pages.suspects_irregular);
        let by_request = suspects.lock().contains(&self.owner) || pages.log.is_irregular_past(after);
        let (since, messages, weight) = (self.want.since, PAGE_MESSAGES, PAGE_WEIGHT);
        let read = async |epoch, through, turn: &mut ReadTurn<'_>| {
            let pace = turn.pace();
            read(Range { epoch, after, through, since, messages, weight, by_request, pace }, turn).await
        };
        let finish = async |read: Option<Read>, stream| match read {
            Some(read) => pages.account_for(read, stream).await,
            None => Ok(None),
        };
        let outcome = pages.in_turn(self.want.lane, read, finish).await;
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
        pages.cache.keep(&pages.log.account, self.owner, began, page.clone());
        Ok(Some(page))
    }
}

/// Puts what several filters found up to `end` in order, and gives its weight. Where that is more than a page holds,
/// `end` moves back.
fn merge(found: &mut Vec<Scanned>, end: &mut Position) -> usize {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::event::Event;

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
