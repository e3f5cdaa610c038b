//! A subject in a room on one gateway, and how gateways write those down. This is a stored format.
//!
//! A gateway's beat is under the key `GATEWAY.beat`, and its pages under `GATEWAY.NUMBER`. Each value has a `version`,
//! which grows with every write of that gateway's.

use std::{fmt::Write, sync::Arc};

use serde::Deserialize;
use serde_json::json;

pub const BEAT: &str = "beat";
pub const MOST_SUBJECT_BYTES: usize = 512;

#[derive(Debug, PartialEq)]
pub struct Entry {
    /// `NAMESPACE/NAME TOPIC`.
    pub room: Box<str>,
    pub subject: Box<str>,
    /// The member as clients are given it: JSON, on one line.
    pub shown: Box<str>,
    /// When it got its `info`, in milliseconds since 1970. Of a subject's entries, the latest is shown.
    pub since: u64,
    /// Its place among this gateway's own, if it is one.
    pub own_key: Option<u32>,
}

impl Entry {
    fn info(&self) -> Option<&str> {
        // The subject can hold no such text, since its quotes are escaped.
        self.shown.split_once(r#"","info":"#)?.1.strip_suffix('}')
    }
}

pub fn room(channel: &str, topic: &str) -> String {
    format!("{channel} {topic}")
}

pub fn channel_and_topic(room: &str) -> (&str, &str) {
    room.split_once(' ').unwrap_or((room, ""))
}

/// `info` is JSON.
pub fn shown(subject: &str, info: Option<&str>) -> Box<str> {
    let info = info.map(|info| format!(r#","info":{info}"#)).unwrap_or_default();
    format!(r#"{{"subject":{}{info}}}"#, json!(subject)).as_str().into()
}

pub fn list<'a>(entries: impl IntoIterator<Item = &'a Arc<Entry>>) -> String {
    format!("[{}]", entries.into_iter().map(|entry| &*entry.shown).collect::<Vec<_>>().join(","))
}

/// With each entry, how many more milliseconds it has. Only a gateway that exits says that.
pub fn write_page<'a>(version: u64, entries: impl Iterator<Item = (&'a Entry, Option<u64>)>) -> String {
    let mut page = format!(r#"{{"version":{version},"members":["#);
    for (place, (entry, leaves_in)) in entries.enumerate() {
        let (comma, room, subject) = (if place == 0 { "" } else { "," }, json!(entry.room), json!(entry.subject));
        let _ = write!(page, r#"{comma}{{"room":{room},"since":{},"subject":{subject}"#, entry.since);
        page.extend(entry.info().map(|info| format!(r#","info":{}"#, json!(info))));
        page.extend(leaves_in.map(|millis| format!(r#","leavesInMs":{millis}"#)));
        page.push('}');
    }
    page + "]}"
}

/// A beat is one with no members.
#[derive(Deserialize)]
pub struct StoredPage {
    pub version: u64,
    #[serde(default)]
    pub members: Vec<Written>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Written {
    room: Box<str>,
    since: u64,
    subject: Box<str>,
    /// JSON in a string, so that no member's can make its page unreadable.
    info: Option<String>,
    pub leaves_in_ms: Option<u64>,
}

impl From<Written> for Arc<Entry> {
    fn from(Written { room, since, subject, info, .. }: Written) -> Self {
        let shown = shown(&subject, info.as_deref().filter(|info| !info.contains(['\r', '\n'])));
        Self::new(Entry { room, subject, shown, since, own_key: None })
    }
}
