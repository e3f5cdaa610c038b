//! The NATS key-value buckets of an install: creating them and writing to them.

mod follow;

use std::time::Duration;

use async_nats::HeaderMap;
use bytes::Bytes;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

pub use self::follow::{Change, Follower, Record};
use crate::{
    nats::{Error, Nats, StreamState},
    report,
};

const STREAM_NOT_FOUND: u32 = 10059;
const EPOCH: &str = "tidegate.dev/epoch";
const OPERATION: &str = "KV-Operation";
/// A follower that is away for longer reads the whole bucket anyway.
const TOMBSTONE_TTL: Duration = Duration::from_secs(3600);
/// Bounds what gateways hold in memory: about 70,000 revocations.
pub const REVOCATION_BYTES: i64 = 16 << 20;
/// These three apply only in an account that wants every stream bounded. An entry of the catalog is about 500 bytes.
const CATALOG_BYTES: i64 = 16 << 20;
const REPORT_BYTES: i64 = 4 << 20;
const MEMBER_BYTES: i64 = 64 << 20;
/// What a gateway wrote of its members goes after this, unless it is written again.
pub const MEMBER_TTL: Duration = Duration::from_secs(300);
const UNLIMITED: i64 = -1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Catalog,
    /// What each gateway says of itself. Its stored name is `PREFIX-presence`.
    Reports,
    Revocations,
    /// Each gateway's share of presence. It is made only once a channel has that.
    Members,
}

#[derive(Clone, Debug)]
pub struct Bucket {
    nats: Nats,
    kind: Kind,
    stream: String,
    /// What precedes a key in a subject, with its last dot.
    subject_prefix: String,
}

impl Bucket {
    pub fn new(nats: &Nats, kind: Kind) -> Self {
        let name = match kind {
            Kind::Catalog => format!("{}-catalog", nats.prefix()),
            Kind::Reports => format!("{}-presence", nats.prefix()),
            Kind::Revocations => format!("{}-revocations", nats.prefix()),
            Kind::Members => format!("{}-members", nats.prefix()),
        };
        Self { nats: nats.clone(), kind, stream: format!("KV_{name}"), subject_prefix: format!("$KV.{name}.") }
    }

    /// Creates the bucket, or undoes an edit to it. Gives its epoch, which is new with each incarnation.
    pub async fn ensure(&self, replicas: usize) -> Result<String, Error> {
        let (verb, found) = match self.nats.api::<Value>(&format!("STREAM.INFO.{}", self.stream), Value::Null).await {
            Ok(mut info) => ("UPDATE", info["config"].take()),
            Err(Error::Refused { code: STREAM_NOT_FOUND, .. }) => ("CREATE", Value::Null),
            Err(error) => return Err(error),
        };
        let stamp = found["metadata"][EPOCH].as_str();
        let epoch = stamp.map_or_else(|| format!("{:016x}", fastrand::u64(..)), str::to_owned);
        let mut wanted = self.config(replicas);
        if found["max_bytes"] != wanted["max_bytes"] {
            wanted["max_bytes"] = json!(self.allowed_bytes(replicas).await?);
        }
        let as_wanted = wanted.as_object().into_iter().flatten().all(|(field, value)| found[field] == *value);
        if stamp.is_none() || !as_wanted {
            wanted["metadata"] = json!({ EPOCH: epoch });
            self.nats.api::<IgnoredAny>(&format!("STREAM.{verb}.{}", self.stream), wanted).await?;
        }
        Ok(epoch)
    }

    fn usual_bytes(&self) -> i64 {
        if self.kind == Kind::Revocations { REVOCATION_BYTES } else { UNLIMITED }
    }

    async fn allowed_bytes(&self, replicas: usize) -> Result<i64, Error> {
        let limits = self.nats.limits(replicas).await?;
        let bytes = match self.kind {
            Kind::Catalog if limits.max_bytes_required => CATALOG_BYTES,
            Kind::Reports if limits.max_bytes_required => REPORT_BYTES,
            Kind::Members if limits.max_bytes_required => MEMBER_BYTES,
            _ => self.usual_bytes(),
        };
        Ok(if limits.storage_max_stream_bytes > 0 { bytes.min(limits.storage_max_stream_bytes) } else { bytes })
    }

    fn config(&self, replicas: usize) -> Value {
        let max_age = match self.kind {
            Kind::Reports => report::TTL,
            Kind::Members => MEMBER_TTL,
            Kind::Catalog | Kind::Revocations => Duration::ZERO,
        };
        json!({
            "name": self.stream,
            "subjects": [self.subjects()],
            "storage": "file",
            "num_replicas": replicas,
            "max_msgs": -1,
            "max_msgs_per_subject": 1,
            "max_age": max_age.as_nanos() as u64,
            "max_bytes": self.usual_bytes(),
            "discard": "new",
            "allow_direct": true,
            "allow_rollup_hdrs": true,
            "allow_msg_ttl": true,
        })
    }

    /// By the leader's word. A deleted key's value is empty.
    pub async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        let found = self.nats.last_message(&self.stream, &format!("{}{key}", self.subject_prefix)).await?;
        Ok(found.map(|message| message.payload))
    }

    /// The first value that was written after `revision` and still stands, with its own revision. By the leader's word.
    pub async fn next_value(&self, revision: u64) -> Result<Option<(u64, Bytes)>, Error> {
        Ok(self.nats.message_after(&self.stream, revision).await?.map(|message| (message.sequence, message.payload)))
    }

    /// Gives the new revision.
    pub async fn put(&self, key: &str, value: Bytes) -> Result<u64, Error> {
        self.write(key, None, value).await
    }

    /// Writes a value that goes by itself, with no word to followers.
    pub async fn put_expiring(&self, key: &str, value: Bytes, ttl: Duration) -> Result<u64, Error> {
        self.write(key, Some(expiry(ttl)), value).await
    }

    pub async fn delete(&self, key: &str) -> Result<u64, Error> {
        let mut headers = expiry(TOMBSTONE_TTL);
        headers.insert(OPERATION, "DEL");
        self.write(key, Some(headers), Bytes::new()).await
    }

    pub fn stream(&self) -> &str {
        &self.stream
    }

    /// The subjects that a writer must be allowed to publish to.
    pub fn subjects(&self) -> String {
        format!("{}>", self.subject_prefix)
    }

    pub fn follow(&self) -> Follower {
        Follower::new(self.clone())
    }

    async fn write(&self, key: &str, headers: Option<HeaderMap>, value: Bytes) -> Result<u64, Error> {
        let subject = self.nats.bucket_subject(format!("{}{key}", self.subject_prefix));
        Ok(self.nats.store(subject, headers, value).await?.sequence)
    }
}

fn expiry(ttl: Duration) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("Nats-TTL", format!("{}s", ttl.as_secs() + 1));
    headers
}

fn epoch(state: &StreamState) -> Option<&String> {
    state.metadata.get(EPOCH)
}
