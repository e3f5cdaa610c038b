//! How events and the markers of runs are stored. Every later release must read what this one writes.
//!
//! An event is its data, on `PREFIX.TOPIC`, with its name, its sender and its run in headers. A marker is JSON on
//! `PREFIX_runs.TOPIC`, which lies outside the channel but in its stream. A record, on `PREFIX_runs.TOPIC.id*ID`, is a
//! copy of a named run's last marker, by which the run is found once another has followed it.

use async_nats::{HeaderMap, HeaderName};
use bytes::Bytes;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use tidegate_core::{
    names::MARKERS,
    nats::{Outgoing, Stored},
    secret::fingerprint,
};

use crate::protocol::{
    event::Event,
    position::Position,
    run::{Extent, Marker, Outcome, Part, RunId, Serial},
    upload::Uploaded,
};

pub const NAME_HEADER: &str = "Sse-Event";
/// The subscriber who published the event, percent-encoded.
pub const BY_HEADER: &str = "Sse-By";
pub const KEY_HEADER: &str = "Nats-Msg-Id";
pub(super) const EXPECTED_HEADER: &str = "Nats-Expected-Last-Subject-Sequence";
pub(super) const EXPECTED_SUBJECT_HEADER: &str = "Nats-Expected-Last-Subject-Sequence-Subject";
pub(super) const EXPECTED_KEY_HEADER: &str = "Nats-Expected-Last-Msg-Id";
const RUN_HEADER: &str = "Sse-Run";
/// `UPLOAD.NUMBER` in hex, and with `split=none` also `.START.END`. The last release has the former as the event's key.
const SERIAL_HEADER: &str = "Sse-Serial";
/// Begins the last segment of a record's subject. No topic has a `*` inside a segment.
const RECORD: &str = ".id*";

/// JetStream's refusals of a message whose condition doesn't hold.
pub const WRONG_LAST_SEQUENCE: [u32; 2] = [10071, 10164];
pub const WRONG_LAST_KEY: u32 = 10070;

/// What a marker says for its run's writers and for lists. Earlier releases leave all of it out, and ignore it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<RunId>,
    /// Random for each run: its events' [`Serial::upload`].
    pub upload: u32,
    /// Random for each request that takes the run over.
    pub writer: u32,
    /// What the run had at least when the marker was written.
    pub stored: Extent,
}

#[derive(Serialize, Deserialize)]
struct MarkerBody {
    #[serde(flatten)]
    marker: Marker,
    /// How many events a complete run has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    events: Option<u64>,
    #[serde(flatten)]
    details: Details,
}

/// It has no member `run`, so that no release takes it for a marker.
#[derive(Serialize, Deserialize)]
struct RecordBody {
    last: Marker,
    sequence: u64,
    #[serde(flatten)]
    details: Details,
}

#[derive(Clone, Debug, Default)]
pub struct StoredMarker {
    pub marker: Marker,
    pub details: Details,
    pub sequence: u64,
    pub time: u64,
    /// The sequence of the topic's marker before this one, or zero.
    pub previous: u64,
    /// `details` has all that the run will have.
    pub has_full_count: bool,
}

