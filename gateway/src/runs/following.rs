//! Which of a topic's messages are a reader's, as it goes through them in order. No I/O.

use crate::protocol::run::{Marker, Outcome, Part};

/// How far a reader is with its one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Following {
    /// For the first run that starts past this sequence.
    Waiting(u64),
    Run(u64),
    Ended(Outcome),
}

impl Following {
    /// For whichever run shows itself first. Retention may have left no trace of one that is open and quiet.
    pub const ANY: Self = Self::Waiting(0);

    /// The run of the message at this sequence, if the reader takes [any](Self::ANY) and must go back to its start.
    pub fn has_missed_the_start(self, part: Part, sequence: u64) -> Option<u64> {
        match part {
            Part::Event(run) | Part::Marker(Marker { run, .. }) if self == Self::ANY && run < sequence => Some(run),
            _ => None,
        }
    }

    /// Whether the reader would join a run at this event although the stream has lost that run's start. A run is named
    /// by its start's sequence, so only a reset can put one of its events before that.
    pub fn would_join_after_a_reset(self, part: Part, sequence: u64) -> bool {
        matches!((self, part), (Self::Waiting(_), Part::Event(run)) if run >= sequence)
    }

    /// Takes the topic's next message, and tells whether it is an event of the reader's.
    pub fn admits(&mut self, part: Part) -> bool {
        let (run, marker) = match part {
            Part::None => return false,
            Part::Event(run) => (run, None),
            Part::Marker(marker) => (marker.run, Some(marker)),
        };
        if matches!(*self, Self::Waiting(after) if run > after) {
            *self = Self::Run(run);
        }
        match (*self, marker) {
            (Self::Run(own), None) => return run == own,
            (Self::Run(own), Some(Marker { end: Some(outcome), .. })) if run == own => *self = Self::Ended(outcome),
            // Retention took its markers while it was open, and so another could start.
            (Self::Run(own), Some(_)) if run > own => *self = Self::Ended(Outcome::Aborted),
            _ => {}
        }
        false
    }

    pub fn outcome(self) -> Option<Outcome> {
        if let Self::Ended(outcome) = self { Some(outcome) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_that_lies_before_its_runs_start_is_from_before_a_reset() {
        let joins = |following: Following, sequence| following.would_join_after_a_reset(Part::Event(40), sequence);
        assert!(joins(Following::ANY, 3) && joins(Following::Waiting(2), 40));
        assert!(!joins(Following::ANY, 41) && !joins(Following::Run(2), 3));
    }

    #[test]
    fn a_reader_gets_its_own_runs_events_up_to_the_first_end() {
        let marker = |run, end| Part::Marker(Marker::new(run, end));
        let parts = [
            Part::Event(1),
            marker(1, Some(Outcome::Cancelled)),
            marker(7, None),
            Part::Event(1),
            Part::Event(7),
            Part::None,
            marker(7, None),
            marker(7, Some(Outcome::Complete)),
            Part::Event(7),
            marker(20, None),
        ];
        let mut following = Following::Waiting(4);
        let admitted: Vec<_> = (0..parts.len()).filter(|place| following.admits(parts[*place])).collect();
        assert_eq!((admitted, following), (vec![4], Following::Ended(Outcome::Complete)));
    }
}
