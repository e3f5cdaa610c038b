//! The one judgement of whether a reader can go on from a position. No I/O, and no clock.

use tidegate_core::nats::StreamState;

use crate::protocol::position::{Gap, Position};

/// The shortest time to live that NATS takes for a message, in microseconds.
const LEAST_TTL: u64 = 1_000_000;

impl Position {
    pub fn end_of(stream: &StreamState) -> Self {
        let time = if stream.messages == 0 { stream.now.max(stream.created) } else { stream.last_time };
        Self { sequence: stream.last_sequence, time }
    }

    /// Whether a reader that has had everything up to here can go on. `stored_time` is the time of
    /// the event that the stream holds under this sequence, or else of one before it that is newer than this position.
    pub fn judge(self, stream: &StreamState, stored_time: Option<u64>) -> Result<(), Gap> {
        let timed = self.time != 0;
        match stored_time {
            _ if self.sequence > stream.last_sequence => Err(Gap::Reset),
            Some(time) if timed && time != self.time => Err(Gap::Reset),
            Some(_) => Ok(()),
            None if timed && stream.created > self.time => Err(Gap::Reset),
            None if self.is_overtaken(stream) => Err(Gap::Expired),
            None => Ok(()),
        }
    }

    /// Whether retention has taken events past this position. Where holes are normal, the sequences that
    /// the stream's start has passed may have been superseded, or never have held an event.
    pub fn is_overtaken(self, stream: &StreamState) -> bool {
        let aged = self.time != 0 && stream.max_age != 0 && self.time.saturating_add(stream.max_age) < stream.now;
        let evicted = stream.messages == 0 || stream.evicts_from.is_some_and(|least| stream.messages >= least);
        // Nothing but a loss takes a message from a mirror that supersedes none.
        let own_event_is_lost = !stream.compacted && self.sequence > 0;
        self.sequence < stream.first_sequence.saturating_sub(1)
            && (self.loses_by_any_hole(stream) || aged || evicted || own_event_is_lost)
    }

    /// Whether a hole past this position, in the middle of the stream, may have been an event that is owed.
    pub fn loses_by_any_hole(self, stream: &StreamState) -> bool {
        !stream.holes_are_normal() || stream.has_ttls && self.time.saturating_add(LEAST_TTL) < stream.now
    }
}

/// How long, in microseconds, a new event is safe from every limit of time. `None` is for ever.
pub fn shortest_life(stream: &StreamState) -> Option<u64> {
    [stream.max_age, if stream.has_ttls { LEAST_TTL } else { 0 }].into_iter().filter(|life| *life > 0).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Created at 1000, and now holding 11 to 20.
    fn stream() -> StreamState {
        StreamState {
            now: 9000,
            created: 1000,
            messages: 10,
            first_sequence: 11,
            last_sequence: 20,
            max_age: 5000,
            ..StreamState::default()
        }
    }

    #[test]
    fn the_first_row_that_fits_decides() {
        for (sequence, time, stored, verdict) in [
            (21, 8000, None, Err(Gap::Reset)),
            (21, 0, None, Err(Gap::Reset)),
            (15, 7000, Some(7000), Ok(())),
            (15, 7000, Some(7001), Err(Gap::Reset)),
            (15, 500, Some(500), Ok(())),
            (15, 0, Some(7000), Ok(())),
            (10, 999, None, Err(Gap::Reset)),
            (9, 999, None, Err(Gap::Reset)),
            (9, 2000, None, Err(Gap::Expired)),
            (9, 0, None, Err(Gap::Expired)),
            (10, 2000, None, Ok(())),
            (10, 0, None, Ok(())),
        ] {
            assert_eq!(Position { sequence, time }.judge(&stream(), stored), verdict, "{sequence} at {time}");
        }
    }

    #[test]
    fn superseded_events_are_no_gap_until_age_could_have_taken_one() {
        let compacted = StreamState { compacted: true, ..stream() };
        assert_eq!(Position { sequence: 3, time: 4001 }.judge(&compacted, None), Ok(()));
        assert_eq!(Position::bare(3).judge(&compacted, None), Ok(()));
        assert_eq!(Position { sequence: 3, time: 3999 }.judge(&compacted, None), Err(Gap::Expired));
        let emptied = StreamState { messages: 0, first_sequence: 21, ..compacted };
        assert_eq!(Position { sequence: 3, time: 8000 }.judge(&emptied, None), Err(Gap::Expired));
    }

    #[test]
    fn any_other_way_to_lose_a_topics_last_event_is_a_gap() {
        let (compacted, position) = (StreamState { compacted: true, ..stream() }, Position { sequence: 3, time: 8000 });
        let verdict = |stream| position.judge(&stream, None);
        assert_eq!(verdict(StreamState { evicts_from: Some(11), ..compacted.clone() }), Ok(()));
        assert_eq!(verdict(StreamState { evicts_from: Some(10), ..compacted.clone() }), Err(Gap::Expired));
        let ttls = StreamState { has_ttls: true, max_age: 0, ..compacted };
        assert_eq!(verdict(ttls.clone()), Ok(()));
        assert_eq!(verdict(StreamState { now: 8001 + LEAST_TTL, ..ttls }), Err(Gap::Expired));
    }

    #[test]
    fn the_end_of_a_stream_without_events_resumes() {
        for (first_sequence, last_sequence) in [(0, 0), (21, 20)] {
            let stream = StreamState { messages: 0, first_sequence, last_sequence, ..stream() };
            assert_eq!(Position::end_of(&stream).judge(&stream, None), Ok(()));
        }
    }
}
