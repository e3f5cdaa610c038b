//! A run is the events of one upload, between markers that say that it has started, goes on, and has ended.
//!
//! This is a stored format. An event has its run in the header `Sse-Run`. A marker is JSON, on a subject of its
//! topic's that lies outside the channel. A run's number is the sequence of its first marker.

use serde::{Deserialize, Serialize};
use tidegate_core::{names::MARKERS, nats::Stored};

pub const RUN_HEADER: &str = "Sse-Run";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Complete,
    Aborted,
    Cancelled,
}

impl Outcome {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Aborted => "aborted",
            Self::Cancelled => "cancelled",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    /// Zero as a first marker is written, since it can't know its sequence.
    pub run: u64,
    pub end: Option<Outcome>,
}

/// What a message has to do with runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    #[default]
    None,
    Event(u64),
    Marker(Marker),
}

pub fn marker_subject(subject_prefix: &str, topic: &str) -> String {
    format!("{subject_prefix}{MARKERS}.{topic}")
}

impl Marker {
    pub fn read(message: &Stored) -> Option<Self> {
        let marker: Self = serde_json::from_slice(&message.payload).ok()?;
        Some(Self { run: if marker.run == 0 { message.sequence } else { marker.run }, ..marker })
    }

    pub fn write(self) -> Vec<u8> {
        serde_json::to_vec(&self).unwrap_or_default()
    }
}

/// Which of a topic's runs a reader without an id asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Which {
    Latest,
    Next,
    Open,
}

/// What an id says beyond its position. Without it, the reader is in the middle of the run that was open there.
pub mod suffix {
    /// The reader waits for a run to start.
    pub const WAITING: &str = ".next";
    /// The reader has had its run's end.
    pub const ENDED: &str = ".end";
}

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
        let marker = |run, end| Part::Marker(Marker { run, end });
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
