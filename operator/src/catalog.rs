//! Writes the catalog, beside a mirror of it that tells what needs writing.
//!
//! Only the bucket's follower changes the mirror, and a write is done once it shows there. So the mirror is never
//! ahead of NATS, whoever else writes. It holds digests, and no key from any Secret.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use bytes::Bytes;
use tidegate_core::{
    bucket::{Bucket, Change, Kind, Record},
    catalog::{self, COMPLETE_KEY},
    channel::Access,
    names::{ChannelId, Prefix},
    nats::{Error, Nats},
};
use tokio::{
    sync::{Mutex, watch},
    time::timeout,
};

use crate::problem::Problem;

const PATIENCE: Duration = Duration::from_secs(5);

/// A point in one incarnation of the catalog, which gateways' reports are compared with.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Place {
    pub epoch: String,
    pub revision: u64,
}

/// Who keeps the catalog. Its name is the value of the completeness marker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    Operator,
    Dev,
}

impl Writer {
    /// Whether this kind of writer has completed the catalog. It writes nothing, and needs no bucket.
    pub async fn keeps_catalog(self, nats: &Nats) -> Result<bool, Error> {
        let subject = format!("$KV.{}-catalog.{COMPLETE_KEY}", nats.prefix());
        match nats.last_message(&stream_name(nats), &subject).await {
            Ok(marker) => Ok(marker.is_some_and(|marker| marker.payload == self.marker())),
            Err(Error::Refused { code: Error::STREAM_NOT_FOUND, .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn marker(self) -> Bytes {
        Bytes::from_static(if self == Self::Operator { b"operator" } else { b"dev" })
    }
}

struct Mirror {
    head: Place,
    records: BTreeMap<String, Held>,
    /// The keys of the entries that [show an admission](shows_admission).
    admitted: BTreeSet<String>,
}

#[derive(Clone, Copy)]
struct Held {
    revision: u64,
    digest: u64,
}

impl Held {
    fn of(record: &Record) -> Self {
        Self { revision: record.revision, digest: digest(&record.value) }
    }
}

/// Whether the channel got past its namespace's quota. One that didn't is closed, and names no source.
fn shows_admission(prefix: &Prefix, key: &str, record: &Record) -> bool {
    ChannelId::from_key(key)
        .zip(catalog::decode(&record.value).ok())
        .is_some_and(|(id, entry)| entry.access != Access::Closed || entry.stream != prefix.stream(&id))
}

impl Mirror {
    fn place(&self, key: &str, fits: impl Fn(u64) -> bool) -> Option<Place> {
        let held = self.records.get(key).filter(|held| fits(held.digest))?;
        Some(Place { epoch: self.head.epoch.clone(), revision: held.revision })
    }
}

fn stream_name(nats: &Nats) -> String {
    format!("KV_{}-catalog", nats.prefix())
}

fn digest(value: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

pub(crate) struct Catalog {
    nats: Nats,
    pub bucket: Bucket,
    /// `None` while the bucket can't be followed.
    mirror: watch::Sender<Option<Mirror>>,
    /// Why the buckets couldn't be put right, if they couldn't.
    trouble: watch::Sender<Option<Error>>,
    /// Keeps the bucket from being created afresh between the check that it is complete and the marker that says so.
    incarnation: Mutex<()>,
    /// Whether a channel has had presence. Until then its bucket isn't made, since an account may have few streams.
    keeps_members: AtomicBool,
}

impl Catalog {
    pub fn new(nats: &Nats) -> Self {
        let (mirror, trouble, incarnation, keeps_members) = Default::default();
        Self {
            nats: nats.clone(),
            bucket: Bucket::new(nats, Kind::Catalog),
            mirror,
            trouble,
            incarnation,
            keeps_members,
        }
    }

    /// Creates the install's buckets, or undoes edits to them.
    pub async fn ensure_buckets(&self, replicas: usize) -> Result<(), Error> {
        let _held = self.incarnation.lock().await;
        let mut outcome = Ok(());
        // The catalog comes last, so that a gateway that finds it finds the others.
        for kind in [Kind::Reports, Kind::Revocations, Kind::Catalog] {
            outcome = outcome.and(Bucket::new(&self.nats, kind).ensure(replicas).await.map(drop));
        }
        let refusal = outcome.clone().err().filter(|error| matches!(error, Error::Refused { .. }));
        self.trouble.send_replace(refusal.map(|refusal| {
            Error::Interrupted(format!("can't create the buckets with --default-replicas {replicas}: {refusal}"))
        }));
        if self.keeps_members.load(Ordering::Relaxed) {
            outcome = outcome.and(Bucket::new(&self.nats, Kind::Members).ensure(replicas).await.map(drop));
        }
        outcome
    }

    /// Creates the bucket that presence needs, and keeps it in being from now on.
    pub async fn ensure_members(&self, replicas: usize) -> Result<Option<Problem>, Error> {
        let (_held, bucket) = (self.incarnation.lock().await, Bucket::new(&self.nats, Kind::Members));
        match bucket.ensure(replicas).await {
            Ok(_) => self.keeps_members.store(true, Ordering::Relaxed),
            Err(Error::Refused { description, .. }) => {
                let cause = format!("{description}, and presence needs it");
                return Ok(Some(Problem::StreamRefused { stream: bucket.stream().to_owned(), cause }));
            }
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    pub fn absorb(&self, change: &Change) {
        let prefix = self.nats.prefix();
        self.mirror.send_modify(|mirror| match (change, mirror) {
            (Change::Snapshot { epoch, revision, records }, mirror) => {
                let admitted = records.iter().filter(|(key, record)| shows_admission(prefix, key, record));
                let admitted = admitted.map(|(key, _)| key.clone()).collect();
                let records = records.iter().map(|(key, record)| (key.clone(), Held::of(record))).collect();
                *mirror = Some(Mirror { head: Place { epoch: epoch.clone(), revision: *revision }, records, admitted });
            }
            (Change::Put { key, record }, Some(mirror)) => {
                mirror.head.revision = record.revision;
                mirror.records.insert(key.clone(), Held::of(record));
                match shows_admission(prefix, key, record) {
                    true => mirror.admitted.insert(key.clone()),
                    false => mirror.admitted.remove(key),
                };
            }
            (Change::Delete { key, revision }, Some(mirror)) => {
                mirror.head.revision = *revision;
                mirror.records.remove(key);
                mirror.admitted.remove(key);
            }
            (_, mirror) => *mirror = None,
        });
    }

    /// Fails unless the catalog can be followed, soon if not now.
    pub async fn available(&self) -> Result<(), Error> {
        self.until(|_| Some(())).await
    }

    /// Where the channel's entry stands, if it has one.
    pub fn place(&self, id: &ChannelId) -> Option<Place> {
        self.mirror.borrow().as_ref()?.place(&id.key(), |_| true)
    }

    pub fn channels(&self) -> Vec<ChannelId> {
        self.keys().iter().filter_map(|key| ChannelId::from_key(key)).collect()
    }

    /// Whether the channel has its place in its namespace's quota, even if it has no stream to show for that.
    pub async fn is_admitted(&self, id: &ChannelId) -> Result<bool, Error> {
        self.until(|mirror| Some(mirror.admitted.contains(&id.key()))).await
    }

    pub async fn admitted(&self, namespace: &str) -> Result<Vec<ChannelId>, Error> {
        // A slash is the character after the dot.
        let keys = format!("{namespace}.")..format!("{namespace}/");
        self.until(|mirror| {
            Some(mirror.admitted.range(keys.clone()).filter_map(|key| ChannelId::from_key(key)).collect())
        })
        .await
    }

    /// Writes the value unless it is there.
    pub async fn put(&self, key: &str, value: Bytes) -> Result<Place, Error> {
        let wanted = digest(&value);
        let written = |mirror: &Mirror| mirror.place(key, |digest| digest == wanted);
        if let Some(place) = self.until(|mirror| Some(written(mirror))).await? {
            return Ok(place);
        }
        self.bucket.put(key, value).await?;
        self.until(written).await
    }

    /// Gives a place from which the channel is gone.
    pub async fn remove(&self, id: &ChannelId) -> Result<Place, Error> {
        let key = id.key();
        if self.until(|mirror| Some(mirror.records.contains_key(&key))).await? {
            self.bucket.delete(&key).await?;
        }
        self.until(|mirror| (!mirror.records.contains_key(&key)).then(|| mirror.head.clone())).await
    }

    async fn is_kept_by(&self, writer: Writer) -> Result<bool, Error> {
        let marker = digest(&writer.marker());
        self.until(|mirror| Some(mirror.place(COMPLETE_KEY, |digest| digest == marker).is_some())).await
    }

    /// Marks the catalog complete if all of `channels` have an entry. Tells whether it is marked.
    pub async fn complete(&self, writer: Writer, channels: impl Fn() -> Vec<ChannelId>) -> Result<bool, Error> {
        if self.is_kept_by(writer).await? {
            return Ok(true);
        }
        let keys: BTreeSet<_> = channels().iter().map(ChannelId::key).collect();
        let _held = self.incarnation.lock().await;
        let whole = keys.is_subset(&self.keys()) && keys.is_subset(&self.stored_keys().await?);
        if whole {
            self.put(COMPLETE_KEY, writer.marker()).await?;
        }
        Ok(whole)
    }

    /// A purge tells followers nothing, so it has to be looked for.
    pub async fn was_purged(&self) -> bool {
        let mirrored = self.keys();
        self.stored_keys().await.is_ok_and(|stored| !mirrored.is_subset(&stored))
    }

    fn keys(&self) -> BTreeSet<String> {
        self.mirror.borrow().iter().flat_map(|mirror| mirror.records.keys().cloned()).collect()
    }

    /// By the server's word, tombstones included.
    async fn stored_keys(&self) -> Result<BTreeSet<String>, Error> {
        let subjects = self.nats.subjects(&stream_name(&self.nats), ">").await?;
        Ok(subjects.iter().filter_map(|subject| Some(subject.splitn(3, '.').nth(2)?.to_owned())).collect())
    }

    async fn until<T>(&self, look: impl Fn(&Mirror) -> Option<T>) -> Result<T, Error> {
        let (mut mirror, mut trouble) = (self.mirror.subscribe(), self.trouble.subscribe());
        let mut connection = self.nats.changes();
        let looking = async {
            while self.nats.is_connected() {
                match (mirror.borrow_and_update().as_ref().map(&look), trouble.borrow_and_update().as_ref()) {
                    (Some(Some(found)), _) => return Ok(found),
                    (None, Some(error)) => return Err(error.clone()),
                    _ => {}
                }
                tokio::select! {
                    _ = mirror.changed() => {}
                    _ = trouble.changed() => {}
                    _ = connection.changed() => {}
                }
            }
            Err(Error::Disconnected)
        };
        let silent = || Error::Interrupted("the catalog can't be read: is JetStream on, and open to this user?".into());
        timeout(PATIENCE, looking).await.unwrap_or_else(|_| Err(silent()))
    }
}
