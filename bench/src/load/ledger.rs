//! The checker: what was published, and whether each stream gets all of it once and in order.
//!
//! With several publishers the server chooses the order. So the first stream to reach a place in its topic fixes the
//! event there, which must be new and come after all that its publisher sent before. Every other stream must then
//! agree, which takes one comparison a delivery.

use std::collections::HashMap;

use super::latency::Latencies;

/// What voids a run.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("event {0} was delivered twice")]
    Doubled(u32),
    #[error("event {got} came where event {missing} was due: that one is lost or out of order")]
    Skipped { missing: u32, got: u32 },
    #[error("event {0} came to a stream of a topic that it was not published to")]
    Stray(u32),
    #[error("event {0} came with a damaged payload")]
    Damaged(u32),
    #[error("{missing} of {owed} deliveries never came")]
    Lost { missing: u64, owed: u64 },
}

struct Event {
    topic: usize,
    /// The event that the same publisher last sent to this topic.
    follows: Option<u32>,
    place: Option<usize>,
    due_ns: u64,
}

#[derive(Clone, Default)]
struct Topic {
    /// Events with their due times, in the order that streams get them.
    order: Vec<(u32, u64)>,
    /// The events before this number were published before the bookmark, and don't count.
    first: u32,
    published: usize,
    streams: u64,
}

/// A stream's place in its topic.
pub struct Cursor {
    topic: usize,
    next: usize,
}

pub struct Ledger {
    events: Vec<Event>,
    topics: Vec<Topic>,
    last_sent: HashMap<(usize, usize), u32>,
    owed: u64,
    delivered: u64,
    /// No latency counts from before this: a client that resumes has waited only since it asked.
    pub asked_ns: u64,
    pub latencies: Latencies,
}

impl Ledger {
    pub fn new(topics: usize) -> Self {
        Self {
            events: Vec::new(),
            topics: vec![Topic::default(); topics],
            last_sent: HashMap::new(),
            owed: 0,
            delivered: 0,
            asked_ns: 0,
            latencies: Latencies::default(),
        }
    }

    /// Notes that the topic's streams, which are yet to come, have had all that was published so far.
    pub fn bookmark(&mut self, topic: usize) {
        self.topics[topic] = Topic { first: self.events.len() as u32, ..Topic::default() };
    }

    /// Forgets the streams, which must be owed nothing.
    pub fn hang_up(&mut self) {
        self.topics.iter_mut().for_each(|topic| topic.streams = 0);
    }

    /// Adds a stream. One that `resumes` is owed all that its topic has had since its bookmark, or else ever.
    pub fn subscribe(&mut self, topic: usize, resumes: bool) -> Cursor {
        let entry = &mut self.topics[topic];
        let next = if resumes { 0 } else { entry.published };
        entry.streams += 1;
        self.owed += (entry.published - next) as u64;
        Cursor { topic, next }
    }

    /// Numbers an event. A publisher must have one request in flight at most.
    pub fn publish(&mut self, publisher: usize, topic: usize, due_ns: u64) -> u32 {
        let number = self.events.len() as u32;
        let follows =
            self.last_sent.insert((publisher, topic), number).filter(|last| *last >= self.topics[topic].first);
        self.events.push(Event { topic, follows, place: None, due_ns });
        self.topics[topic].published += 1;
        self.owed += self.topics[topic].streams;
        number
    }

    #[inline]
    pub fn deliver(&mut self, cursor: &mut Cursor, got: u32, now_ns: u64) -> Result<(), Fault> {
        let due_ns = match self.topics[cursor.topic].order.get(cursor.next) {
            Some(&(expected, due_ns)) if expected == got => due_ns,
            _ => self.place(cursor, got)?,
        };
        cursor.next += 1;
        self.delivered += 1;
        self.latencies.record(now_ns.saturating_sub(due_ns.max(self.asked_ns)));
        Ok(())
    }

    fn place(&mut self, cursor: &Cursor, got: u32) -> Result<u64, Fault> {
        let event = self.events.get(got as usize).filter(|event| event.topic == cursor.topic);
        let &Event { follows, place, due_ns, .. } = event.ok_or(Fault::Stray(got))?;
        if got < self.topics[cursor.topic].first || place.is_some_and(|place| place < cursor.next) {
            return Err(Fault::Doubled(got));
        }
        let order = &mut self.topics[cursor.topic].order;
        let fixed = order.get(cursor.next).map(|(event, _)| *event);
        if let Some(missing) = fixed.or(follows.filter(|earlier| self.events[*earlier as usize].place.is_none())) {
            return Err(Fault::Skipped { missing, got });
        }
        self.events[got as usize].place = Some(order.len());
        order.push((got, due_ns));
        Ok(due_ns)
    }

    pub fn topic_of(&self, event: u32) -> Result<usize, Fault> {
        self.events.get(event as usize).map(|event| event.topic).ok_or(Fault::Stray(event))
    }

    pub fn topics(&self) -> usize {
        self.topics.len()
    }

