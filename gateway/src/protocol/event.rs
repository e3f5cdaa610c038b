//! An event, encoded once for all its subscribers.

use std::{borrow::Cow, fmt::Write, ops::Range, sync::OnceLock};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Serialize;
use tidegate_core::topic;
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::{
    process::trace::Delivery,
    protocol::{
        position::Position,
        run::{Part, Serial},
    },
};

/// What an `EventSource` calls an event without a name.
pub const UNNAMED: &str = "message";
/// A control name only on the streams that ask for presence, where an app's event of that name gets the next.
pub const PRESENCE: &str = "presence";
pub const APP_PRESENCE: &str = "app.presence";
pub const CONTROL_NAMES: [&str; 5] = ["ready", "ping", "gap", "reconnect", "close"];
const APP_PREFIX: &str = "app.";
/// A transient event's sequence. Stored ones count from one.
const UNSTORED: u64 = 0;

pub struct Event {
    pub position: Position,
    pub topic: Box<str>,
    pub name: Cow<'static, str>,
    pub delivery: Option<Box<Delivery>>,
    pub part: Part,
    /// The subscriber who published it.
    by: Option<Box<str>>,
    /// Boxed, so that only the events of runs have room for it.
    serial: Option<Box<Serial>>,
    /// The most memory that this event can come to hold, its envelope included.
    pub weight: usize,
    frame: Box<str>,
    data: Data,
    base64: bool,
    naming: Naming,
    envelope: OnceLock<Box<str>>,
    /// If it is named `presence`: its frames under the other name, without and with the envelope.
    renamed: Option<Box<[OnceLock<Box<str>>; 2]>>,
}

/// How an event's name stands to the one that it was published under.
#[derive(Clone, Copy)]
enum Naming {
    /// It had none.
    Default,
    Kept,
    /// It had a control name, which has got a prefix.
    MovedAside,
}

/// The published text. Most is one line, and stands in the frame as it is.
enum Data {
    InFrame(Range<usize>),
    Apart(Box<str>),
}

/// An event as the envelope and a poll give it.
#[derive(Serialize)]
pub(super) struct Described<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    topic: &'a str,
    event: &'a str,
    data: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<&'static str>,
    time: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    by: Option<&'a str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    transient: bool,
}

impl Event {
    pub fn new(position: Position, topic: &str, name: Option<&str>, payload: &[u8]) -> Self {
        let (name, naming) = safe_name(name.unwrap_or_default());
        let text = str::from_utf8(payload).map_or_else(|_| BASE64_STANDARD.encode(payload).into(), Cow::Borrowed);
        let frame = frame(position, &name, &text);
        let data = match memchr::memchr2(b'\r', b'\n', text.as_bytes()) {
            None => {
                let start = if name == UNNAMED { 0 } else { "event: \n".len() + name.len() } + "data: ".len();
                Data::InFrame(start..start + text.len())
            }
            Some(_) => Data::Apart(text.as_ref().into()),
        };
        let apart = if matches!(data, Data::Apart(_)) { text.len() } else { 0 };
        let escapes = text.bytes().filter(|byte| *byte < b' ' || matches!(byte, b'"' | b'\\')).count();
        let envelope = text.len() + 5 * escapes + topic.len() + 2 * name.len() + 128;
        let renamed = (name == PRESENCE).then(Box::default);
        let frames = (frame.len() + envelope) * (1 + usize::from(renamed.is_some()));
        Self {
            position,
            topic: topic.into(),
            weight: size_of::<Self>() + topic.len() + name.len() + frames + apart,
            name,
            delivery: None,
            part: Part::None,
            by: None,
            serial: None,
            frame,
            data,
            base64: matches!(text, Cow::Owned(_)),
            naming,
            envelope: OnceLock::new(),
            renamed,
        }
    }

    /// `time` is in microseconds since 1970.
    pub fn transient(time: u64, topic: &str, name: Option<&str>, payload: &[u8]) -> Self {
        Self::new(Position { sequence: UNSTORED, time }, topic, name, payload)
    }

