//! A reader's place in a channel, and how it moves when it isn't following the live events:
//! through a replay, a snapshot, a gap, or a poll.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Notify, time::Instant};

use super::{
    budget::WriteBudget,
    handle::Feed,
    replay::{Replay, Snapshot},
    selector::{Choice, Resumed, Selector},
};
use crate::{
    history::{Lane, List, Listing, Missing, PAGE_MESSAGES, Page, Timeline, View, Want, cost},
    log::Error,
    protocol::{
        event::Event,
        filter::Filter,
        position::{Gap, Position},
        request::{ReadRequest, Start},
        run::Outcome,
    },
    shares::is_time_to_yield,
};

/// A replay counts as short for this many steps.
const SHORT_STEPS: u8 = 4;
/// A reader that wants more than one event in this many has nothing to gain from a filter.
const DENSE: u64 = 4;
/// How many of the ring's pages a step may look through for its first event.
const RING_PAGES_A_STEP: usize = 64;
/// How long a snapshot's list is waited for at first, so that a failure can still be the answer to the request.
const FIRST_LOOK: Duration = Duration::from_secs(3);
/// How long each step waits for it after that.
const LOOK: Duration = Duration::from_millis(50);

/// The reader has been given every event that it wants up to `position`.
#[derive(Clone)]
pub struct Cursor {
    pub position: Position,
    pub epoch: u32,
    /// Steps since it last had everything.
    steps: u8,
    /// It wanted much of its last page.
    is_dense: bool,
    /// Present until `ready` is due.
    replay: Option<Box<Replay>>,
    /// Boxed twice, so that a cursor without one spends only a word on it.
    selector: Option<Box<Box<dyn Selector>>>,
}

pub enum Step {
    Events(Vec<Arc<Event>>),
    /// The cursor has started afresh, where its request starts.
    Gap(Gap),
    /// Nothing is known to follow.
    End,
}

/// A reader's place among those that an event wakes.
pub struct Wait<'a> {
    feed: &'a Feed,
    key: u32,
    wake: Arc<Notify>,
}

impl Wait<'_> {
    /// Also ends on a gap, and on a change of the channel.
    pub async fn woken(&self) {
        self.wake.notified().await;
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.feed.live.ring.write().waiters.remove(self.key);
    }
}

impl Cursor {
    /// A cursor at the reader's id, or else where the request starts. The gap tells why the id wouldn't do.
    pub async fn open(feed: &Feed, request: &ReadRequest, id: Option<&str>) -> Result<(Self, Option<Gap>), Error> {
        let (view, gap) = match id.map(str::parse::<Position>) {
            None => (feed.view().await?, None),
            Some(Err(gap)) => (feed.view().await?, Some(gap)),
            Some(Ok(position)) => match feed.judge(position, &request.filter).await? {
                (view, Ok(())) => return Ok((Self::replaying(position, &view, Replay::after(position, &view)), None)),
                (view, Err(gap)) => (view, Some(gap)),
            },
        };
        Ok((Self::begin(feed, request, &view).await?, gap))
    }

    /// A cursor that gets only what a selector takes. After a gap, what is gone already is no further gap.
    pub fn selecting(Resumed { selector, position, view }: Resumed, is_after_gap: bool) -> Self {
        let replay =
            Replay { takes_what_is_left: is_after_gap, floating: is_after_gap, ..Replay::after(position, &view) };
        Self { selector: Some(Box::new(selector)), ..Self::replaying(position, &view, replay) }
    }

    async fn begin(feed: &Feed, request: &ReadRequest, view: &View) -> Result<Self, Error> {
        let (first, end) =
            (Position::bare(view.stream.first_sequence.saturating_sub(1)), Position::end_of(&view.stream));
        let replay = Replay::after(first, view);
        Ok(match request.start {
            Start::Latest | Start::Run(_) => Self::replaying(end, view, Replay::after(end, view)),
            Start::Earliest => {
                Self::replaying(first, view, Replay { takes_what_is_left: true, floating: true, ..replay })
            }
            Start::Snapshot => {
                let snapshot = Some(Snapshot::Awaited(feed.snapshots.last_of_each(&request.filter.topics, view)));
                let mut cursor = Self::replaying(first, view, Replay { snapshot, ..replay });
                Box::pin(cursor.take_list(feed, FIRST_LOOK)).await?;
                cursor
            }
        })
    }