    pub fn published(&self) -> u64 {
        self.events.len() as u64
    }

    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    /// Deliveries that are owed and have not come yet.
    pub fn backlog(&self) -> u64 {
        self.owed - self.delivered
    }

    /// The verdict, once nothing more will come.
    pub fn close(&self) -> Result<(), Fault> {
        match self.backlog() {
            0 => Ok(()),
            missing => Err(Fault::Lost { missing, owed: self.owed }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Publishes events 0 and 2 from one publisher and 1 and 3 from another, then gives each stream its events.
    fn verdict(streams: &[&[u32]]) -> Result<(), Fault> {
        let mut ledger = Ledger::new(1);
        let cursors: Vec<_> = streams.iter().map(|_| ledger.subscribe(0, false)).collect();
        for publisher in [0, 1, 0, 1] {
            ledger.publish(publisher, 0, 0);
        }
        for (mut cursor, events) in cursors.into_iter().zip(streams) {
            events.iter().try_for_each(|event| ledger.deliver(&mut cursor, *event, 0))?;
        }
        ledger.close()
    }

    #[test]
    fn the_server_may_interleave_publishers_as_it_likes() {
        assert_eq!(verdict(&[&[1, 0, 2, 3], &[1, 0, 2, 3]]), Ok(()));
    }

    #[test]
    fn a_lost_delivery_is_caught() {
        assert_eq!(verdict(&[&[0, 1, 2, 3], &[0, 2, 3]]), Err(Fault::Skipped { missing: 1, got: 2 }));
        assert_eq!(verdict(&[&[0, 1, 2, 3], &[0, 1, 2]]), Err(Fault::Lost { missing: 1, owed: 8 }));
    }

    #[test]
    fn an_event_that_no_stream_gets_is_caught() {
        assert_eq!(verdict(&[&[0, 2, 3], &[0, 2, 3]]), Err(Fault::Skipped { missing: 1, got: 3 }));
        assert_eq!(verdict(&[&[0, 1, 3], &[0, 1, 3]]), Err(Fault::Lost { missing: 2, owed: 8 }));
    }

    #[test]
    fn a_doubled_delivery_is_caught() {
        assert_eq!(verdict(&[&[0, 1, 1, 2, 3]]), Err(Fault::Doubled(1)));
        assert_eq!(verdict(&[&[0, 1, 2, 3], &[0, 1, 0, 3]]), Err(Fault::Doubled(0)));
        assert_eq!(verdict(&[&[0, 1, 2, 3, 3]]), Err(Fault::Doubled(3)));
    }

    #[test]
    fn one_publishers_events_out_of_order_are_caught() {
        assert_eq!(verdict(&[&[2, 0, 1, 3]]), Err(Fault::Skipped { missing: 0, got: 2 }));
    }

    #[test]
    fn streams_that_disagree_on_the_order_are_caught() {
        assert_eq!(verdict(&[&[0, 1, 2, 3], &[1, 0, 2, 3]]), Err(Fault::Skipped { missing: 0, got: 1 }));
    }

    #[test]
    fn another_topics_event_or_an_unpublished_one_is_caught() {
        let mut ledger = Ledger::new(2);
        let mut cursor = ledger.subscribe(0, false);
        let event = ledger.publish(0, 1, 0);
        assert_eq!(ledger.deliver(&mut cursor, event, 0), Err(Fault::Stray(event)));
        assert_eq!(ledger.deliver(&mut cursor, 99, 0), Err(Fault::Stray(99)));
    }

    #[test]
    fn a_stream_that_resumes_is_owed_what_it_missed() {
        let mut ledger = Ledger::new(1);
        let event = ledger.publish(0, 0, 0);
        let mut cursor = ledger.subscribe(0, true);
        assert_eq!(ledger.close(), Err(Fault::Lost { missing: 1, owed: 1 }));
        ledger.deliver(&mut cursor, event, 0).unwrap();
        assert_eq!(ledger.close(), Ok(()));
    }

    #[test]
    fn a_stream_that_resumes_from_a_bookmark_is_owed_what_followed_and_nothing_before() {
        let mut ledger = Ledger::new(1);
        let before = ledger.publish(0, 0, 0);
        ledger.bookmark(0);
        let after = ledger.publish(0, 0, 0);
        let mut cursor = ledger.subscribe(0, true);
        assert_eq!(ledger.close(), Err(Fault::Lost { missing: 1, owed: 1 }));
        assert_eq!(ledger.deliver(&mut cursor, before, 0), Err(Fault::Doubled(before)));
        ledger.deliver(&mut cursor, after, 0).unwrap();
        assert_eq!(ledger.close(), Ok(()));
    }

    #[test]
    fn latency_runs_from_the_time_an_event_was_due() {
        let mut ledger = Ledger::new(1);
        let mut cursor = ledger.subscribe(0, false);
        let event = ledger.publish(0, 0, 1000);
        ledger.deliver(&mut cursor, event, 1100).unwrap();
        assert_eq!(ledger.latencies.quantile(0.5).as_nanos(), 100);
    }
}
