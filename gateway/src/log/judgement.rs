//! The one judgement of whether a reader can go on from a position. No I/O, and no clock.

use tidegate_core::nats::StreamState;

use crate::protocol::position::{Gap, Position};

/// The shortest time to live that NATS takes for a message, in microseconds.
const LEAST_TTL: u64 = 1_000_000;

/// How far the clocks of a stream's successive leaders may be apart, in microseconds.
const SKEW: u64 = 1_000_000;
/// In less than this, nobody removes half of a stream by hand just after a limit has taken from it.
const A_MOMENT: u64 = 2_000_000;

impl Position {
    pub fn end_of(stream: &StreamState) -> Self {
        let time = if stream.messages == 0 { stream.now.max(stream.created) } else { stream.last_time };
        Self { sequence: stream.last_sequence, time }
    }

    /// Whether a reader that has had everything up to here can go on. `stored_time` is the time of the event that the
    /// stream holds under this sequence, or else of one that [contradicts](Self::is_contradicted_by) this position.
    pub fn judge(self, stream: &StreamState, stored_time: Option<u64>) -> Result<(), Gap> {
        let (timed, first) = (self.time != 0, Self { sequence: stream.first_sequence, time: stream.first_time });
        match stored_time {
            _ if self.sequence > stream.last_sequence => Err(Gap::Reset),
            Some(time) if timed && time != self.time => Err(Gap::Reset),
            Some(_) => Ok(()),
            None if timed && stream.created > self.time => Err(Gap::Reset),
            None if first.sequence > self.sequence && self.is_contradicted_by(first) => Err(Gap::Reset),
            None if self.is_overtaken(stream) => Err(Gap::Expired),
            None => Ok(()),
        }
    }

    /// Whether the two can't be of one stream, since time would run backwards between them.
    pub fn is_contradicted_by(self, other: Self) -> bool {
        let are_timed = self.time != 0 && other.time != 0;
        are_timed && if other.sequence > self.sequence { other.time + SKEW < self.time } else { other.time > self.time }
    }

    /// Whether retention has taken events past this position. Where holes are normal, the sequences that
    /// the stream's start has passed may have been superseded, or never have held an event.
    pub fn is_overtaken(self, stream: &StreamState) -> bool {
        // Nothing but a loss takes a message from a mirror that supersedes none.
        let own_event_is_lost = !stream.compacted && self.sequence > 0;
        self.is_before_first(stream)
            && (self.loses_by_any_hole(stream)
                || self.may_lose_by_time(stream)
                || self.may_lose_by_size(stream)
                || stream.messages == 0
                || own_event_is_lost)
    }

    /// Whether a hole past this position, in the middle of the stream, may have been an event that is owed.
    pub fn loses_by_any_hole(self, stream: &StreamState) -> bool {
        !stream.holes_are_normal() || stream.has_ttls && self.time.saturating_add(LEAST_TTL) < stream.now
    }

    /// Whether a live consumer has lost anything by skipping the sequences that follow this one, none of which was
    /// stored before this time. `stream` must be from after the skip.
    pub fn loses_by_skip(self, stream: &StreamState) -> bool {
        // Or else a stream with few subjects would be a gap to all its live readers at every burst.
        let was_far_from_full =
            self.time + A_MOMENT > stream.now && stream.evicts_from.is_some_and(|most| 2 * stream.messages < most);
        let by_size = self.may_lose_by_size(stream) && !was_far_from_full;
        self.loses_by_any_hole(stream)
            || self.is_before_first(stream)
                && (self.may_lose_by_time(stream) || by_size || stream.compacted && stream.messages == 0)
    }

    fn is_before_first(self, stream: &StreamState) -> bool {
        self.sequence < stream.first_sequence.saturating_sub(1)
    }

    /// By age, or under limits that the stream has had since this position and has no more.
    fn may_lose_by_time(self, stream: &StreamState) -> bool {
        let is_aged = stream.max_age != 0 && self.time.saturating_add(stream.max_age) < stream.now;
        self.time != 0 && (is_aged || self.time < stream.retention_edited)
    }

    /// How many messages the stream holds now doesn't tell, since some may have been deleted since. But to push out an
    /// event past this position, more than the limit must have come after it.
    fn may_lose_by_size(self, stream: &StreamState) -> bool {
        // The holes of a mirror that supersedes nothing never held a message.
        let never_stored = if stream.compacted { 0 } else { stream.holes() };
        stream.evicts_from.is_some_and(|most| stream.last_sequence.saturating_sub(self.sequence + never_stored) > most)
    }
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
        assert_eq!(verdict(StreamState { evicts_from: Some(17), ..compacted.clone() }), Ok(()));
        assert_eq!(verdict(StreamState { evicts_from: Some(10), ..compacted.clone() }), Err(Gap::Expired));
        let ttls = StreamState { has_ttls: true, max_age: 0, ..compacted };
        assert_eq!(verdict(ttls.clone()), Ok(()));
        assert_eq!(verdict(StreamState { now: 8001 + LEAST_TTL, ..ttls }), Err(Gap::Expired));
    }

    #[test]
    fn a_limit_that_may_have_been_reached_is_a_gap_however_few_messages_are_left() {
        let thinned = StreamState { compacted: true, messages: 2, evicts_from: Some(16), ..stream() };
        assert_eq!(
            [3, 4].map(|sequence| Position { sequence, time: 8000 }.judge(&thinned, None)),
            [Err(Gap::Expired), Ok(())]
        );
    }

    #[test]
    fn what_earlier_limits_may_have_taken_is_a_gap() {
        let edited = StreamState { compacted: true, retention_edited: 7000, ..stream() };
        assert_eq!(
            [6999, 7000].map(|time| Position { sequence: 3, time }.judge(&edited, None)),
            [Err(Gap::Expired), Ok(())]
        );
    }

    #[test]
    fn a_first_message_that_is_older_than_an_earlier_position_shows_a_reset() {
        let restored = StreamState { compacted: true, max_age: 0, first_time: 2000, ..stream() };
        let verdicts = [2000 + SKEW, 2001 + SKEW].map(|time| Position { sequence: 3, time }.judge(&restored, None));
        assert_eq!(verdicts, [Ok(()), Err(Gap::Reset)]);
    }

    #[test]
    fn a_burst_on_few_subjects_is_no_loss_to_a_live_consumer_unless_the_stream_is_near_its_limit() {
        let loses = |messages, behind| {
            let stream = StreamState {
                compacted: true,
                now: 9_000_000,
                max_age: 0,
                messages,
                evicts_from: Some(10),
                ..stream()
            };
            Position { sequence: 3, time: stream.now - behind }.loses_by_skip(&stream)
        };
        assert_eq!([loses(4, 1000), loses(9, 1000), loses(4, A_MOMENT)], [false, true, true]);
    }

    #[test]
    fn the_end_of_a_stream_without_events_resumes() {
        for (first_sequence, last_sequence) in [(0, 0), (21, 20)] {
            let stream = StreamState { messages: 0, first_sequence, last_sequence, ..stream() };
            assert_eq!(Position::end_of(&stream).judge(&stream, None), Ok(()));
        }
    }
}