    /// Takes the snapshot's list, if that comes in time.
    async fn take_list(&mut self, feed: &Feed, patience: Duration) -> Result<(), Error> {
        let Some(listing) = self.listing() else { return Ok(()) };
        if let (Some(list), Some(replay)) = (listing.outcome(patience).await.transpose()?, &mut self.replay) {
            replay.changed_through = list.sequences.as_ref().and_then(|all| all.last().copied()).unwrap_or(0);
            replay.snapshot = Some(Snapshot::Listed(list));
            self.move_to(self.position);
            self.await_changes(feed);
        }
        Ok(())
    }

    fn listing(&self) -> Option<&Listing> {
        self.replay.as_ref()?.listing()
    }

    /// Whether it waits for a snapshot's list that is still being made. A listing that gets nowhere fails by itself.
    pub fn awaits_list(&self) -> bool {
        self.listing().is_some_and(Listing::is_under_way)
    }

    /// A wide snapshot takes long enough for events to be superseded before they are read. What replaced them then
    /// comes before `ready`.
    fn await_changes(&mut self, feed: &Feed) {
        if self.list().is_some_and(|list| list.is_wide)
            && let Some(replay) = &mut self.replay
        {
            replay.changed_through = replay.changed_through.max(feed.live.furthest().1.sequence);
        }
    }

    fn replaying(position: Position, view: &View, replay: Replay) -> Self {
        let mut cursor = Self {
            position,
            epoch: view.epoch,
            steps: 0,
            is_dense: false,
            replay: Some(Box::new(replay)),
            selector: None,
        };
        cursor.move_to(position);
        cursor
    }

    pub fn is_replaying(&self) -> bool {
        self.replay.is_some()
    }

    /// The id for `ready` and for heartbeats, unless it is replaying or has had all that it will get.
    pub fn live_id(&self) -> Option<String> {
        (!self.is_replaying() && self.outcome().is_none()).then(|| self.id())
    }

    /// Whether its replay has gone on for long enough to let shorter ones go first.
    pub fn is_deep(&self) -> bool {
        self.steps >= SHORT_STEPS || self.listing().is_some()
    }

    /// Ends the replay if it has nothing left, and tells whether it did: `ready` is then due.
    pub fn arrive(&mut self) -> bool {
        let (sequence, has_list) = (self.position.sequence, self.listing().is_none());
        self.replay.take_if(|replay| has_list && sequence >= replay.end.sequence.max(replay.changed_through)).is_some()
    }

    /// Takes events from at most one page. After an error the cursor is where it was.
    pub async fn advance(&mut self, feed: &Feed, request: &ReadRequest, budget: WriteBudget) -> Result<Step, Error> {
        if self.outcome().is_some() {
            return Ok(Step::End);
        }
        if self.epoch != feed.head().0 {
            return self.start_afresh(feed, request, Gap::Reset).await;
        }
        if self.is_overdue() {
            return self.start_afresh(feed, request, Gap::Expired).await;
        }
        if self.listing().is_some() {
            return Box::pin(self.take_list(feed, LOOK)).await.map(|()| Step::Events(Vec::new()));
        }
        let mut page = match self.next_page(feed, &request.filter).await? {
            Some(page) if page.epoch == self.epoch => page,
            None if feed.head().0 == self.epoch => return Ok(Step::End),
            // The stream was reset during the read, which the next step tells.
            _ => return Ok(Step::Events(Vec::new())),
        };
        if self.is_in_snapshot() {
            self.await_changes(feed);
        } else if self.has_lost_in(&page) {
            return self.start_afresh(feed, request, Gap::Expired).await;
        } else if let Some(missing) = page.missing.as_ref().filter(|_| self.is_floating()) {
            Box::pin(self.float(feed, request, missing, page.end)).await?;
            if !page.covers(self.position.sequence) {
                return Ok(Step::Events(Vec::new()));
            }
        }
        let mut events = self.take(&page, request, budget);
        for _ in 0..RING_PAGES_A_STEP {
            let goes_on =
                events.is_empty() && self.outcome().is_none() && !self.is_in_snapshot() && self.read_since().is_none();
            let next = (goes_on && !is_time_to_yield()).then(|| feed.recent(self.position.sequence)).flatten();
            let Some(next) = next.filter(|next| next.epoch == self.epoch) else { break };
            page = next;
            events = self.take(&page, request, budget);
        }
        let has_everything = self.position.sequence >= feed.head().1.sequence;
        self.steps = if has_everything { 0 } else { self.steps.saturating_add(1) };
        Ok(Step::Events(events))
    }

