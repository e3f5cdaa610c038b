//! A run is a series of events, between markers that say that it has started, goes on, and has ended.
//!
//! A run's number is the sequence of its first marker. `log/format.rs` has how events and markers are stored.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};
use tidegate_core::text::quoted;

use super::refusal::{Kind, Refusal};

const LONGEST_ID: usize = 128;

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

/// The app's own name for a run, such as `turn-3`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct RunId(Box<str>);

impl RunId {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for RunId {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        if (1..=LONGEST_ID).contains(&text.len()) && text.bytes().all(is_word_byte) {
            return Ok(Self(text.into()));
        }
        let rule = format_args!("a run's id has 1 to {LONGEST_ID} ASCII letters, digits, - and _");
        Err(Kind::BadRequest.because(format_args!("{rule}, and this one is {}", quoted(text))))
    }
}

impl TryFrom<String> for RunId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map_err(|refusal: Refusal| refusal.detail)
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// What a run's id is made of, and the name of an event stream's field.
pub(super) fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    /// Zero as a first marker is written, since it can't know its sequence. Zero when it is read: the run was cancelled
    /// in advance, and never started.
    pub run: u64,
    pub end: Option<Outcome>,
    /// A named run is aborted if it has no further marker for this many milliseconds. Zero for a run without a name.
    #[serde(default, rename = "leaseMs", skip_serializing_if = "is_zero")]
    pub lease_ms: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

impl Marker {
    pub fn new(run: u64, end: Option<Outcome>) -> Self {
        Self { run, end, lease_ms: 0 }
    }
}

/// What a message has to do with runs. The data of a marker's event is its run's id, if it has one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    #[default]
    None,
    Event(u64),
    Marker(Marker),
}

/// How much a run has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent {
    pub events: u64,
    /// Only a run with `split=none` counts these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes: Option<u64>,
}

impl Extent {
    /// The `offset` of a request that adds to the run.
    pub fn offset(self) -> u64 {
        self.bytes.unwrap_or(self.events)
    }
}

/// How a request doesn't fit its named run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    Ended,
    /// Its offset is past the run's end.
    Offset,
    /// From this offset on.
    Differs(u64),
    /// One has `split=none`, and the other hasn't.
    Split,
    /// The stream no longer has the events that it repeats.
    Expired,
    /// It would complete the run with less than the run has.
    Short,
    TakenOver,
    TopicBusy,
}

/// An event's place in its upload. The marker of a complete run has the place that would have come next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Serial {
    /// Tells one upload from another that has had the same run's number, before a reset. Zero if it isn't known.
    pub upload: u32,
    /// The event's place in its run, counted from zero.
    pub number: u32,
    /// With `split=none`, where it begins and ends among the bytes that were uploaded.
    pub bytes: Option<(u64, u64)>,
}

impl Serial {
    /// What the run has, if this is its last event.
    pub fn extent(self) -> Extent {
        Extent { events: u64::from(self.number) + 1, bytes: self.bytes.map(|(_, end)| end) }
    }

    /// The `offset` of a request that begins with this event.
    pub fn offset(self) -> u64 {
        self.bytes.map_or(self.number.into(), |(start, _)| start)
    }
}

/// Which of a topic's runs a reader without an id asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RunChoice {
    Latest,
    Next,
    Open,
    /// Its request says which, as an [`AwaitedRun`].
    Named,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AwaitedRun {
    pub id: RunId,
    /// How long a reader waits for it to start.
    pub patience: Duration,
}

/// What an id says beyond its position. Without it, the reader is in the middle of the run that was open there.
pub mod suffix {
    /// The reader waits for a run to start.
    pub const WAITING: &str = ".next";
    /// The reader has had its run's end.
    pub const ENDED: &str = ".end";
    const UNTIL: &str = ".until";

    /// For a reader of a named run, so that a resume or the next poll doesn't begin the wait anew.
    pub fn waiting_until(unix_ms: u64) -> String {
        format!("{UNTIL}{unix_ms}{WAITING}")
    }

    /// An id without its suffix, and the time of a [`waiting_until`].
    pub fn split(id: &str) -> (&str, Option<u64>) {
        let Some(waiting) = id.strip_suffix(WAITING) else { return (id.strip_suffix(ENDED).unwrap_or(id), None) };
        let timed = waiting.split_once(UNTIL).and_then(|(position, time)| Some((position, Some(time.parse().ok()?))));
        timed.unwrap_or((waiting, None))
    }
}
