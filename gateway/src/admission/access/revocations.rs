//! Subjects whose earlier tokens are refused, shared between gateways through a bucket.
//!
//! A key is `NAMESPACE.NAME.SUBJECT`, with the subject's SHA-256 in base64url. Its value is a `record`.

mod record;
mod revoked;

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::RwLock;
use tidegate_core::{
    bucket::{self, Bucket, Change},
    names::ChannelId,
    nats::{Error, Nats},
    secret::fingerprint,
};
use tokio_util::sync::CancellationToken;

use self::record::{Order, Record};
pub use self::revoked::{Digest, Revoked, Watch};
use super::Pass;
use crate::{
    process::clock,
    protocol::refusal::Refusal,
    shares::{self, Resource, Shares},
};

pub struct Revocations {
    bucket: Bucket,
    prefix_bytes: usize,
    shares: Arc<Shares>,
    /// Those that have records, whether or not they still exist, and those that have readers.
    channels: RwLock<HashMap<ChannelId, Arc<Revoked>>>,
    /// Cancelled once the bucket has been read whole.
    pub loaded: CancellationToken,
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

impl Revocations {
    pub fn new(nats: &Nats, shares: &Arc<Shares>) -> Self {
        shares.set_capacity(Resource::Revocations, bucket::REVOCATION_BYTES as usize);
        let (bucket, prefix_bytes) = (Bucket::new(nats, bucket::Kind::Revocations), nats.prefix().to_string().len());
        let (channels, loaded) = Default::default();
        Self { bucket, prefix_bytes, shares: shares.clone(), channels, loaded }
    }

    pub fn of(&self, channel: &ChannelId) -> Arc<Revoked> {
        if let Some(revoked) = self.channels.read().get(channel) {
            return revoked.clone();
        }
        let new = || Arc::new(Revoked::new(channel, self.prefix_bytes, self.shares.unlisted(channel.namespace())));
        self.channels.write().entry(channel.clone()).or_insert_with(new).clone()
    }

    /// Whether a pass that is shown now is refused.
    pub fn refuses(&self, channel: &ChannelId, pass: &Pass) -> bool {
        self.channels.read().get(channel).is_some_and(|revoked| revoked.hits(pass, || u64::MAX))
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
                    self.channels.read().values().for_each(|revoked| revoked.forget_revisions());
                    for (key, record) in records {
                        self.learn(&key, &record, false);
                        shares::pace().await;
                    }
                    self.loaded.cancel();
                }
                Change::Put { key, record } => self.learn(&key, &record, true),
                Change::Delete { .. } | Change::Lost => {}
            }
        }
    }

    pub fn tidy(&self) {
        let now = clock::unix_ms();
        self.channels.read().values().for_each(|revoked| revoked.tidy(now));
        self.channels.write().retain(|_, revoked| Arc::strong_count(revoked) > 1 || !revoked.is_empty());
    }

    fn key(&self, channel: &ChannelId, subject: &str) -> Key {
        let fingerprint = fingerprint(subject);
        let (text, digest) = (format!("{}.{fingerprint}", channel.key()), Digest::from_fingerprint(&fingerprint));
        Key { text, digest, revoked: self.of(channel) }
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
            self.of(&channel).learn(Digest::from_fingerprint(fingerprint), record, stored.revision, is_news);
        }
    }
}
