//! A JetStream stream's state, by its leader's word. Times are microseconds since 1970.

use std::collections::HashMap;

use async_nats::Request;
use bytes::Bytes;
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, Error as _},
};
use serde_json::{Value, json};
use time::{OffsetDateTime, format_description::well_known::Rfc3339};
use tokio::time::Instant;

use super::{API_TIMEOUT, Error, Nats, parse_answer};

/// Followers answer their leader every second. One that is cut off from them leads on for ten more.
const CUT_OFF: u64 = 3_000_000;
/// What the store adds to a message at most, with its subject.
const RECORD_OVERHEAD: u64 = 4096 + 64;
/// A longer answer is parsed on another thread.
const LONG_ANSWER: usize = 64 * 1024;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct StreamState {
    /// The server's clock when it answered.
    pub now: u64,
    /// How long before that the leader last heard from a majority.
    pub majority_age: u64,
    pub created: u64,
    pub messages: u64,
    pub bytes: u64,
    pub subjects: u64,
    /// No message of the stream is larger, with its headers.
    pub largest: u64,
    pub first_sequence: u64,
    pub last_sequence: u64,
    /// Of the first message. Zero if there is none.
    pub first_time: u64,
    pub last_time: u64,
    /// Zero for no limit.
    pub max_age: u64,
    pub max_bytes: Option<u64>,
    /// How long it remembers an idempotency key.
    pub duplicate_window: u64,
    pub is_in_memory: bool,
    /// Newer messages on a subject displace older ones.
    pub compacted: bool,
    /// It mirrors part of another stream, under that one's sequences.
    pub partial_mirror: bool,
    /// Once it has had more messages than this, it may have dropped its oldest for another reason than age.
    pub evicts_from: Option<u64>,
    /// Any message may expire by itself.
    pub has_ttls: bool,
    /// Before this time it had limits that could take what its present ones can't. Zero if that isn't known.
    pub retention_edited: u64,
    pub allows_direct: bool,
    pub replicated: bool,
    pub metadata: HashMap<String, String>,
}

impl StreamState {
    /// In the metadata of a stream whose `max_msg_size` has been lowered: the highest that it has had.
    pub const ONCE_LARGEST: &str = "tidegate.dev/once-largest-message";

    /// In the metadata of a stream: its [`retention_edited`](Self::retention_edited), in RFC 3339.
    pub const RETENTION_EDITED: &str = "tidegate.dev/retention-edited";

    /// How many sequences between the first and the last hold no message.
    pub fn holes(&self) -> u64 {
        match self.messages {
            0 => 0,
            messages => (self.last_sequence + 1).saturating_sub(self.first_sequence + messages),
        }
    }

    /// Whether a sequence may hold no message although nothing was lost.
    pub fn holes_are_normal(&self) -> bool {
        self.compacted || self.partial_mirror
    }
}

