//! Events on their way in, and on their way out.

use std::io::Read;

use actix_web::http::header::{self, HeaderValue};
use flate2::read::GzEncoder;
use futures_util::FutureExt;
use serde_json::Value;

use super::checks::{accepted, first_line};
use crate::{
    http::{
        batch,
        body::encoding::{self, Compression},
    },
    protocol::{
        event::{CONTROL_NAMES, Event},
        position::Position,
        refusal::Refusal,
        shared,
    },
};

const LIMIT: usize = 256;

/// A `Content-Type`, and then a batch. It is read whole and as it was written, or not at all.
pub fn batch(input: &[u8]) -> bool {
    let (content_type, body) = first_line(input);
    let Some(text) = accepted(encoding::text(body.to_vec().into(), str::from_utf8(content_type).ok())) else {
        return false;
    };
    let text = str::from_utf8(&text).expect("UTF-8");
    let Some(events) = accepted(batch::parse(text.as_bytes(), LIMIT as u64)) else { return false };
    // Such JSON as 1e999 is kept as written, though it fits no `Value`.
    let Ok(values) = serde_json::Deserializer::from_str(text).into_iter().collect::<Result<Vec<Value>, _>>() else {
        return true;
    };
    let entries = values.first().and_then(Value::as_array).unwrap_or(&values);
    assert_eq!(events.len(), entries.len());
    for (event, entry) in events.iter().zip(entries) {
        let given = |field: &str| entry[field].as_str().filter(|text| !text.is_empty());
        assert_eq!(event.topic.as_str(), given("topic").unwrap_or("default"));
        assert_eq!((event.name.as_deref(), event.key.as_deref()), (given("event"), given("key")));
        assert!(
            event.data.len() <= LIMIT && !event.name.iter().chain(&event.key).any(|text| text.contains(['\r', '\n']))
        );
        match &entry["data"] {
            Value::String(data) => assert_eq!(event.data, data),
            data => assert_eq!(serde_json::from_slice::<Value>(&event.data).ok().as_ref(), Some(data)),
        }
    }
    true
}

/// The list that opens a shared connection. Each name makes one mark, and forges nothing.
pub fn subscriptions(input: &[u8]) -> bool {
    let Some(list) = accepted(shared::parse(input)) else { return false };
    assert!((1..=shared::MOST_SUBSCRIPTIONS).contains(&list.len()));
    for listed in list {
        let mark = listed.mark();
        let lines: Vec<_> = mark.split(['\r', '\n']).collect();
        let ["event: ping", data, "id:", "", ""] = lines[..] else { panic!("{mark:?}") };
        let data: Value = serde_json::from_str(&data["data: ".len()..]).expect("JSON");
        assert_eq!(data["subscription"], listed.name);
        assert!(accepted(listed.target()).is_none_or(|(channel, _)| !channel.contains('?')));
    }
    true
}

fn undo(compression: Compression, body: &[u8], limit: usize) -> Result<Option<Vec<u8>>, Refusal> {
    compression.undo(body, limit, |_| Ok(())).now_or_never().expect("nothing to wait for outside a runtime")
}

/// A `Content-Encoding`, and then a body.
pub fn compressed(input: &[u8]) -> bool {
    let (coding, body) = first_line(input);
    let Ok(coding) = HeaderValue::from_bytes(coding) else { return false };
    let headers = [(header::CONTENT_ENCODING, coding)].into_iter().collect();
    let Some(Some(compression)) = accepted(Compression::of(&headers)) else { return false };
    let Some(Some(plain)) = accepted(undo(compression, body, LIMIT)) else { return false };
    assert!(plain.len() <= LIMIT);
    // Whatever fits can be sent again, and no part of it passes for the whole.
    let mut again = Vec::new();
    GzEncoder::new(&plain[..], flate2::Compression::none()).read_to_end(&mut again).expect("gzip");
    assert!(again.len() <= Compression::most_bytes_for(plain.len()));
    assert_eq!(accepted(undo(Compression::Gzip, &again, plain.len())), Some(Some(plain)));
    assert!(matches!(compression, Compression::Gzip) || undo(compression, &body[..body.len() - 1], LIMIT).is_err());
    true
}

/// A name, a NUL and a payload, as anybody may store them through NATS. They make one event, and forge none.
pub fn stored_event(input: &[u8]) -> bool {
    let Some((name, payload)) = memchr::memchr(0, input).map(|end| (&input[..end], &input[end + 1..])) else {
        return false;
    };
    let position = Position { sequence: 7, time: 1 };
    let event = Event::new(position, "eu", Some(&String::from_utf8_lossy(name)), payload);
    let data = [false, true].map(|envelope| {
        let frame = event.frame(envelope).strip_suffix("\n\n").expect("an end");
        let fields: Vec<_> = frame.split(['\r', '\n']).map(|line| line.split_once(": ").expect("a field")).collect();
        let values = |name| fields.iter().filter(|field| field.0 == name).map(|field| field.1).collect::<Vec<_>>();
        let (ids, names, lines) = (values("id"), values("event"), values("data"));
        assert_eq!((ids, 1 + names.len() + lines.len()), (vec!["7-1"], fields.len()));
        assert!(names.len() <= 1 && !names.iter().any(|name| CONTROL_NAMES.contains(name)));
        lines.join("\n")
    });
    if let Ok(text) = str::from_utf8(payload) {
        assert_eq!(data[0], text.replace("\r\n", "\n").replace('\r', "\n"));
        assert_eq!(serde_json::from_str::<Value>(&data[1]).expect("an envelope")["data"], text);
    }
    assert!(event.frame(false).len() + event.frame(true).len() < event.weight);
    true
}
