//! Follows a bucket through restarts and recreations, by reading it whole after any doubt.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use tokio::{sync::mpsc, task::JoinHandle};
use tracing::{debug, warn};

use super::{Bucket, OPERATION, epoch};
use crate::nats::{Consumer, DeliverPolicy, Error, Item, Reader, Stored};

const RETRY: Duration = Duration::from_millis(200);
/// A bucket that is missing for a moment, as at the first start, is not worth a warning.
const QUIET_FAILURES: u32 = 15;

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub revision: u64,
    pub value: Bytes,
    /// How old it was when a snapshot found it, by the server's clock. Zero for news.
    pub age: Duration,
}

#[derive(Debug)]
pub enum Change {
    /// The whole bucket as of `revision`. It comes first, and again after every interruption.
    Snapshot {
        epoch: String,
        revision: u64,
        records: BTreeMap<String, Record>,
    },
    Put {
        key: String,
        record: Record,
    },
    Delete {
        key: String,
        revision: u64,
    },
    /// The bucket can't be followed for now: it may be gone. Said once an interruption.
    Lost,
}

pub struct Follower {
    changes: mpsc::Receiver<Change>,
    task: JoinHandle<()>,
}

impl Follower {
    pub(super) fn new(bucket: Bucket) -> Self {
        let (sender, changes) = mpsc::channel(256);
        Self { changes, task: tokio::spawn(run(bucket, sender)) }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Change {
        match self.changes.recv().await {
            Some(change) => change,
            None => std::future::pending().await,
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn run(bucket: Bucket, changes: mpsc::Sender<Change>) {
    let mut failures = 0_u32;
    loop {
        let error = match snapshot(&bucket).await {
            Ok((reader, snapshot)) => {
                failures = 0;
                let _ = changes.send(snapshot).await;
                forward(&bucket, reader, &changes).await
            }
            Err(error) => error,
        };
        failures = failures.saturating_add(1);
        match failures {
            1 => drop(changes.send(Change::Lost).await),
            QUIET_FAILURES if bucket.nats.is_connected() => {
                warn!(stream = bucket.stream, %error, "can't read a bucket; the operator creates and repairs it");
            }
            _ => debug!(stream = bucket.stream, %error, "can't read a bucket"),
        }
        tokio::time::sleep(RETRY).await;
    }
}

async fn snapshot(bucket: &Bucket) -> Result<(Reader, Change), Error> {
    // The consumer comes first: if the bucket is recreated after it, it fails rather than mislead.
    let mut reader = Reader::open(&bucket.nats, &bucket.stream, DeliverPolicy::After(0)).await?;
    let state = bucket.nats.stream_state(&bucket.stream).await?;
    let epoch = epoch(&state).ok_or_else(|| Error::Interrupted("the bucket isn't Tidegate's yet".to_owned()))?;
    let (mut records, mut revision) = (BTreeMap::new(), 0);
    while reader.pending() > 0
        || revision < state.last_sequence && bucket.nats.message_after(&bucket.stream, revision).await?.is_some()
    {
        if let Item::Message(message) = reader.next().await? {
            revision = message.sequence;
            let age = Duration::from_micros(state.now.saturating_sub(message.time));
            match change(bucket, message) {
                Change::Put { key, record } => records.insert(key, Record { age, ..record }),
                Change::Delete { key, .. } => records.remove(&key),
                _ => None,
            };
        }
    }
    Ok((reader, Change::Snapshot { epoch: epoch.clone(), revision: revision.max(state.last_sequence), records }))
}

async fn forward(bucket: &Bucket, mut reader: Reader, changes: &mpsc::Sender<Change>) -> Error {
    loop {
        match reader.next().await {
            Ok(Item::Message(message)) => drop(changes.send(change(bucket, message)).await),
            Ok(Item::Idle(_)) => {}
            Err(error) => return error,
        }
    }
}

fn change(bucket: &Bucket, message: Stored) -> Change {
    let key = message.subject.strip_prefix(&bucket.subject_prefix).unwrap_or_default().to_owned();
    match message.header(OPERATION) {
        Some("DEL" | "PURGE") => Change::Delete { key, revision: message.sequence },
        // Copied, because a payload shares the connection's read buffer and would keep it alive.
        _ => {
            let value = message.payload.to_vec().into();
            Change::Put { key, record: Record { revision: message.sequence, value, age: Duration::ZERO } }
        }
    }
}