/// What JetStream checks before it stores a run's event.
pub enum Condition<'a> {
    /// The last message on this subject has this sequence.
    LastMarker(&'a str, u64),
    /// The stream's very last message has this key.
    LastKey(&'a str),
}

pub fn event_subject(subject_prefix: &str, topic: &str) -> String {
    [subject_prefix, ".", topic].concat()
}

/// The value of [`BY_HEADER`]. A header can't have a line break, and loses the whitespace around it.
pub fn by_header(subject: &str) -> String {
    const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
    utf8_percent_encode(subject, UNSAFE).to_string()
}

/// A subscriber's idempotency key as JetStream gets it. No other publisher's key may have a tab.
pub fn own_key(subject: &str, key: &str) -> String {
    format!("by\t{}", fingerprint(&format!("{key}\t{subject}")))
}

pub fn marker_subject(subject_prefix: &str, topic: &str) -> String {
    [subject_prefix, MARKERS, ".", topic].concat()
}

/// What follows the markers' prefix in the subject of a named run's record.
pub fn record_name(topic: &str, id: &RunId) -> String {
    [topic, RECORD, id.as_str()].concat()
}

pub fn position(message: &Stored) -> Position {
    Position { sequence: message.sequence, time: message.time }
}

/// `None` for a message that is no part of the channel, which a `source` stream may hold.
pub fn read_event(message: &Stored, subject_prefix: &str) -> Option<Event> {
    // The server leaves one of these where age has taken a subject's last message. Nobody published it.
    if message.header("Nats-Marker-Reason").is_some() {
        return None;
    }
    let topic = match message.subject.strip_prefix(subject_prefix)? {
        "" => "default",
        rest if let Some(topic) = rest.strip_prefix('.') => topic,
        rest => return marker_event(message, rest.strip_prefix(MARKERS)?.strip_prefix('.')?),
    };
    let by = message.header(BY_HEADER).map(|subject| percent_decode_str(subject).decode_utf8_lossy());
    let mut event =
        Event::new(position(message), topic, message.header(NAME_HEADER), &message.payload).published_by(by.as_deref());
    if let Some(run) = run_of(message) {
        event.part = Part::Event(run);
        event.set_serial(serial_of(message));
    }
    Some(event)
}

/// Of records, only that of a run that was cancelled in advance is news to a reader.
fn marker_event(message: &Stored, name: &str) -> Option<Event> {
    let (topic, stored) = match name.split_once(RECORD) {
        Some((topic, _)) => (topic, read_record(message).filter(|last| last.marker.run == 0)?),
        None => (name, read_marker(message)?),
    };
    let id = stored.details.id.as_ref().map_or("", RunId::as_str);
    let mut event = Event::new(position(message), topic, None, id.as_bytes());
    event.part = Part::Marker(stored.marker);
    event.set_serial(
        stored.has_full_count.then(|| Serial { number: stored.details.stored.events as u32, ..Serial::default() }),
    );
    Some(event)
}

/// The number of the run that an event belongs to.
pub fn run_of(message: &Stored) -> Option<u64> {
    message.header(RUN_HEADER)?.parse().ok()
}

pub fn serial_of(message: &Stored) -> Option<Serial> {
    let text = message.header(SERIAL_HEADER).or_else(|| message.header(KEY_HEADER))?;
    let mut parts = text.split('.').map(|hex| u64::from_str_radix(hex, 16).ok());
    let [upload, number, start, end] = std::array::from_fn(|_| parts.next().flatten());
    Some(Serial { upload: upload? as u32, number: number? as u32, bytes: start.zip(end) })
}

pub fn read_marker(message: &Stored) -> Option<StoredMarker> {
    let MarkerBody { mut marker, events, mut details } = serde_json::from_slice(&message.payload).ok()?;
    if marker.run == 0 {
        marker.run = message.sequence;
    }
    details.stored.events = events.unwrap_or(details.stored.events);
    let previous = message.header(EXPECTED_HEADER).and_then(|sequence| sequence.parse().ok());
    let previous = previous.filter(|previous| *previous < message.sequence).unwrap_or(0);
    let (sequence, time, has_full_count) = (message.sequence, message.time, events.is_some());
    Some(StoredMarker { marker, details, sequence, time, previous, has_full_count })
}

/// The last marker of the record's run.
pub fn read_record(message: &Stored) -> Option<StoredMarker> {
    let RecordBody { last: marker, sequence, details } = serde_json::from_slice(&message.payload).ok()?;
    let has_full_count = marker.run == 0 || marker.end? == Outcome::Complete;
    Some(StoredMarker { marker, details, sequence, time: message.time, previous: 0, has_full_count })
}

/// An event needs a `key` only if the next one's condition names it.
pub fn run_event(
    subject: String,
    (run, serial): (u64, Serial),
    event: &Uploaded,
    condition: Condition<'_>,
    key: Option<&str>,
) -> Outgoing {
    let (mut headers, Serial { upload, number, bytes }) = (HeaderMap::new(), serial);
    let bytes = bytes.map_or_else(String::new, |(start, end)| format!(".{start:x}.{end:x}"));
    headers.insert(const { HeaderName::from_static(RUN_HEADER) }, run.to_string());
    headers.insert(const { HeaderName::from_static(SERIAL_HEADER) }, format!("{upload:x}.{number:x}{bytes}"));
    match condition {
        Condition::LastMarker(subject, sequence) => {
            headers.insert(EXPECTED_HEADER, sequence.to_string());
            headers.insert(const { HeaderName::from_static(EXPECTED_SUBJECT_HEADER) }, subject);
        }
        Condition::LastKey(key) => headers.insert(EXPECTED_KEY_HEADER, key),
    }
    key.inspect(|key| headers.insert(KEY_HEADER, *key));
    if !event.name.is_empty() {
        headers.insert(NAME_HEADER, event.name.as_str());
    }
    Outgoing { subject, headers: Some(headers), payload: Bytes::copy_from_slice(event.data.as_bytes()) }
}

/// The stream takes the marker only if the subject's last message has the sequence `after`, which is zero for none.
pub fn marker(subject: String, marker: Marker, details: &Details, after: u64) -> Outgoing {
    let events = (marker.end == Some(Outcome::Complete)).then_some(details.stored.events);
    json_message(subject, &MarkerBody { marker, events, details: details.clone() }, Some(after))
}

/// The record of a run that never started is stored only if there is none yet.
pub fn record(subject: String, last: &StoredMarker) -> Outgoing {
    let body = RecordBody { last: last.marker, sequence: last.sequence, details: last.details.clone() };
    json_message(subject, &body, (last.marker.run == 0).then_some(0))
}

fn json_message(subject: String, body: &impl Serialize, after: Option<u64>) -> Outgoing {
    let mut headers = None;
    after.inspect(|after| headers.get_or_insert_with(HeaderMap::new).insert(EXPECTED_HEADER, after.to_string()));
    Outgoing { subject, headers, payload: serde_json::to_vec(body).unwrap_or_default().into() }
}
