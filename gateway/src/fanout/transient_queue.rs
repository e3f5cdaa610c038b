//! The transient events that an audience has yet to write, sorted by the groups that may want them. No I/O.
//!
//! Events are taken in batches. A batch is routed, and then each of its groups gets a round. What comes meanwhile makes
//! the next batch, so on a busy worker each write carries more.

use std::{rc::Rc, sync::Arc};

use super::{
    connections::Key,
    groups::Groups,
    progress::{ONE_WRITE, chunk_of},
};
use crate::{
    feed::Candidate,
    link::Chunk,
    protocol::{event::Event, request::ReadRequest},
    transient::{Mailbox, Parcel},
};

/// Events that have waited this long are dropped.
const STALE_MS: u64 = 2000;
/// A batch stops growing at so many events, or at so many pairs of an event and a group.
const MOST_EVENTS: usize = 1024;
const MOST_PAIRS: usize = 8192;
const PAIRS_A_STEP: usize = 64;
/// This many matches of a topic against a pattern count as a look at a subscription. A round is made of no more than
/// the second number.
const MATCHES_A_LOOK: usize = 16;
const MOST_MATCHES: usize = 4096;

pub struct TransientQueue {
    pub mailbox: Arc<Mailbox>,
    /// The batch. The parcels hold its share of memory.
    parcels: Vec<Arc<Parcel>>,
    events: Vec<Arc<Event>>,
    /// The next event to route, and where in the index to go on.
    next: (usize, Candidate),
    /// A group's key, and the place of an event that it may want.
    pairs: Vec<(u32, u32)>,
    stage: Stage,
}

enum Stage {
    Routing,
    /// The pairs are sorted, the next one last.
    Writing(Option<Round>),
}

/// One write, for each member of a group.
pub struct Round {
    /// A member that has another request by its turn is passed over.
    pub request: Rc<ReadRequest>,
    pub chunk: Chunk,
    pub events: usize,
    unvisited: Vec<Key>,
}

pub enum Step<'a> {
    Visit(Key, &'a Round),
    /// It has done this much other work.
    Prepared(usize),
    Done,
}

impl TransientQueue {
    pub fn new(mailbox: Arc<Mailbox>) -> Self {
        let (parcels, events, next, pairs) = Default::default();
        Self { mailbox, parcels, events, next, pairs, stage: Stage::Routing }
    }

    /// Gives the number of events that it has dropped.
    pub fn drop_stale(&mut self, now: u64) -> usize {
        let is_stale = |parcel: &Parcel| now >= parcel.arrived + STALE_MS;
        let in_batch = if self.parcels.last().is_some_and(|last| is_stale(last)) { self.end_batch() } else { 0 };
        in_batch + self.mailbox.drop_while(is_stale)
    }

    pub fn step(&mut self, groups: &Groups<Key>) -> Step<'_> {
        let visit = match &mut self.stage {
            Stage::Routing => return self.route(groups).map_or(Step::Done, Step::Prepared),
            Stage::Writing(round) => round.as_mut().and_then(|round| round.unvisited.pop()),
        };
        let Some(key) = visit else { return Step::Prepared(self.next_round(groups)) };
        if let Stage::Writing(Some(round)) = &self.stage { Step::Visit(key, round) } else { Step::Done }
    }

    /// Gives the work done, or `None` if no event is left.
    fn route(&mut self, groups: &Groups<Key>) -> Option<usize> {
        // Only between events, since a group may be found twice for one.
        let is_full = self.next.1 == Candidate::default() && self.pairs.len() >= MOST_PAIRS;
        if self.next.0 < self.events.len() && !is_full {
            return Some(self.find_groups(groups));
        }
        if self.pairs.is_empty() {
            self.end_batch();
        }
        if let Some(parcel) = (!is_full && self.events.len() < MOST_EVENTS).then(|| self.mailbox.take()).flatten() {
            self.events.extend_from_slice(parcel.events());
            let work = parcel.count + parcel.size() / 512;
            self.parcels.push(parcel);
            return Some(work);
        }
        if self.pairs.is_empty() {
            return None;
        }
        self.pairs.sort_unstable_by(|a, b| b.cmp(a));
        self.pairs.dedup();
        self.stage = Stage::Writing(None);
        Some(self.pairs.len() / MATCHES_A_LOOK)
    }

    /// For the next event, or some of them if they are many. Gives the work done.
    fn find_groups(&mut self, groups: &Groups<Key>) -> usize {
        let ((place, from), index) = (self.next, groups.index());
        let (topic, before) = (&self.events[place].topic, self.pairs.len());
        let mut candidates = index.candidates_from(topic, from);
        self.pairs.extend(candidates.by_ref().take(PAIRS_A_STEP).map(|(_, group)| (group, place as u32)));
        self.next = candidates.next().map_or((place + 1, Candidate::default()), |next| (place, next));
        1 + ((1 + topic.len() / 32) * 2 * index.shapes() + self.pairs.len() - before) / MATCHES_A_LOOK
    }

    /// Gives the work done. The group that has a key by now may not be the one that was found under it.
    fn next_round(&mut self, groups: &Groups<Key>) -> usize {
        let Some(&(key, _)) = self.pairs.last() else {
            self.stage = Stage::Routing;
            return 0;
        };
        let (group, mut wanted, mut bytes, mut matches) = (groups.find(key), Vec::new(), 0, 0);
        while bytes < ONE_WRITE.bytes
            && matches < MOST_MATCHES
            && let Some((_, place)) = self.pairs.pop_if(|(next, _)| *next == key)
        {
            let event = &self.events[place as usize];
            matches += group.map_or(1, |(request, _)| (1 + event.topic.len() / 32) * request.filter.topics.len());
            if let Some((request, _)) = group.filter(|(request, _)| request.filter.wants(event)) {
                bytes += request.encoding.frame(event).len();
                wanted.push(event.clone());
            }
        }
        self.stage = Stage::Writing(group.and_then(|(request, members)| {
            let chunk = chunk_of(&wanted, request.encoding, "")?;
            Some(Round { request: request.clone(), chunk, events: wanted.len(), unvisited: members.to_vec() })
        }));
        1 + matches / MATCHES_A_LOOK + bytes / 2048
    }

    /// Gives the number of its events.
    fn end_batch(&mut self) -> usize {
        let events = self.events.len();
        // A little room is kept for the next.
        self.parcels.clear();
        self.parcels.shrink_to(16);
        self.events.clear();
        self.events.shrink_to(16);
        self.pairs.clear();
        self.pairs.shrink_to(16);
        (self.next, self.stage) = (Default::default(), Stage::Routing);
        events
    }
}
