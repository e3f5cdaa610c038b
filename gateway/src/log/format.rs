//! How events and the markers of runs are stored. Every later release must read what this one writes.
//!
//! An event is its data, on `PREFIX.TOPIC`, with its name and its run in headers. A marker is JSON on
//! `PREFIX_runs.TOPIC`, which lies outside the channel but in its stream.

use async_nats::HeaderMap;
use bytes::Bytes;
use tidegate_core::{
    names::MARKERS,
    nats::{Outgoing, Stored},
};

use crate::protocol::{
    event::Event,
    position::Position,
    run::{Marker, Part},
};

pub const NAME_HEADER: &str = "Sse-Event";
pub const KEY_HEADER: &str = "Nats-Msg-Id";
const RUN_HEADER: &str = "Sse-Run";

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
            marker.part = Part::Marker(read_marker(message)?);
            return Some(marker);
        }
    };
    let mut event = Event::new(position(message), topic, message.header(NAME_HEADER), &message.payload);
    event.part = run_of(message).map_or(Part::None, Part::Event);
    Some(event)
}

/// The number of the run that an event belongs to.
pub fn run_of(message: &Stored) -> Option<u64> {
    message.header(RUN_HEADER)?.parse().ok()
}

pub fn read_marker(message: &Stored) -> Option<Marker> {
    let marker: Marker = serde_json::from_slice(&message.payload).ok()?;
    Some(Marker { run: if marker.run == 0 { message.sequence } else { marker.run }, ..marker })
}

/// `key` makes the write safe to repeat.
pub fn run_event(subject: String, run: u64, key: &str, name: Option<&str>, data: Bytes) -> Outgoing {
    let mut headers = HeaderMap::new();
    headers.insert(RUN_HEADER, run.to_string());
    headers.insert(KEY_HEADER, key);
    name.inspect(|name| headers.insert(NAME_HEADER, *name));
    Outgoing { subject, headers: Some(headers), payload: data }
}

/// The stream takes it only if the subject's last message has the sequence `after`, which is zero for none.
pub fn marker(subject: String, marker: Marker, after: u64, key: Option<&str>) -> Outgoing {
    let mut headers = HeaderMap::new();
    headers.insert("Nats-Expected-Last-Subject-Sequence", after.to_string());
    key.inspect(|key| headers.insert(KEY_HEADER, *key));
    Outgoing { subject, headers: Some(headers), payload: serde_json::to_vec(&marker).unwrap_or_default().into() }
}
