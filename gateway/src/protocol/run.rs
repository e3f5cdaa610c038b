//! A run is the events of one upload, between markers that say that it has started, goes on, and has ended.
//!
//! A run's number is the sequence of its first marker. `log/format.rs` has how events and markers are stored.

use serde::{Deserialize, Serialize};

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

/// An event's place in its upload. The marker of a complete run has the place that would have come next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Serial {
    /// Tells one upload from another that has had the same run's number, before a reset. Zero if it isn't known.
    pub upload: u32,
    /// The event's place in its run, counted from zero.
    pub number: u32,
}

/// Which of a topic's runs a reader without an id asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RunChoice {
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