    async fn start_afresh(&mut self, feed: &Feed, request: &ReadRequest, gap: Gap) -> Result<Step, Error> {
        let (before, id_before, view) = (self.position, self.position_for_id(), feed.view().await?);
        // After a reset, its position says nothing of where it is.
        let gap = if view.epoch == self.epoch { gap } else { Gap::Reset };
        *self = match &self.selector {
            Some(selector) => Self::selecting(selector.after_gap(feed, request, (before, gap), view).await?, true),
            None => Self::begin(feed, request, &view).await?,
        };
        if gap == Gap::Expired && request.start == Start::Earliest && before.sequence > self.position.sequence {
            // The loss lies in the middle of the stream. What precedes it has been delivered.
            self.move_to(before);
            self.replay.iter_mut().for_each(|replay| replay.last_timed = id_before);
        }
        Ok(Step::Gap(gap))
    }

    fn is_floating(&self) -> bool {
        self.replay.as_ref().is_some_and(|replay| replay.floating)
    }

    /// Moves the start to the stream's, or to the page's `end`. A page that retention overtook while it was read has
    /// its first events, and lacks the next.
    async fn float(
        &mut self,
        feed: &Feed,
        request: &ReadRequest,
        missing: &Missing,
        end: Position,
    ) -> Result<(), Error> {
        let start = missing.last.min(missing.stream.first_sequence.saturating_sub(1));
        let start = if start < end.sequence { Position::bare(start) } else { end };
        if start.sequence > self.position.sequence {
            if let Some(selector) = &self.selector {
                let view = View { epoch: self.epoch, stream: missing.stream.clone(), asked: Instant::now() };
                self.selector =
                    Some(Box::new(selector.after_gap(feed, request, (start, Gap::Expired), view).await?.selector));
            }
            self.move_to(start);
        }
        Ok(())
    }

    async fn next_page(&self, feed: &Feed, filter: &Filter) -> Result<Option<Arc<Page>>, Error> {
        let (after, lane) = (self.position.sequence, if self.is_deep() { Lane::Deep } else { Lane::Short });
        let Some((list, listed @ [next, ..])) = self.list().zip(self.listed()) else {
            let of = Some(filter).filter(|_| !self.is_dense && !self.is_in_snapshot());
            return feed.page(after, Want { of, since: self.read_since(), lane }).await;
        };
        let near = listed.partition_point(|sequence| *sequence < next + PAGE_MESSAGES as u64) as u64;
        match feed.recent(next - 1).or_else(|| list.events.clone()) {
            Some(page) => Ok(Some(page)),
            None if near * cost::REQUEST >= PAGE_MESSAGES as u64 => {
                feed.page(next - 1, Want { of: None, since: None, lane }).await
            }
            None => Box::pin(feed.pages.read_scattered(after, (list, listed), lane)).await.map(Some),
        }
    }

    fn read_since(&self) -> Option<Instant> {
        self.replay.as_ref().filter(|replay| self.position.sequence < replay.end.sequence)?.read_since
    }

    /// Moves past what fits of a page.
    fn take(&mut self, page: &Page, request: &ReadRequest, budget: WriteBudget) -> Vec<Arc<Event>> {
        let (after, listed) = (self.position.sequence, self.listed());
        let (mut wanted, mut reach) = page.select(&request.filter, after);
        let is_dense = wanted.len() >= 64 && wanted.len() as u64 * DENSE > reach.sequence - after;
        if let Some(replay) = self.replay.as_ref().filter(|_| self.is_in_snapshot()) {
            wanted.retain(|event| match (listed, event.position.sequence) {
                (Some(listed), sequence) => listed.binary_search(&sequence).is_ok(),
                (None, sequence) => sequence <= replay.end.sequence,
            });
            reach = if reach.sequence < replay.end.sequence { reach } else { replay.end };
        }
        let (events, is_through) = match self.has_selector() {
            true => self.select(wanted, request, budget),
            false => {
                let fitting = &wanted[..budget.fits(wanted.iter().copied(), request.encoding)];
                self.position = fitting.last().map_or(self.position, |event| event.position);
                (fitting.iter().map(|event| Arc::clone(event)).collect(), fitting.len() == wanted.len())
            }
        };
        self.move_to(if is_through { reach } else { self.position });
        if let Some(replay) = &mut self.replay {
            replay.floating = false;
        }
        self.is_dense = is_dense;
        events
    }

    /// Whether it picks among its filter's events, and so can't share writes with other readers.
    pub fn has_selector(&self) -> bool {
        self.selector.is_some()
    }

    /// Set once it has had all that it will get.
    pub fn outcome(&self) -> Option<Outcome> {
        self.selector.as_ref()?.outcome()
    }