    pub fn published_by(self, subject: Option<&str>) -> Self {
        // It is kept once, and may be escaped in two envelopes.
        let weight = self.weight + subject.map_or(0, |subject| 13 * subject.len() + 16);
        Self { by: subject.map(Into::into), weight, ..self }
    }

    pub fn set_serial(&mut self, serial: Option<Serial>) {
        self.weight += serial.map_or(0, |serial| size_of_val(&serial));
        self.serial = serial.map(Box::new);
    }

    pub fn serial(&self) -> Option<Serial> {
        self.serial.as_deref().copied()
    }

    /// The text as it was published, or in base64 if it wasn't text.
    pub fn data(&self) -> &str {
        match &self.data {
            Data::InFrame(range) => &self.frame[range.clone()],
            Data::Apart(text) => text,
        }
    }

    /// The name that it was published under, a control name included. Empty for none.
    pub fn published_name(&self) -> &str {
        match self.naming {
            Naming::Default => "",
            Naming::Kept => &self.name,
            Naming::MovedAside => &self.name[APP_PREFIX.len()..],
        }
    }

    /// Its frame less the lines of its name and its id, and less the empty line.
    pub(super) fn data_lines(&self, envelope: bool) -> &str {
        let frame = self.frame(envelope);
        let lines = frame.rfind("id: ").map_or(frame, |id| &frame[..id]);
        if self.name == UNNAMED { lines } else { &lines["event: \n".len() + self.name.len()..] }
    }

    /// The bytes of its plain frame.
    pub fn size(&self) -> usize {
        self.frame.len()
    }

    /// Streams get this through their [`Encoding`](super::encoding::Encoding).
    #[inline]
    pub fn frame(&self, envelope: bool) -> &str {
        if !envelope {
            return &self.frame;
        }
        let json = || serde_json::to_string(&self.describe()).unwrap_or_default();
        self.envelope.get_or_init(|| frame(self.position, &self.name, &json()))
    }

    /// Its frame for a stream that has `presence` events of ours.
    pub(super) fn frame_beside_presence(&self, envelope: bool) -> &str {
        let Some(renamed) = &self.renamed else { return self.frame(envelope) };
        renamed[usize::from(envelope)].get_or_init(|| {
            let described = Described { event: APP_PRESENCE, ..self.describe() };
            let json = envelope.then(|| serde_json::to_string(&described).unwrap_or_default());
            frame(self.position, APP_PRESENCE, json.as_deref().unwrap_or(described.data))
        })
    }

    pub(super) fn describe_with_id(&self) -> Described<'_> {
        Described { id: Some(self.position.to_string()), ..self.describe() }
    }

    fn describe(&self) -> Described<'_> {
        Described {
            id: None,
            topic: &self.topic,
            event: &self.name,
            data: self.data(),
            encoding: self.base64.then_some("base64"),
            time: rfc3339(self.position.time),
            by: self.by.as_deref(),
            transient: self.position.sequence == UNSTORED,
        }
    }
}

pub fn rfc3339(micros: u64) -> String {
    let time = OffsetDateTime::from_unix_timestamp_nanos(i128::from(micros) * 1000);
    time.ok().and_then(|time| time.format(&Rfc3339).ok()).unwrap_or_default()
}

/// NATS takes any name, so one is made unable to break its line or pass for a control event.
fn safe_name(name: &str) -> (Cow<'static, str>, Naming) {
    let line = || name[..name.floor_char_boundary(topic::MAX_BYTES)].replace(char::is_control, "?");
    match name {
        "" => (UNNAMED.into(), Naming::Default),
        UNNAMED => (UNNAMED.into(), Naming::Kept),
        _ => match line() {
            // Some parsers trim a name.
            name if CONTROL_NAMES.contains(&name.trim()) => (format!("{APP_PREFIX}{name}").into(), Naming::MovedAside),
            name => (name.into(), Naming::Kept),
        },
    }
}

