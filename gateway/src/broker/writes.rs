//! Estimates what has been written to a stream lately, through this gateway and by others. No I/O, and no clock.

use std::{collections::VecDeque, mem};

use tidegate_core::nats::StreamState;

/// How long NATS holds what was written: its 10 s, and the coarseness of its clock and ours.
pub const HELD_SECONDS: u64 = 12;

/// Times are in seconds.
#[derive(Debug, Default)]
pub struct Writes {
    own: Window,
    /// Those of other gateways and of backends, as looks at the stream have shown them.
    others: Window,
    own_since_look: u64,
    last_look: Look,
}

#[derive(Debug, Default)]
struct Look {
    /// By the server's clock, in microseconds.
    time: u64,
    last_sequence: u64,
    average_size: u64,
}

/// Sums of bytes, each with the second in which it stops counting.
#[derive(Debug, Default)]
struct Window(VecDeque<(u64, u64)>);

impl Window {
    fn add(&mut self, bytes: u64, age: u64, now: u64) {
        let end = now + HELD_SECONDS - age;
        while self.0.pop_front_if(|(end, _)| *end <= now).is_some() {}
        match self.0.back_mut().filter(|(last_end, _)| *last_end >= end) {
            Some((_, sum)) => *sum += bytes,
            None => self.0.push_back((end, bytes)),
        }
    }

    fn sum(&self, now: u64) -> u64 {
        self.0.iter().filter(|(end, _)| now < *end).map(|(_, bytes)| bytes).sum()
    }
}

impl Writes {
    pub fn note(&mut self, bytes: u64, now: u64) {
        self.own.add(bytes, 0, now);
        self.own_since_look += bytes;
    }

    /// What the stream has gained since the last look, and this gateway didn't write, was written by others.
    pub fn update(&mut self, stream: &StreamState, now: u64) {
        let average_size = stream.bytes.checked_div(stream.messages).unwrap_or(0);
        let look = Look { time: stream.now, last_sequence: stream.last_sequence, average_size };
        let before = mem::replace(&mut self.last_look, look);
        // New events may have pushed old ones out, so the change in the stream's size doesn't tell.
        let new_events = stream.last_sequence.saturating_sub(before.last_sequence).min(stream.messages);
        let old_bytes = (stream.messages - new_events).saturating_mul(before.average_size);
        let new_bytes = stream.bytes.saturating_sub(old_bytes).min(new_events.saturating_mul(stream.largest));
        let by_others = new_bytes.saturating_sub(mem::take(&mut self.own_since_look));
        if by_others == 0 {
            return;
        }
        // They are taken to have come at an even pace.
        let age = |time: u64| stream.now.saturating_sub(time) / 1_000_000;
        let (oldest, newest) = (age(before.time.max(stream.first_time)), age(stream.last_time));
        let oldest = oldest.max(newest);
        for age in (newest..HELD_SECONDS.min(oldest + 1)).rev() {
            self.others.add(by_others / (oldest - newest + 1), age, now);
        }
    }

    pub fn own(&self, now: u64) -> u64 {
        self.own.sum(now)
    }

    /// With `more` bytes written now. Each of the other `gateways` is taken to write at least as much as this one.
    pub fn lately(&self, more: u64, gateways: u64, now: u64) -> u64 {
        let own = self.own(now) + more;
        (own * gateways).max(own + self.others.sum(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A stream at the second `now`, which has had its events from the second 0 until `last`.
    fn stream(now: u64, last: u64, last_sequence: u64, messages: u64, bytes: u64) -> StreamState {
        let (now, last_time) = (now * 1_000_000, last * 1_000_000);
        StreamState { now, last_time, last_sequence, messages, bytes, largest: 1000, ..StreamState::default() }
    }

    /// The stream was last written long ago, and is full with 10,000 events of 10 bytes.
    fn rested() -> Writes {
        let mut writes = Writes::default();
        writes.update(&stream(100, 50, 30_000, 10_000, 100_000), 100);
        assert_eq!(writes.lately(0, 2, 100), 0);
        writes
    }

    #[test]
    fn large_events_that_push_small_ones_out_count_in_full_until_nats_lets_them_go() {
        let mut writes = rested();
        writes.update(&stream(101, 101, 30_040, 6040, 100_000), 101);
        assert_eq!([101, 112, 113].map(|now| writes.lately(0, 2, now)), [40_000, 20_000, 0]);
    }

    #[test]
    fn what_is_seen_of_others_counts_only_beyond_what_was_assumed() {
        let mut writes = rested();
        writes.note(10_000, 100);
        writes.update(&stream(100, 100, 30_030, 7030, 100_000), 100);
        assert_eq!([1, 3, 5].map(|gateways| writes.lately(0, gateways, 100)), [30_000, 30_000, 50_000]);
    }

    #[test]
    fn a_first_look_counts_only_the_last_seconds_of_a_long_history() {
        let mut writes = Writes::default();
        writes.update(&stream(999, 999, 1000, 1000, 1_000_000), 0);
        assert_eq!(writes.lately(0, 2, 0), 12_000);
    }

    #[test]
    fn events_that_expire_and_a_stream_that_is_reset_count_for_nothing() {
        let mut writes = rested();
        writes.update(&stream(101, 50, 30_000, 100, 90_000), 101);
        writes.update(&stream(102, 0, 0, 0, 0), 102);
        assert_eq!(writes.lately(0, 2, 102), 0);
    }
}
