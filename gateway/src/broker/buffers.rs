//! Estimates the blocks of a stream that NATS keeps in memory because they were written lately. No I/O, and no clock.
//!
//! NATS stores a stream in blocks of up to 8 MiB. After any write it holds the whole last block for 10 s, and each
//! block that was filled in that time too, if the stream has a reader. No setting changes that, and GOMEMLIMIT doesn't
//! free them. Read in 2.15's filestore.go, and measured on 2.11 and 2.15.

use tidegate_core::nats::StreamState;

use super::writes::{HELD_SECONDS, Writes};

const MIB: u64 = 1 << 20;
/// A smaller block takes no more memory than it has bytes, which isn't counted.
const SMALL: u64 = MIB / 4;

/// Times are in seconds.
#[derive(Debug)]
pub struct Buffers {
    max_bytes: u64,
    /// The size of a stream that is kept in memory, and so has no blocks.
    in_memory: Option<u64>,
    /// All that the stream has taken since it was last empty.
    written: u64,
    recent: Writes,
    /// Until when the last block is held.
    warm_until: u64,
    /// When a write through this gateway made the stream large.
    grew: Option<u64>,
    /// How long other gateways may take to see that. Zero if the pace of loads covers it.
    pub unseen_for: u64,
}

impl Default for Buffers {
    fn default() -> Self {
        Self {
            max_bytes: u64::MAX,
            in_memory: None,
            written: 0,
            recent: Writes::default(),
            warm_until: 0,
            grew: None,
            unseen_for: 0,
        }
    }
}

impl Buffers {
    pub fn update(&mut self, stream: &StreamState, now: u64) {
        (self.max_bytes, self.in_memory) =
            (stream.max_bytes.unwrap_or(u64::MAX), stream.is_in_memory.then_some(stream.bytes));
        self.recent.update(stream, now);
        match stream.bytes.checked_div(stream.messages) {
            // A block keeps the bytes of events that have expired.
            Some(average) => self.written = self.written.max(average.saturating_mul(stream.last_sequence)),
            None => self.written = self.recent.lately(0, 1, now),
        }
        let idle = stream.now.saturating_sub(stream.last_time) / 1_000_000;
        self.warm_until = self.warm_until.max((now + HELD_SECONDS).saturating_sub(idle));
    }

    pub fn note(&mut self, bytes: u64, now: u64) {
        if self.last_block(0) == 0 && self.last_block(bytes) > 0 {
            self.grew = Some(now);
        }
        (self.written, self.warm_until) = (self.written.saturating_add(bytes), now + HELD_SECONDS);
        self.in_memory = self.in_memory_with(bytes);
        self.recent.note(bytes, now);
    }

    pub fn is_warm(&self, now: u64) -> bool {
        now < self.warm_until
    }

    /// The stream takes no more writes, so NATS is about to let its last block go.
    pub fn cool(&mut self) {
        self.warm_until = 0;
    }

    /// The memory that the last block takes after a write of `more` bytes.
    fn last_block(&self, more: u64) -> u64 {
        // NATS has buffers of these sizes only.
        let buffer = match self.written.saturating_add(more) {
            _ if self.in_memory.is_some() => 0,
            bytes if bytes <= SMALL => 0,
            bytes if bytes <= MIB => MIB,
            bytes if bytes <= 4 * MIB => 4 * MIB,
            _ => 8 * MIB,
        };
        buffer.min(self.block_size())
    }

    /// With `more` bytes written now, if each of the `gateways` writes at least as much as this one.
    pub fn bytes(&self, more: u64, gateways: u64, now: u64) -> u64 {
        let last = if more > 0 || self.is_warm(now) { self.last_block(more) } else { 0 };
        let most_filled = self.max_bytes.min(self.written.saturating_add(more).saturating_sub(self.block_size()));
        let bytes = last + self.recent.lately(more, gateways, now).min(most_filled);
        // Until the others have seen this stream, each may have one like it that this gateway hasn't seen.
        let is_unseen = self.grew.is_some_and(|grew| now < grew + self.unseen_for);
        let unseen = if is_unseen { gateways * (last + (self.recent.own(now) + more).min(most_filled)) } else { 0 };
        self.in_memory_with(more).unwrap_or(bytes.max(unseen))
    }