/// The id comes last. Some clients take an id as soon as they read its line, and after a cut they would resume past
/// an event of which they had only a part.
fn frame(position: Position, name: &str, data: &str) -> Box<str> {
    let mut frame = String::with_capacity(data.len() + name.len() + 64);
    if name != UNNAMED {
        let _ = writeln!(frame, "event: {name}");
    }
    let mut rest = Some(data);
    while let Some(text) = rest {
        let (line, end) = text.split_at(memchr::memchr2(b'\r', b'\n', text.as_bytes()).unwrap_or(text.len()));
        frame.extend(["data: ", line, "\n"]);
        rest = end.strip_prefix("\r\n").or(end.get(1..));
    }
    if position.sequence != UNSTORED {
        let _ = writeln!(frame, "id: {position}");
    }
    frame.push('\n');
    frame.into()
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use futures_util::{FutureExt, TryStreamExt, stream};
    use proptest::{prelude::*, test_runner::RngSeed};
    use sse_stream::{Sse, SseByteStream};

    use super::*;

    const POSITION: Position = Position { sequence: 41, time: 1_700_000_000_000_001 };

    fn read(frame: &str) -> Sse {
        let bytes = stream::iter([Ok::<_, Infallible>(bytes::Bytes::from(frame.to_owned()))]);
        let mut events: Vec<Sse> = SseByteStream::new(bytes).try_collect().now_or_never().unwrap().unwrap();
        assert_eq!(events.len(), 1, "{frame:?}");
        events.remove(0)
    }

    fn envelope(event: &Event) -> serde_json::Value {
        serde_json::from_str(&read(event.frame(true)).data.unwrap()).unwrap()
    }

    #[test]
    fn bytes_that_are_not_text_arrive_as_base64() {
        let event = Event::new(POSITION, "eu", None, b"\xff\x00");
        assert_eq!(read(event.frame(false)).data.unwrap(), "/wA=");
        let expected = serde_json::json!({
            "topic": "eu", "event": "message", "data": "/wA=", "encoding": "base64", "time": "2023-11-14T22:13:20.000001Z"
        });
        assert_eq!(envelope(&event), expected);
    }

    #[test]
    fn a_control_name_is_moved_aside() {
        assert_eq!(read(Event::new(POSITION, "eu", Some("gap"), b"").frame(false)).event.unwrap(), "app.gap");
        let cut_to_one = format!("ping{}x", " ".repeat(300));
        assert_eq!(Event::new(POSITION, "eu", Some(&cut_to_one), b"").name.trim(), "app.ping");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_payload_comes_back_and_forges_nothing(
            data in "(\r|\n| |:|\u{0}|\u{feff}|\"|id: 9|event: gap|retry: 1|data|\\PC){0,12}",
            name in "(\r|\n|id: 9|gap|x){0,4}",
        ) {
            let event = Event::new(POSITION, "eu", Some(&name), data.as_bytes());
            let plain = read(event.frame(false));
            prop_assert_eq!(plain.data.unwrap(), data.replace("\r\n", "\n").replace('\r', "\n"));
            prop_assert_eq!((plain.id, plain.retry), (Some(POSITION.to_string()), None));
            prop_assert!(!CONTROL_NAMES.contains(&plain.event.as_deref().unwrap_or(UNNAMED)));
            prop_assert_eq!(&envelope(&event)["data"], &data);
            let bare = read(&format!("{}\n", event.data_lines(false)));
            prop_assert_eq!(bare, Sse { event: None, id: None, ..read(event.frame(false)) });
            for frame in [event.frame(false), event.frame(true)] {
                let from_the_id = frame.split_once("\nid: ").map(|(_, rest)| rest.to_owned());
                prop_assert_eq!(from_the_id, Some(format!("{POSITION}\n\n")));
            }
            prop_assert!(event.frame(false).len() + event.frame(true).len() < event.weight);
        }
    }
}