#[derive(Deserialize)]
struct Info {
    #[serde(deserialize_with = "micros")]
    ts: u64,
    #[serde(deserialize_with = "micros")]
    created: u64,
    config: Config,
    state: Contents,
    #[serde(default)]
    cluster: Cluster,
    /// How many subjects match the query's filter.
    #[serde(default)]
    total: usize,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    name: String,
    storage: String,
    duplicate_window: u64,
    max_age: u64,
    max_msgs: i64,
    max_bytes: i64,
    max_msg_size: i64,
    max_msgs_per_subject: i64,
    discard: String,
    allow_rollup_hdrs: bool,
    allow_msg_ttl: bool,
    allow_direct: bool,
    mirror: Mirror,
    num_replicas: u32,
    metadata: HashMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Mirror {
    filter_subject: String,
    subject_transforms: Vec<Transform>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Transform {
    src: String,
}

#[derive(Deserialize)]
struct Contents {
    messages: u64,
    bytes: u64,
    first_seq: u64,
    last_seq: u64,
    #[serde(default, deserialize_with = "micros")]
    first_ts: u64,
    #[serde(deserialize_with = "micros")]
    last_ts: u64,
    #[serde(default)]
    num_subjects: u64,
    #[serde(default)]
    subjects: HashMap<String, u64>,
    #[serde(default)]
    deleted: Vec<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Cluster {
    leader: String,
    replicas: Vec<Follower>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Follower {
    current: bool,
    /// Nanoseconds since it was heard from. Zero also if it never was.
    active: u64,
}

impl Info {
    /// During an election a replica answers, and it may lag. So may a leader that the others have replaced.
    fn is_from_leader(&self) -> bool {
        self.config.num_replicas <= 1 || !self.cluster.leader.is_empty() && self.cluster.majority_age() <= CUT_OFF
    }
}

impl Config {
    fn largest(&self, max_payload: u64) -> u64 {
        let once = self.metadata.get(StreamState::ONCE_LARGEST).and_then(|size| size.parse::<u32>().ok());
        let now = u64::try_from(self.max_msg_size).ok().filter(|limit| *limit > 0).unwrap_or(max_payload);
        now.max(once.map_or(0, u64::from)).min(max_payload)
    }

    fn evicts_from(&self, max_payload: u64) -> Option<u64> {
        // A rollup may replace the whole stream. A key-value bucket's replace one key.
        if self.allow_rollup_hdrs && !self.name.starts_with("KV_") {
            return Some(0);
        }
        let limit = |limit: i64| u64::try_from(limit).ok().filter(|limit| *limit > 0);
        let largest = limit(self.max_msg_size).unwrap_or(max_payload) + RECORD_OVERHEAD;
        let by_size = limit(self.max_bytes).map(|bytes| (bytes / largest).saturating_sub(1));
        limit(self.max_msgs).into_iter().chain(by_size).min().filter(|_| self.discard != "new")
    }
}

impl Mirror {
    fn is_partial(&self) -> bool {
        let filters = self.subject_transforms.iter().map(|transform| &transform.src).chain([&self.filter_subject]);
        filters.into_iter().any(|filter| !matches!(filter.as_str(), "" | ">"))
    }
}

impl Cluster {
    fn majority_age(&self) -> u64 {
        let age = |follower: &Follower| match follower.active {
            0 if !follower.current => u64::MAX,
            nanos => nanos / 1000,
        };
        let mut ages: Vec<_> = self.replicas.iter().map(age).chain([0]).collect();
        ages.sort_unstable();
        ages[ages.len() / 2]
    }
}

pub(super) fn parse_time(text: &str) -> Result<u64, time::error::Parse> {
    Ok(u64::try_from(OffsetDateTime::parse(text, &Rfc3339)?.unix_timestamp_nanos() / 1000).unwrap_or(0))
}

pub(super) fn micros<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    parse_time(&String::deserialize(input)?).map_err(D::Error::custom)
}

impl Nats {
    pub async fn stream_state(&self, stream: &str) -> Result<StreamState, Error> {
        Ok(self.state_of(self.info(stream, Value::Null).await?))
    }

    /// The sequences between the first and the last that hold no message, in order, and the state that they are of.
    /// The answer may be of any length, so this is not for a [leaf node](Self::has_domain).
    pub async fn holes(&self, stream: &str) -> Result<(Vec<u64>, StreamState), Error> {
        let mut info = self.info(stream, json!({ "deleted_details": true })).await?;
        let mut holes = std::mem::take(&mut info.state.deleted);
        holes.sort_unstable();
        Ok((holes, self.state_of(info)))
    }

    /// The subjects that hold a message and match `filter`, which must be known to be few: the server collects them
    /// all while other requests wait, and its answer may be too long for a [leaf node](Self::has_domain).
    pub async fn subjects(&self, stream: &str, filter: &str) -> Result<Vec<String>, Error> {
        let info = self.info(stream, json!({ "subjects_filter": filter })).await?;
        if info.state.subjects.len() < info.total {
            return Err(Error::Interrupted("the stream has more subjects than one answer lists".to_owned()));
        }
        Ok(info.state.subjects.into_keys().collect())
    }

    /// As [`api`](Self::api), for an answer that may be long.
    pub(super) async fn api_at_length<T>(&self, call: &str, body: Value) -> Result<T, Error>
    where
        T: DeserializeOwned + Send + 'static,
    {
        let request = Request::new().payload(if body.is_null() { Bytes::new() } else { body.to_string().into() });
        let answer = match self.exchange(self.api_subject(call), request, Instant::now() + API_TIMEOUT).await {
            Ok(json) if json.len() > LONG_ANSWER => {
                let parsed = tokio::task::spawn_blocking(move || parse_answer(&json)).await;
                parsed.unwrap_or_else(|error| Err(Error::Interrupted(error.to_string())))
            }
            json => json.and_then(|json| parse_answer(&json)),
        };
        answer.inspect_err(|error| self.suspect(error))
    }

    async fn info(&self, stream: &str, query: Value) -> Result<Info, Error> {
        let info: Info = self.api_at_length(&format!("STREAM.INFO.{stream}"), query).await?;
        if info.is_from_leader() { Ok(info) } else { Err(Error::NoAnswer) }
    }

    fn state_of(&self, Info { ts, created, config, state, cluster, .. }: Info) -> StreamState {
        let replicated = config.num_replicas > 1;
        StreamState {
            now: ts,
            majority_age: if replicated { cluster.majority_age() } else { 0 },
            created,
            messages: state.messages,
            bytes: state.bytes,
            subjects: state.num_subjects,
            largest: config.largest(self.client().max_payload() as u64),
            first_sequence: state.first_seq,
            last_sequence: state.last_seq,
            first_time: if state.messages == 0 { 0 } else { state.first_ts },
            last_time: state.last_ts,
            max_age: config.max_age / 1000,
            max_bytes: u64::try_from(config.max_bytes).ok().filter(|limit| *limit > 0),
            duplicate_window: config.duplicate_window / 1000,
            is_in_memory: config.storage == "memory",
            compacted: config.max_msgs_per_subject > 0,
            partial_mirror: config.mirror.is_partial(),
            evicts_from: config.evicts_from(self.client().max_payload() as u64),
            has_ttls: config.allow_msg_ttl,
            retention_edited: config
                .metadata
                .get(StreamState::RETENTION_EDITED)
                .and_then(|time| parse_time(time).ok())
                .unwrap_or(0),
            allows_direct: config.allow_direct,
            replicated,
            metadata: config.metadata,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_leader_that_has_lately_heard_from_a_majority_speaks_for_a_replicated_stream() {
        let speaks = |replicas: u32, leader: &str, followers: &[(bool, u64)]| {
            let followers = followers.iter().map(|(current, ms)| json!({"current": current, "active": ms * 1_000_000}));
            let time = "2026-01-01T00:00:00Z";
            let info = json!({
                "ts": time,
                "created": time,
                "config": {"num_replicas": replicas},
                "state": {"messages": 0, "bytes": 0, "first_seq": 0, "last_seq": 0, "last_ts": time},
                "cluster": {"leader": leader, "replicas": followers.collect::<Vec<_>>()},
            });
            Info::deserialize(info).unwrap().is_from_leader()
        };
        assert!(speaks(1, "", &[]));
        assert!(speaks(3, "a", &[(true, 900), (false, 60_000)]));
        assert!(!speaks(3, "", &[(true, 900), (true, 900)]));
        assert!(!speaks(3, "a", &[(true, 3100), (true, 4000)]));
        assert!(!speaks(3, "a", &[(false, 0), (false, 0)]));
        assert!(!speaks(5, "a", &[(true, 900), (true, 3100), (true, 3100), (true, 3100)]));
    }
}