    /// Whether one small write, or expiry, can change its count by much.
    pub fn is_large(&self) -> bool {
        self.in_memory.is_some() || self.last_block(0) > 0
    }

    pub fn holds_events(&self) -> bool {
        self.in_memory.is_some_and(|bytes| bytes > SMALL)
    }

    fn in_memory_with(&self, more: u64) -> Option<u64> {
        self.in_memory.map(|bytes| bytes.saturating_add(more).min(self.max_bytes))
    }

    /// NATS chooses it by the stream's limit. The smallest streams have five blocks of 256 KiB at most.
    fn block_size(&self) -> u64 {
        match self.max_bytes {
            ..128_000 => MIB,
            bytes if bytes < 32 * MIB => 4 * MIB,
            _ => 8 * MIB,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A stream that has had `events` of 1 KiB, and holds the last one, which is `idle` seconds old.
    fn seen(max_bytes: u64, events: u64, idle: u64) -> Buffers {
        let stream = StreamState {
            max_bytes: Some(max_bytes),
            messages: 1,
            bytes: 1024,
            last_sequence: events,
            now: idle * 1_000_000,
            ..StreamState::default()
        };
        let mut buffers = Buffers::default();
        buffers.update(&stream, 100);
        buffers
    }

    #[test]
    fn one_small_event_brings_in_a_whole_block_until_nats_lets_it_go() {
        let mut buffers = seen(64 * MIB, 100_000, 60);
        assert_eq!(buffers.bytes(0, 1, 100), 0);
        buffers.note(10, 100);
        assert_eq!([111, 112].map(|now| buffers.bytes(0, 1, now)), [8 * MIB + 10, 0]);
    }

    #[test]
    fn the_block_follows_the_streams_limit_and_what_it_has_had() {
        let blocks = [(64 * MIB, 100), (64 * MIB, 500), (64 * MIB, 2000), (MIB, 100_000), (100_000, 100_000)];
        let blocks = blocks.map(|(max_bytes, events)| seen(max_bytes, events, 60).last_block(1) / MIB);
        assert_eq!(blocks, [0, 1, 4, 4, 1]);
    }

    #[test]
    fn a_write_through_another_gateway_counts_for_the_rest_of_its_time() {
        let buffers = seen(64 * MIB, 100_000, 4);
        assert_eq!([107, 108].map(|now| buffers.bytes(0, 2, now)), [8 * MIB, 0]);
    }

    #[test]
    fn a_stream_that_has_just_become_large_counts_for_each_gateway_until_they_have_seen_it() {
        let (mut new, mut old) = (seen(64 * MIB, 100, 60), seen(64 * MIB, 2000, 60));
        for buffers in [&mut new, &mut old] {
            buffers.unseen_for = 5;
            buffers.note(2 * MIB, 100);
        }
        assert_eq!([104, 105].map(|now| new.bytes(0, 3, now) / MIB), [12, 4]);
        assert_eq!(old.bytes(0, 3, 104) / MIB, 4);
    }

    #[test]
    fn blocks_that_were_filled_lately_count_for_each_gateway_up_to_the_streams_limit() {
        let mut buffers = seen(64 * MIB, 1_000_000, 60);
        buffers.note(10 * MIB, 100);
        buffers.note(10 * MIB, 105);
        assert_eq!([1, 2, 9].map(|gateways| buffers.bytes(0, gateways, 105) / MIB), [28, 48, 72]);
        buffers.cool();
        assert_eq!([105, 112].map(|now| buffers.bytes(0, 1, now) / MIB), [20, 10]);
    }
}
