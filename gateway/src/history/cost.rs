//! Chooses between reading a reader's own topics, and reading everything once for all who lack it.
//!
//! Costs are counted in messages of an unfiltered read, which take about 6 µs each.

use tidegate_core::topic::Pattern;
use tokio::time::Instant;

use super::cache::HISTORY_AGE;
use crate::log::StreamState;

/// The requests that one filter takes.
const FILTER: u64 = 100;
/// One message fetched by its sequence.
pub const REQUEST: u64 = 25;
/// About what an event weighs in the cache beyond twice its stored size.
const EVENT_OVERHEAD: u64 = 256;
/// The size of the server's files, each of which has an index by subject.
const BLOCK: u64 = 8 << 20;
/// A read from the stream's start takes at most this many messages, since its topic may be busier than most.
pub const FROM_START: usize = 64;

/// What finding these topics' events costs, or `None` if every event is one of them.
pub fn of_topics(topics: &[Pattern], stream: &StreamState) -> Option<u64> {
    // The server walks its subjects from the first wildcard on. Past a last one they all match, and are paid as events.
    let walks = |pattern: &Pattern| !pattern.as_str()[pattern.stem().len()..].chars().all(|c| ".*>".contains(c));
    let cost = |pattern: &Pattern| FILTER + if walks(pattern) { stream.subjects / 2 } else { 0 };
    topics.iter().map(|pattern| (*pattern != Pattern::everything()).then(|| cost(pattern))).sum()
}

/// Whether one topic's events past `after` are cheaper to read from the stream's start, dropping the earlier ones.
///
/// The server first counts what a read will match. From the start it knows the count, but from the older half it goes
/// through a block's messages, which costs as much as sending hundreds. It also goes through all that lie between two
/// matches in one block, so this pays only while a topic has about one event a block or fewer.
pub fn is_cheaper_from_start(after: u64, stream: &StreamState) -> bool {
    let older_half = stream.first_sequence..stream.first_sequence.midpoint(stream.last_sequence);
    let events_a_topic = stream.messages / stream.subjects.max(1);
    older_half.contains(&after) && (1..=(stream.bytes / BLOCK).min(FROM_START as u64)).contains(&events_a_topic)
}

/// How many of the stream's events fit a cache of this size.
pub fn cacheable(stream: &StreamState, bytes: usize) -> u64 {
    bytes as u64 / (2 * stream.bytes / stream.messages.max(1) + EVENT_OVERHEAD)
}

/// What a feed's readers have lately spent on reads of their own. Nobody can know how many more will come, so a range
/// is read whole once they have spent as much on it. That never costs more than twice the better choice.
pub struct Spending {
    since: Instant,
    /// By the logarithm of the readers' distance from the end.
    by_distance: [u64; 64],
    /// Readers this near the end share their reads.
    crowded: u64,
}

impl Default for Spending {
    fn default() -> Self {
        Self { since: Instant::now(), by_distance: [0; 64], crowded: 0 }
    }
}

impl Spending {
    /// Whether a reader `distance` events behind should read its own topics, at this cost, which is then booked.
    pub fn allows_own_read(&mut self, distance: u64, cost: u64, cacheable: u64) -> bool {
        if self.since.elapsed() > HISTORY_AGE {
            *self = Self::default();
        }
        let spent = &mut self.by_distance[distance.max(1).ilog2() as usize];
        if *spent >= distance && distance <= cacheable {
            self.crowded = self.crowded.max(distance);
        }
        let allowed = distance > cost.max(self.crowded);
        *spent += if allowed { cost } else { 0 };
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_before_a_literal_costs_by_the_number_of_subjects() {
        let stream = StreamState { subjects: 50_000, ..Default::default() };
        let cost = |topics: &[&str]| {
            of_topics(&topics.iter().map(|topic| topic.parse().unwrap()).collect::<Vec<_>>(), &stream)
        };
        assert_eq!([cost(&["u.7", "u.7.*.>"]), cost(&["*.7"]), cost(&["u.7", ">"])], [Some(200), Some(25_100), None]);
    }

    #[test]
    fn only_thin_topics_in_the_older_half_are_read_from_the_start() {
        let stream = |subjects, bytes| StreamState {
            first_sequence: 1001,
            last_sequence: 1_001_000,
            messages: 1_000_000,
            subjects,
            bytes,
            ..Default::default()
        };
        let thin = stream(50_000, 30 * BLOCK);
        let verdicts = [1000, 1001, 500_000, 502_000].map(|after| is_cheaper_from_start(after, &thin));
        assert_eq!(verdicts, [false, true, true, false]);
        for dense in [stream(50_000, 19 * BLOCK), stream(10_000, 900 * BLOCK), stream(1_000_000, BLOCK / 2)] {
            assert!(!is_cheaper_from_start(2000, &dense), "{dense:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_crowd_turns_to_the_shared_read_once_it_has_spent_as_much_and_if_that_fits_the_cache() {
        let mut spending = Spending::default();
        let mut own_reads = |distance| (0..1000).filter(|_| spending.allows_own_read(distance, 100, 50_000)).count();
        assert_eq!([100, 5000, 2000, 60_000].map(&mut own_reads), [0, 50, 0, 1000]);
        tokio::time::advance(2 * HISTORY_AGE).await;
        assert_eq!(own_reads(2000), 20);
    }
}