    /// Its selector's [deadline](Selector::deadline).
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        self.selector.as_ref()?.deadline()
    }

    /// Whether it must [advance](Self::advance), although no event may have come.
    #[inline]
    pub fn is_overdue(&self) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= Instant::now())
    }

    pub fn id(&self) -> String {
        format!(
            "{}{}",
            self.position_for_id(),
            self.selector.as_ref().map(|selector| selector.id_suffix()).unwrap_or_default()
        )
    }

    /// A selector may have sent it back, behind its last position with a time.
    fn position_for_id(&self) -> Position {
        match &self.replay {
            Some(replay) if self.position.time == 0 && !self.has_selector() => replay.last_timed,
            _ => self.position,
        }
    }

    /// Moves through its filter's next events while the budget lasts. Gives those that the selector takes, and tells
    /// whether it got past them all.
    pub fn select<'a>(
        &mut self,
        wanted: impl IntoIterator<Item = &'a Arc<Event>>,
        request: &ReadRequest,
        budget: WriteBudget,
    ) -> (Vec<Arc<Event>>, bool) {
        let (mut events, mut bytes) = (Vec::new(), 0);
        let Some(selector) = &mut self.selector else { return (events, false) };
        for event in wanted {
            bytes += request.encoding.frame(event).len();
            if !events.is_empty() && (bytes > budget.bytes || events.len() >= budget.events) {
                return (events, false);
            }
            match selector.choose(event) {
                Choice::Take => events.extend(request.filter.has_name_of(event).then(|| event.clone())),
                Choice::Skip => {}
                Choice::Reset => {
                    // It is then out of step, and its next advance starts afresh.
                    self.epoch = self.epoch.wrapping_sub(1);
                    return (events, false);
                }
                Choice::GoBackTo(sequence) => {
                    self.position = Position::bare(sequence);
                    return (events, false);
                }
            }
            self.position = event.position;
            if selector.outcome().is_some() {
                return (events, false);
            }
        }
        (events, true)
    }

    /// Whether it has had every event that the feed has.
    pub fn is_at_head(&self, feed: &Feed) -> bool {
        self.is_at(feed.head())
    }

    fn is_at(&self, (epoch, head): (u32, Position)) -> bool {
        !self.is_replaying() && epoch == self.epoch && self.position.sequence >= head.sequence
    }

    /// Begins to wait for an event that the filter wants. `None` if there may be one already.
    pub fn wait<'a>(&self, feed: &'a Feed, filter: &Filter) -> Option<Wait<'a>> {
        let mut ring = feed.live.ring.write();
        let (key, wake) = self.is_at((ring.epoch, ring.head())).then(|| ring.waiters.add(filter))?;
        Some(Wait { feed, key, wake })
    }

    /// Moves past the events of others that came during the wait, without looking at them.
    pub fn end_wait(&mut self, wait: Wait<'_>) {
        let reached = {
            let ring = &mut *wait.feed.live.ring.write();
            let head = ring.head();
            ring.waiters.wake(wait.key, head)
        };
        if reached.sequence > self.position.sequence {
            self.position = reached;
        }
    }

    fn list(&self) -> Option<&List> {
        self.replay.as_ref()?.list()
    }

    fn is_in_snapshot(&self) -> bool {
        self.list().is_some() && self.replay.as_ref().is_some_and(|replay| self.position.sequence < replay.end.sequence)
    }

    fn listed(&self) -> Option<&[u64]> {
        self.replay.as_ref()?.listed(self.position.sequence)
    }

    fn move_to(&mut self, position: Position) {
        let before = std::mem::replace(&mut self.position, position);
        let Some(replay) = &mut self.replay else { return };
        if before.time != 0 {
            replay.last_timed = before;
        }
        // The end's position has a time, where a bare sequence has none to make an id from.
        let snapshot_is_over =
            replay.list().is_some_and(|list| list.sequences.is_some()) && replay.listed(position.sequence).is_none();
        if position == Position::bare(replay.end.sequence)
            || snapshot_is_over && position.sequence < replay.end.sequence
        {
            self.position = replay.end;
        }
    }

    fn has_lost_in(&self, page: &Page) -> bool {
        let Some(missing) = page.missing.as_ref().filter(|missing| missing.last > self.position.sequence) else {
            return false;
        };
        let replay = self.replay.as_deref();
        let was_gone =
            replay.is_some_and(|replay| replay.takes_what_is_left && self.position.sequence < replay.end.sequence);
        !self.is_floating()
            && (self.position.is_overtaken(&missing.stream)
                || self.position.loses_by_any_hole(&missing.stream) && !was_gone)
    }
}
