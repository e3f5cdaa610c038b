//! Subjects whose earlier tokens are refused, shared between gateways through a bucket.
//!
//! A key is `NAMESPACE.NAME.SUBJECT`, with the subject's SHA-256 in base64url. Its value is a `record`.

mod record;
mod revoked;
mod table;

use std::{sync::Arc, time::Duration};

use tidegate_core::{
    bucket::{self, Bucket, Change},
    names::ChannelId,
    nats::{Error, Nats},
    secret::fingerprint,
};

use self::record::{Order, Record};
pub use self::{
    revoked::{Revoked, Watch},
    table::Revocations,
};
use super::digest::Digest;
use crate::{
    process::clock,
    protocol::refusal::Refusal,
    shares::{self, Resource, Shares},
};

/// Writes revocations to the bucket, and keeps the table in step with it.
pub struct RevocationStore {
    bucket: Bucket,
    table: Arc<Revocations>,
}

pub enum Unwritten {
    NoRoom(Refusal),
    Failed(Error),
}

/// One subject of one channel.
struct Key {
    text: String,
    digest: Digest,
    revoked: Arc<Revoked>,
}

impl RevocationStore {
    pub fn new(nats: &Nats, shares: &Shares, table: &Arc<Revocations>) -> Self {
        shares.set_capacity(Resource::Revocations, bucket::REVOCATION_BYTES as usize);
        Self { bucket: Bucket::new(nats, bucket::Kind::Revocations), table: table.clone() }
    }

    pub async fn revoke(&self, channel: &ChannelId, subject: &str, period: Duration) -> Result<(), Unwritten> {
        let key = self.key(channel, subject);
        key.revoked.check_count(key.digest).map_err(Unwritten::NoRoom)?;
        let known = key.revoked.record(key.digest).unwrap_or_default();
        self.write(&key, known.revoked(clock::unix_ms(), period.as_millis() as u64)).await
    }

    pub async fn lift(&self, channel: &ChannelId, subject: &str) -> Result<(), Unwritten> {
        let key = self.key(channel, subject);
        // This gateway may not have heard of the revocation yet, and the lift must be kept for as long as that.
        let stored = self.bucket.get(&key.text).await.map_err(Unwritten::Failed)?;
        let known = key.revoked.record(key.digest).unwrap_or_default();
        let known = stored.as_deref().and_then(Record::read).map_or(known, |new| known.merged(new, Order::Unknown));
        self.write(&key, known.lifted(clock::unix_ms())).await
    }

    pub async fn follow(&self) {
        let mut follower = self.bucket.follow();
        loop {
            match follower.next().await {
                Change::Snapshot { records, .. } => {
                    self.table.forget_revisions();
                    for (key, record) in records {
                        self.learn(&key, &record, false);
                        shares::pace().await;
                    }
                    self.table.loaded.cancel();
                }
                Change::Put { key, record } => self.learn(&key, &record, true),
                Change::Delete { .. } | Change::Lost => {}
            }
        }
    }

    fn key(&self, channel: &ChannelId, subject: &str) -> Key {
        let fingerprint = fingerprint(subject);
        let (text, digest) = (format!("{}.{fingerprint}", channel.key()), Digest::from_fingerprint(&fingerprint));
        Key { text, digest, revoked: self.table.of(channel) }
    }

    async fn write(&self, key: &Key, record: Record) -> Result<(), Unwritten> {
        let _room = key.revoked.reserve(key.digest).map_err(Unwritten::NoRoom)?;
        let life = Duration::from_millis(record.end().saturating_sub(clock::unix_ms()));
        let written = self.bucket.put_expiring(&key.text, serde_json::json!(record).to_string().into(), life).await;
        key.revoked.learn(key.digest, record, written.map_err(Unwritten::Failed)?, true);
        Ok(())
    }

    fn learn(&self, key: &str, stored: &bucket::Record, is_news: bool) {
        if let Some((channel, fingerprint)) = key.rsplit_once('.')
            && let Some((channel, record)) = ChannelId::from_key(channel).zip(Record::read(&stored.value))
        {
            self.table.of(&channel).learn(Digest::from_fingerprint(fingerprint), record, stored.revision, is_news);
        }
    }
}
