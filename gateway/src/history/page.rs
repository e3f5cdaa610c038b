//! Consecutive events of a channel: the unit that the ring keeps and that history is read in.

use std::sync::{Arc, OnceLock};

use crate::{
    log::StreamState,
    protocol::{event::Event, filter::Filter, position::Position},
};

/// The most messages that one read of the log takes.
pub const PAGE_MESSAGES: usize = 1024;
/// Below this, looking at every event beats sorting them.
const WORTH_INDEXING: usize = 256;
/// Bounds the time of one selection: the events that it looks at, times the bytes of the patterns.
const MATCHED_BYTES: usize = 256 * 1024;

/// Accounts for every sequence in `(after, end]`: each is an event here, outside the channel, or missing.
/// One that was read for certain topics lacks the others' events, and is given only to readers of those.
pub struct Page {
    pub epoch: u32,
    pub after: u64,
    pub end: Position,
    pub weight: usize,
    pub missing: Option<Missing>,
    events: Vec<Arc<Event>>,
    /// Places in `events`, in the order of their topics.
    by_topic: OnceLock<Box<[u32]>>,
}

pub struct Missing {
    /// The last sequence of the page that the stream no longer held.
    pub last: u64,
    /// The stream after the page was read, which tells why.
    pub stream: Arc<StreamState>,
}

impl Page {
    pub fn empty(epoch: u32, after: Position) -> Self {
        Self {
            epoch,
            after: after.sequence,
            end: after,
            weight: 0,
            missing: None,
            events: Vec::new(),
            by_topic: OnceLock::new(),
        }
    }

    pub fn push(&mut self, position: Position, event: Option<Event>) {
        self.push_shared(position, event.map(Arc::new));
    }

    pub fn push_shared(&mut self, position: Position, event: Option<Arc<Event>>) {
        self.end = position;
        if let Some(event) = event {
            self.weight += event.weight;
            self.events.push(event);
        }
    }

    pub fn len(&self) -> usize {
        self.events.len()
    }

    pub fn covers(&self, after: u64) -> bool {
        (self.after..self.end.sequence).contains(&after)
    }

    pub fn events_after(&self, sequence: u64) -> &[Arc<Event>] {
        &self.events[self.events.partition_point(|event| event.position.sequence <= sequence)..]
    }

    pub fn time_of(&self, sequence: u64) -> Option<u64> {
        let found = self.events.binary_search_by_key(&sequence, |event| event.position.sequence);
        found.ok().map(|place| self.events[place].position.time)
    }

    /// A copy of the part that follows `after`.
    pub fn tail(&self, after: u64) -> Self {
        Self { after, events: self.events_after(after).to_vec(), ..Self::empty(self.epoch, self.end) }
    }

    /// The events past `after` that a filter wants, in order, and how far they are all that it wants. When ten
    /// thousand users replay a topic each, each pays for its own events and not for the whole page.
    pub fn select(&self, filter: &Filter, after: u64) -> (Vec<&Arc<Event>>, Position) {
        let rest = self.events_after(after);
        let pattern_bytes: usize = filter.topics.iter().map(|pattern| pattern.as_str().len() + 16).sum();
        let affordable = (MATCHED_BYTES / pattern_bytes.max(1)).max(1);
        if self.events.len() >= WORTH_INDEXING
            && filter.topics.iter().all(|pattern| !pattern.stem().is_empty())
            && let Some(wanted) = self.select_by_topic(filter, after, affordable)
        {
            return (wanted, self.end);
        }
        let (scanned, left) = rest.split_at(affordable.min(rest.len()));
        let reach = scanned.last().filter(|_| !left.is_empty()).map_or(self.end, |last| last.position);
        (scanned.iter().filter(|event| filter.wants(event)).collect(), reach)
    }

    /// `None` if more than `affordable` events would have to be looked at.
    fn select_by_topic(&self, filter: &Filter, after: u64, affordable: usize) -> Option<Vec<&Arc<Event>>> {
        let event = |place: &u32| &self.events[*place as usize];
        let by_topic = self.by_topic.get_or_init(|| {
            let mut places: Box<[u32]> = (0..self.events.len() as u32).collect();
            places.sort_by_key(|place| &event(place).topic);
            places
        });
        let candidates = filter.topics.iter().flat_map(|pattern| {
            let first = by_topic.partition_point(|place| *event(place).topic < *pattern.stem());
            by_topic[first..].iter().map(event).take_while(|event| event.topic.starts_with(pattern.stem()))
        });
        let mut wanted: Vec<_> = candidates.take(affordable + 1).collect();
        if wanted.len() > affordable {
            return None;
        }
        wanted.retain(|event| event.position.sequence > after && filter.wants(event));
        wanted.sort_by_key(|event| event.position.sequence);
        wanted.dedup_by_key(|event| event.position.sequence);
        Some(wanted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::query::Query;

    #[test]
    fn many_long_patterns_take_a_page_in_steps_and_miss_nothing() {
        let mut page = Page::empty(0, Position::default());
        for position in (1..=1000).map(Position::bare) {
            page.push(position, Some(Event::new(position, &format!("u.{}", position.sequence % 2), None, b"")));
        }
        let query: String = (0..63).map(|number| format!("topic=u.*.{number:x<200}&")).collect();
        let filter = Query(&format!("{query}topic=u.1")).read_request().unwrap().filter;
        let (mut after, mut steps, mut found) = (0, 0, Vec::new());
        while after < 1000 {
            let (wanted, reach) = page.select(&filter, after);
            found.extend(wanted.iter().map(|event| event.position.sequence));
            (after, steps) = (reach.sequence, steps + 1);
        }
        assert!(steps > 10 && found.into_iter().eq((1..1000).step_by(2)));
    }

    #[test]
    fn the_index_selects_what_a_scan_would() {
        let mut page = Page::empty(0, Position::default());
        for sequence in 1..=2 * WORTH_INDEXING as u64 {
            let (position, topic) = (Position::bare(sequence), format!("u.{}.{}", sequence % 13, sequence % 3));
            page.push(position, Some(Event::new(position, &topic, None, b"")));
        }
        for query in ["topic=u.1.>", "topic=u.1.2&topic=u.*.2", "topic=u.12.0&topic=u.1.0", "topic=*.3.*"] {
            let filter = Query(query).read_request().unwrap().filter;
            let scanned = page.events_after(40).iter().filter(|event| filter.wants(event));
            let scanned: Vec<_> = scanned.map(|event| event.position).collect();
            assert!(!scanned.is_empty());
            assert_eq!(page.select(&filter, 40).0.iter().map(|event| event.position).collect::<Vec<_>>(), scanned);
        }
    }
}
