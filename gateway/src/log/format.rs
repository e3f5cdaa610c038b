//! How events and the markers of runs are stored. Every later release must read what this one writes.
//!
//! An event is its data, on `PREFIX.TOPIC`, with its name and its run in headers. A marker is JSON on
//! `PREFIX_runs.TOPIC`, which lies outside the channel but in its stream.

use async_nats::HeaderMap;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_core::{
    names::MARKERS,
    nats::{Outgoing, Stored},
};

use crate::protocol::{
    event::Event,
    position::Position,
    run::{Marker, Part, Serial},
};

pub const NAME_HEADER: &str = "Sse-Event";
pub const KEY_HEADER: &str = "Nats-Msg-Id";
pub(super) const EXPECTED_HEADER: &str = "Nats-Expected-Last-Subject-Sequence";
const RUN_HEADER: &str = "Sse-Run";

#[derive(Serialize, Deserialize)]
struct MarkerBody {
    #[serde(flatten)]
    marker: Marker,
    /// How many events a complete run has. Earlier releases leave it out, and ignore it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    events: Option<u64>,
}

pub fn event_subject(subject_prefix: &str, topic: &str) -> String {
    [subject_prefix, ".", topic].concat()
}

pub fn marker_subject(subject_prefix: &str, topic: &str) -> String {
    [subject_prefix, MARKERS, ".", topic].concat()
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
        rest => {
            let mut marker = Event::new(position(message), rest.strip_prefix(MARKERS)?.strip_prefix('.')?, None, b"");
            let body = read_body(message)?;
            marker.part = Part::Marker(body.marker);
            marker.serial = body.events.map(|events| Serial { upload: 0, number: events as u32 });
            return Some(marker);
        }
    };
    let mut event = Event::new(position(message), topic, message.header(NAME_HEADER), &message.payload);
    if let Some(run) = run_of(message) {
        (event.part, event.serial) = (Part::Event(run), serial_of(message));
    }
    Some(event)
}

/// The number of the run that an event belongs to.
pub fn run_of(message: &Stored) -> Option<u64> {
    message.header(RUN_HEADER)?.parse().ok()
}

/// The idempotency key of an upload's event, which also tells readers its place. `upload` is random.
pub fn run_key(upload: u64, number: u64) -> String {
    format!("{upload:x}.{number:x}")
}

fn serial_of(message: &Stored) -> Option<Serial> {
    let (upload, number) = message.header(KEY_HEADER)?.split_once('.')?;
    let [upload, number] = [upload, number].map(|hex| u64::from_str_radix(hex, 16).ok().map(|whole| whole as u32));
    Some(Serial { upload: upload?, number: number? })
}

pub fn read_marker(message: &Stored) -> Option<Marker> {
    read_body(message).map(|body| body.marker)
}

fn read_body(message: &Stored) -> Option<MarkerBody> {
    let mut body: MarkerBody = serde_json::from_slice(&message.payload).ok()?;
    if body.marker.run == 0 {
        body.marker.run = message.sequence;
    }
    Some(body)
}

/// `key` makes the write safe to repeat.
pub fn run_event(subject: String, run: u64, key: &str, name: Option<&str>, data: Bytes) -> Outgoing {
    let mut headers = HeaderMap::new();
    headers.insert(RUN_HEADER, run.to_string());
    headers.insert(KEY_HEADER, key);
    name.inspect(|name| headers.insert(NAME_HEADER, *name));
    Outgoing { subject, headers: Some(headers), payload: data }
}

/// `events` is the count of a complete run. The stream takes the marker only if the subject's last message has the
/// sequence `after`, which is zero for none.
pub fn marker(subject: String, (marker, events): (Marker, Option<u64>), after: u64, key: Option<&str>) -> Outgoing {
    let mut headers = HeaderMap::new();
    headers.insert(EXPECTED_HEADER, after.to_string());
    key.inspect(|key| headers.insert(KEY_HEADER, *key));
    Outgoing {
        subject,
        headers: Some(headers),
        payload: serde_json::to_vec(&MarkerBody { marker, events }).unwrap_or_default().into(),
    }
}
