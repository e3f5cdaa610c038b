//! Reads events to publish: one, or a batch as a JSON array or as JSON Lines.

use std::fmt;

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer as _,
    de::{self, SeqAccess, Visitor},
};
use serde_json::value::RawValue;
use tidegate_core::{text::quoted, topic::Topic};

use crate::{
    admission::quota::BATCH_EVENTS,
    protocol::{
        event::CONTROL_NAMES,
        label::{check_label, check_name},
        refusal::{Kind, Refusal},
    },
};

/// An event that may be stored.
#[derive(Debug, PartialEq)]
pub struct Publication {
    pub topic: Topic,
    pub name: Option<String>,
    pub key: Option<String>,
    pub data: Bytes,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry<'a> {
    topic: Option<String>,
    event: Option<String>,
    key: Option<String>,
    #[serde(borrow)]
    data: &'a RawValue,
}

impl Publication {
    /// Has no data yet. What is empty counts as absent.
    pub fn new(topic: Option<&str>, name: Option<&str>, key: Option<&str>) -> Result<Self, Refusal> {
        let [topic, name, key] = [topic, name, key].map(|text| text.filter(|text| !text.is_empty()));
        let topic = topic.map_or(Ok(Topic::default()), str::parse).map_err(|error| Kind::BadRequest.because(error))?;
        name.map_or(Ok(()), check_name)?;
        key.map_or(Ok(()), |key| check_label("idempotency key", key))?;
        if let Some(name) = name.filter(|name| CONTROL_NAMES.contains(name)) {
            return Err(
                Kind::BadRequest.because(format_args!("event name {} is reserved for a control event", quoted(name)))
            );
        }
        Ok(Self { topic, name: name.map(str::to_owned), key: key.map(str::to_owned), data: Bytes::new() })
    }

    pub fn with_data(self, data: Bytes, limit: u64) -> Result<Self, Refusal> {
        if data.len() as u64 > limit { Err(too_large(limit)) } else { Ok(Self { data, ..self }) }
    }
}

pub fn too_large(limit: u64) -> Refusal {
    Kind::TooLarge.because(format_args!("the event is larger than the channel's maxEventSize of {limit} bytes"))
}

pub fn parse(text: &[u8], max_event_size: u64) -> Result<Vec<Publication>, Refusal> {
    let mut entries = Vec::new();
    let mut json = serde_json::Deserializer::from_slice(text);
    let read = match text.trim_ascii_start().first() {
        None => return Err(Kind::BadRequest.because("the batch is empty: send a JSON array or JSON Lines")),
        Some(b'[') => json.deserialize_seq(Entries(&mut entries)).and_then(|()| json.end()),
        Some(_) => json.into_iter().try_for_each(|entry| Entries(&mut entries).push(entry?)),
    };
    if entries.len() > BATCH_EVENTS {
        return Err(Kind::TooLarge.because(format_args!("the batch has more than the limit of {BATCH_EVENTS} events")));
    }
    read.map_err(|error| {
        in_entry(entries.len(), Kind::BadRequest.because(format_args!("this is not valid JSON: {error}")))
    })?;
    let publications = entries.into_iter().enumerate();
    publications
        .map(|(place, entry)| publication(entry, max_event_size).map_err(|refusal| in_entry(place, refusal)))
        .collect()
}

/// Entries are counted from one, as lines are.
pub fn in_entry(place: usize, refusal: Refusal) -> Refusal {
    Refusal { detail: format!("entry {}: {}", place + 1, refusal.detail), ..refusal }
}

fn publication(entry: &RawValue, max_event_size: u64) -> Result<Publication, Refusal> {
    if !entry.get().starts_with('{') {
        return Err(Kind::BadRequest.because("this is not an object with data, and perhaps topic, event and key"));
    }
    let entry: Entry = serde_json::from_str(entry.get()).map_err(invalid)?;
    let data = match entry.data.get() {
        string if string.starts_with('"') => serde_json::from_str(string).map_err(invalid)?,
        // Outside a string, CRLF is only how the file was saved.
        json => json.replace("\r\n", "\n"),
    };
    Publication::new(entry.topic.as_deref(), entry.event.as_deref(), entry.key.as_deref())?
        .with_data(data.into(), max_event_size)
}

/// Leaves out the place, which is relative to the entry, and cuts a field's name short.
pub fn invalid(error: serde_json::Error) -> Refusal {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    Kind::BadRequest.because(&cause[..cause.floor_char_boundary(200)])
}

/// Stops one past the limit, so that a long array of tiny entries takes no memory.
struct Entries<'a, 'de>(&'a mut Vec<&'de RawValue>);

impl<'de> Entries<'_, 'de> {
    fn push<E: de::Error>(&mut self, entry: &'de RawValue) -> Result<(), E> {
        self.0.push(entry);
        if self.0.len() > BATCH_EVENTS { Err(E::custom("too many")) } else { Ok(()) }
    }
}

impl<'de> Visitor<'de> for Entries<'_, 'de> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an array of events")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut array: A) -> Result<(), A::Error> {
        while let Some(entry) = array.next_element()? {
            self.push(entry)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data(text: &str) -> Vec<Bytes> {
        parse(text.as_bytes(), 64).expect("a batch").into_iter().map(|event| event.data).collect()
    }

    #[test]
    fn a_string_is_its_text_and_other_json_is_kept_as_written() {
        let entries =
            [r#"{"data":"a\r\nb"}"#, r#"{"data": {"b":1.50, "a":12345678901234567890123}}"#, r#"{"data":null}"#];
        let expected = ["a\r\nb", r#"{"b":1.50, "a":12345678901234567890123}"#, "null"];
        assert_eq!(data(&format!(" [{}]\n", entries.join(","))), expected);
        assert_eq!(data(&format!("{}\r\n\r\n", entries.join("\r\n"))), expected);
        assert_eq!(data("{\"data\":[\r\n1]}"), ["[\n1]"]);
    }

    #[test]
    fn a_bad_entry_is_named_with_its_fault() {
        for (entry, cause) in [
            (r#"{"dat":1}"#, "unknown field `dat`"),
            (r#"{"topic":"a"}"#, "missing field `data`"),
            (r#"{"data":1,"topic":"a b"}"#, "whitespace"),
            (r#"{"data":1,"event":"gap"}"#, "reserved"),
            (r#"{"data":1,"key":"a\r\nNats-Rollup: all"}"#, "control character"),
            (r#"{"data":"\ud800"}"#, "hex escape"),
            (r#"["a",null,null,1]"#, "not an object"),
            (r#"{"data":}"#, "not valid JSON"),
            (&format!(r#"{{"data":"{}"}}"#, "x".repeat(65)), "maxEventSize of 64"),
        ] {
            for batch in [format!("[{{\"data\":0}},{entry}]"), format!("{{\"data\":0}}\n{entry}")] {
                let detail = parse(batch.as_bytes(), 64).expect_err("a refusal").detail;
                assert!(detail.starts_with("entry 2: ") && detail.contains(cause), "{batch}: {detail}");
            }
        }
    }

    #[test]
    fn a_thousand_events_are_the_limit() {
        assert_eq!(data(&"{\"data\":0}\n".repeat(1000)).len(), 1000);
        for batch in ["{\"data\":0}\n".repeat(1001), format!("[{}0]", "0,".repeat(5000))] {
            assert!(parse(batch.as_bytes(), 64).expect_err("a refusal").detail.contains("limit of 1000 events"));
        }
    }
}
