//! A feed's latest events, with nothing lost between the first and the last.

use std::{
    collections::VecDeque,
    mem,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use super::waiters::Waiters;
use crate::{
    history::{LargeEvents, Page},
    protocol::{event::Event, position::Position},
};

const PAGE_EVENTS: usize = 256;
const PAGE_WEIGHT: usize = 512 * 1024;

pub struct Ring {
    /// Counts the stream's resets. Positions from different epochs can't be compared.
    pub epoch: u32,
    /// Here, so that no event can come between a poll's last look and its wait.
    pub waiters: Waiters,
    /// Shared with the pages of history.
    pub large: Arc<LargeEvents>,
    full: VecDeque<Arc<Page>>,
    open: Page,
    /// The furthest position that the server has reported. Subscribers may stand there before the head does.
    vouched: Position,
    /// No event past the head is owed up to this sequence, and none past it was stored before this time.
    complete: Position,
    /// The server's time at the last reset.
    pub reset_at: u64,
    weight: usize,
    /// The weight of all rings together.
    total: Arc<AtomicUsize>,
}

impl Ring {
    pub fn new(total: Arc<AtomicUsize>) -> Self {
        let start = Position::default();
        Self {
            epoch: 0,
            waiters: Waiters::default(),
            large: Arc::default(),
            full: VecDeque::new(),
            open: Page::empty(0, start),
            vouched: start,
            complete: start,
            reset_at: 0,
            weight: 0,
            total,
        }
    }

    pub fn head(&self) -> Position {
        self.open.end
    }

    pub fn furthest(&self) -> Position {
        if self.vouched.sequence > self.head().sequence { self.vouched } else { self.head() }
    }

    /// How far the feed is known to have every event, and a time before which none of the later ones was stored.
    pub fn complete(&self) -> Position {
        std::cmp::max_by_key(self.head(), self.complete, |position| (position.sequence, position.time))
    }

    /// Notes a later [`complete`](Self::complete), unless the stream has been reset since `epoch`.
    pub fn prove_complete(&mut self, epoch: u32, complete: Position) {
        if epoch == self.epoch && complete.sequence >= self.complete.sequence {
            self.complete = Position { time: complete.time.max(self.complete.time), ..complete };
        }
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Notes that the stream reaches `end`, unless it has been reset since `epoch`.
    pub fn vouch(&mut self, epoch: u32, end: Position) -> bool {
        if epoch == self.epoch && end.sequence > self.vouched.sequence {
            self.vouched = end;
        }
        epoch == self.epoch
    }

    pub fn push(&mut self, position: Position, event: Option<Event>) {
        let weight = event.as_ref().map_or(0, |event| event.weight);
        event.iter().for_each(|event| self.waiters.offer(event, self.open.end));
        self.weight += weight;
        self.total.fetch_add(weight, Ordering::Relaxed);
        self.open.push_shared(position, event.map(|event| self.large.share(event)));
        if self.open.len() >= PAGE_EVENTS || self.open.weight >= PAGE_WEIGHT {
            self.full.push_back(Arc::new(mem::replace(&mut self.open, Page::empty(self.epoch, position))));
        }
    }

    /// The time of the event with this sequence, if the ring has it.
    pub fn time_of(&self, sequence: u64) -> Option<u64> {
        let place = self.full.partition_point(|page| page.end.sequence < sequence);
        self.full.get(place).map_or(&self.open, |page| page).time_of(sequence)
    }

    pub fn read(&self, after: u64) -> Option<Arc<Page>> {
        if self.open.covers(after) {
            return Some(Arc::new(self.open.tail(after)));
        }
        let place = self.full.partition_point(|page| page.end.sequence <= after);
        self.full.get(place).filter(|page| page.covers(after)).cloned()
    }

    /// Goes on from `head` after a loss. Whoever is before it must ask JetStream, and learns of the loss there.
    pub fn skip_to(&mut self, head: Position) {
        self.waiters.wake_all(self.open.end);
        self.empty(head);
    }

    fn empty(&mut self, head: Position) {
        self.full.clear();
        self.open = Page::empty(self.epoch, head);
        self.release(self.weight);
    }

    /// `now` is the server's time.
    pub fn reset(&mut self, head: Position, now: u64) {
        self.epoch += 1;
        (self.vouched, self.complete, self.reset_at) = (head, head, now);
        self.skip_to(head);
    }

    pub fn drop_oldest(&mut self) {
        match self.full.pop_front() {
            Some(page) => self.release(page.weight),
            None => self.empty(self.head()),
        }
    }

    fn release(&mut self, weight: usize) {
        self.weight -= weight;
        self.total.fetch_sub(weight, Ordering::Relaxed);
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.release(self.weight);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(sequence: u64) -> Position {
        Position { sequence, time: 10 * sequence }
    }

    fn ring_of(events: u64) -> Ring {
        let mut ring = Ring::new(Arc::default());
        (1..=events).for_each(|sequence| ring.push(at(sequence), Some(Event::new(at(sequence), "t", None, b""))));
        ring
    }

    #[test]
    fn it_serves_no_reader_across_what_it_has_dropped_or_skipped() {
        let mut ring = ring_of(300);
        let reach = |ring: &Ring, after| ring.read(after).map(|page| page.end.sequence);
        assert_eq!([0, 255, 256, 300].map(|after| reach(&ring, after)), [Some(256), Some(256), Some(300), None]);
        ring.drop_oldest();
        assert_eq!([255, 256].map(|after| reach(&ring, after)), [None, Some(300)]);
        ring.skip_to(at(400));
        ring.push(at(401), None);
        assert_eq!(([299, 399, 400].map(|after| reach(&ring, after)), ring.weight()), ([None, None, Some(401)], 0));
    }

    #[test]
    fn what_was_learnt_before_a_reset_counts_for_nothing_after_it() {
        let mut ring = ring_of(3);
        assert!(ring.vouch(0, at(9)) && ring.furthest() == at(9) && ring.time_of(2) == Some(20));
        ring.reset(at(1), 500);
        ring.prove_complete(0, at(9));
        assert!(!ring.vouch(0, at(9)) && ring.time_of(2).is_none());
        assert_eq!((ring.furthest(), ring.complete()), (at(1), at(1)));
    }
}
