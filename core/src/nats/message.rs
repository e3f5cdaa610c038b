//! Single messages of a JetStream stream, fetched from its leader.
//!
//! Where a message may be large, ask [`Nats::may_ask_for`] first.

use async_nats::{HeaderMap, HeaderName, HeaderValue, Subject};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::{Deserialize, Deserializer, de::Error as _};
use serde_json::{Value, json};
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use super::{Error, Nats, stream::micros};

const NO_MESSAGE_FOUND: u32 = 10037;

/// A message as its stream holds it.
#[derive(Clone, Debug)]
pub struct Stored {
    pub sequence: u64,
    pub time: u64,
    pub subject: Subject,
    pub headers: Option<HeaderMap>,
    pub payload: Bytes,
    /// The client library takes such a message for a protocol error and drops the connection, so no
    /// consumer can deliver it. Only the requests in this file get past one.
    pub breaks_consumers: bool,
}

impl Stored {
    /// Header names are compared without case, since some clients change it.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.as_ref()?.iter();
        let (_, values) = headers.find(|(key, _)| AsRef::<str>::as_ref(key).eq_ignore_ascii_case(name))?;
        values.first().map(HeaderValue::as_str)
    }

    /// About the bytes of its headers and its payload, also if it came without the payload. It is never too low by
    /// more than the spaces around its headers' values.
    pub fn size(&self) -> u64 {
        let Some(headers) = self.headers.as_ref().filter(|headers| !headers.is_empty()) else {
            return self.payload.len() as u64;
        };
        // The server's own comes last.
        let left_out = headers.get_all("Nats-Msg-Size").last().and_then(|size| size.as_str().parse::<u32>().ok());
        let line = |name: &HeaderName, value: &HeaderValue| AsRef::<str>::as_ref(name).len() + value.as_str().len() + 4;
        let lines = headers.iter().flat_map(|(name, values)| values.iter().map(move |value| line(name, value)));
        let left_out = left_out.filter(|_| self.payload.is_empty()).unwrap_or(0);
        ("NATS/1.0\r\n\r\n".len() + lines.sum::<usize>() + self.payload.len()) as u64 + u64::from(left_out)
    }
}

#[derive(Deserialize)]
struct Answer {
    message: Message,
}

#[derive(Deserialize)]
struct Message {
    subject: String,
    seq: u64,
    #[serde(deserialize_with = "micros")]
    time: u64,
    #[serde(default, deserialize_with = "base64")]
    hdrs: Vec<u8>,
    #[serde(default, deserialize_with = "base64")]
    data: Vec<u8>,
}

fn base64<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
    BASE64_STANDARD.decode(String::deserialize(input)?).map_err(D::Error::custom)
}

impl Nats {
    pub async fn message_at(&self, stream: &str, sequence: u64) -> Result<Option<Stored>, Error> {
        self.message(stream, json!({ "seq": sequence })).await
    }

    /// The first message that the stream still holds past `sequence`.
    pub async fn message_after(&self, stream: &str, sequence: u64) -> Result<Option<Stored>, Error> {
        self.match_after(stream, sequence, ">").await
    }

    pub async fn match_after(&self, stream: &str, sequence: u64, filter: &str) -> Result<Option<Stored>, Error> {
        self.message(stream, json!({ "seq": sequence + 1, "next_by_subj": filter })).await
    }

    /// The first message that was stored later than `time`, in microseconds.
    pub async fn message_since(&self, stream: &str, time: u64) -> Result<Option<Stored>, Error> {
        self.message(stream, json!({ "start_time": just_after(time), "next_by_subj": ">" })).await
    }

    pub async fn last_message(&self, stream: &str, subject: &str) -> Result<Option<Stored>, Error> {
        self.message(stream, json!({ "last_by_subj": subject })).await
    }

    async fn message(&self, stream: &str, query: Value) -> Result<Option<Stored>, Error> {
        match self.api_at_length::<Answer>(&format!("STREAM.MSG.GET.{stream}"), query).await {
            Ok(Answer { message }) => {
                let (headers, regular) = parse_headers(&message.hdrs);
                let odd_subject =
                    message.subject.contains(|c: char| c.is_whitespace() || c == char::REPLACEMENT_CHARACTER);
                Ok(Some(Stored {
                    sequence: message.seq,
                    time: message.time,
                    subject: message.subject.into(),
                    headers: Some(headers),
                    payload: message.data.into(),
                    breaks_consumers: odd_subject || !regular,
                }))
            }
            Err(Error::Refused { code: NO_MESSAGE_FOUND, .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// The next microsecond in RFC 3339, or the server's last time: it counts nanoseconds in 63 bits.
pub(super) fn just_after(micros: u64) -> String {
    let nanos = ((i128::from(micros) + 1) * 1000).min(i64::MAX.into());
    let time = OffsetDateTime::from_unix_timestamp_nanos(nanos).ok();
    time.and_then(|time| time.format(&Rfc3339).ok()).unwrap_or_default()
}

/// Keeps the lines that make sense, and tells whether all did.
fn parse_headers(block: &[u8]) -> (HeaderMap, bool) {
    let text = String::from_utf8_lossy(block);
    let mut lines = text.lines();
    let mut regular = str::from_utf8(block).is_ok() && lines.next().is_none_or(|version| version == "NATS/1.0");
    let mut headers = HeaderMap::new();
    for line in lines.filter(|line| !line.is_empty()) {
        let header = line.split_once(':').and_then(|(name, value)| {
            Some((name.parse::<HeaderName>().ok()?, value.trim().parse::<HeaderValue>().ok()?))
        });
        match header {
            Some((name, value)) => headers.append(name, value),
            None => regular = false,
        }
    }
    (headers, regular)
}
