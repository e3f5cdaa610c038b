//! Estimates a stream's index: what NATS holds in memory to find its topics, and its events if those are in memory too.
//! No limit of NATS counts that. The figures were measured on 2.15, with topics that have no prefix in common.

const TOPIC_OVERHEAD: u64 = 170;
/// The stream's index and that of a block on disk each hold a topic's text.
const COPIES: u64 = 2;
const EVENT_IN_MEMORY: u64 = 135;

#[derive(Clone, Copy, Debug, Default)]
pub struct Index {
    topics: u64,
    topic_bytes: u64,
    events_in_memory: u64,
}

impl Index {
    /// The stream now has `topics`. Those that are new are at most `longest` bytes long.
    pub fn update(self, topics: u64, longest: u64, events_in_memory: u64) -> Self {
        let topic_bytes = match topics.checked_sub(self.topics) {
            Some(new) => self.topic_bytes + new * (TOPIC_OVERHEAD + COPIES * longest),
            None => self.topic_bytes / self.topics * topics,
        };
        Self { topics, topic_bytes, events_in_memory }
    }

    pub fn bytes(self) -> usize {
        (self.topic_bytes + self.events_in_memory * EVENT_IN_MEMORY) as usize
    }

    /// Whether an event on a topic that the stream has makes it larger.
    pub fn grows_with_events(self) -> bool {
        self.events_in_memory > self.topics
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_topic_counts_only_for_those_that_came_with_it() {
        let short = Index::default().update(1000, 15, 0);
        assert_eq!(short.bytes(), 200_000);
        assert_eq!(short.update(1001, 255, 0).bytes(), 200_680);
        assert_eq!(short.update(250, 255, 0).bytes(), 50_000);
        assert_eq!(short.update(0, 255, 0).bytes(), 0);
    }

    #[test]
    fn a_million_topics_fit_one_namespaces_share_of_the_charts_nats() {
        assert!(Index::default().update(1_000_000, "user.1000000".len() as u64, 0).bytes() < (256 << 20) / 5 * 4);
    }
}
