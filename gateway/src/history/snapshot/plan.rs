//! Chooses how a snapshot's topics are listed, from how many there can be. No I/O.

use crate::log::{MANY_SUBJECTS, StreamState};

/// Up to this many topics, asking for each is cheaper than a consumer.
pub const FEW: u64 = 64;
/// A snapshot that has one event in this many is read as a plain replay, if no event of the stream is superseded.
const DENSE: u64 = 20;

/// How the topics of one wildcard are listed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    /// The leader names the subjects, and is asked for the last message of each.
    Subjects,
    /// A consumer delivers each subject's last header. To make it, the server sorts them all under the stream's lock.
    LastOfEach,
    /// A consumer delivers every header, and the gateway keeps each subject's last.
    Headers,
    /// The same, with a request for each message.
    Requests,
}

impl Way {
    /// For a wildcard with at most this many topics. Through a leaf node no list of subjects is sure to fit.
    pub fn choose(topics: u64, has_consumers: bool, is_behind_leaf: bool) -> Self {
        match topics {
            ..=FEW if !is_behind_leaf => Self::Subjects,
            ..=MANY_SUBJECTS if has_consumers => Self::LastOfEach,
            ..=MANY_SUBJECTS if !is_behind_leaf => Self::Subjects,
            _ if has_consumers => Self::Headers,
            _ => Self::Requests,
        }
    }
}

/// Whether a snapshot of up to this many topics is best read with no list.
pub fn needs_no_list(topics: u64, stream: &StreamState) -> bool {
    stream.messages == stream.subjects && topics > MANY_SUBJECTS && topics.saturating_mul(DENSE) >= stream.messages
}

#[cfg(test)]
mod tests {
    use super::{Way::*, *};

    #[test]
    fn the_server_lists_only_what_is_known_to_be_short_and_names_no_subjects_to_a_leaf_node() {
        let ways = |consumers, leaf| [64, 65, 50_000, 50_001].map(|topics| Way::choose(topics, consumers, leaf));
        assert_eq!(ways(true, false), [Subjects, LastOfEach, LastOfEach, Headers]);
        assert_eq!(ways(true, true), [LastOfEach, LastOfEach, LastOfEach, Headers]);
        assert_eq!(ways(false, false), [Subjects, Subjects, Subjects, Requests]);
        assert_eq!(ways(false, true), [Requests; 4]);
    }

    #[test]
    fn only_a_wide_and_dense_snapshot_of_topics_with_one_event_each_needs_no_list() {
        let stream = |messages| StreamState { messages, subjects: 2_000_000, ..Default::default() };
        let verdicts = [(100_000, 2_000_000), (99_999, 2_000_000), (2_000_000, 2_000_001)];
        assert_eq!(verdicts.map(|(topics, messages)| needs_no_list(topics, &stream(messages))), [true, false, false]);
    }
}
