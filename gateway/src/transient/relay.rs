//! Sends this gateway's transient events to all others through NATS, and takes theirs.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use parking_lot::{Mutex, RwLock};
use tidegate_core::nats::{Broadcast, BroadcastEnd, Nats};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};
use tracing::warn;

use super::Record;
use crate::{
    protocol::refusal::{Kind, Reconnect, Refusal},
    shares::{Account, Resource},
};

/// After a message, events are gathered for this long. A message each would cost more than delivering them.
const GATHERING: Duration = Duration::from_millis(5);
/// A message stops growing at this size, or at NATS's `max_payload`.
const MESSAGE_BYTES: usize = 128 << 10;
/// Past this, while NATS takes none, the oldest messages are dropped.
const MOST_MESSAGES: usize = 128;
/// What has waited this long for a connection is dropped.
const STALE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);
/// The same once NATS has refused the connection, or a permission.
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(5);
/// What an event counts for in a namespace's rate, beside its bytes.
const EVENT_OVERHEAD: usize = 64;

pub struct Relay {
    nats: Nats,
    /// Messages, each with the time of its first event.
    outbox: Mutex<VecDeque<(Instant, Vec<u8>)>>,
    filled: Notify,
    /// NATS's, or zero until it has told. Each event goes alone till then.
    max_payload: AtomicUsize,
    /// Why events can't reach other gateways, although NATS is there.
    fault: RwLock<Option<String>>,
}

impl Relay {
    pub fn new(nats: &Nats) -> Self {
        let (outbox, filled, max_payload, fault) = Default::default();
        Self { nats: nats.clone(), outbox, filled, max_payload, fault }
    }

    /// Call before [`send`](Self::send). It spends some of the namespace's share.
    pub fn admit(&self, records: &[Record<'_>], account: &Arc<Account>) -> Result<(), Refusal> {
        if let Some(fault) = &*self.fault.read() {
            let detail = format_args!("not published: transient events can't reach the other gateways, since {fault}");
            return Err(Reconnect::Unavailable.because(detail));
        }
        let most = self.max_payload.load(Relaxed);
        if most > 0 && records.iter().any(|record| record.size() > most) {
            return Err(Kind::TooLarge.because("a transient event is larger than the max_payload of NATS"));
        }
        let bytes = records.iter().map(|record| EVENT_OVERHEAD + record.size()).sum();
        account.spend(Resource::Relayed, bytes, Duration::from_secs(1))
    }

    pub fn send(&self, records: &[Record<'_>]) {
        let (mut messages, most) = (self.outbox.lock(), MESSAGE_BYTES.min(self.max_payload.load(Relaxed)));
        if messages.is_empty() {
            self.filled.notify_one();
        }
        for record in records {
            if messages.back().is_none_or(|(_, last)| last.len() + record.size() > most) {
                let surplus = messages.len().saturating_sub(MOST_MESSAGES);
                messages.drain(..surplus);
                messages.push_back((Instant::now(), Vec::new()));
            }
            messages.back_mut().into_iter().for_each(|(_, last)| record.write(last));
        }
    }

    /// Keeps a connection while `is_wanted`, which it asks at each change, and gives `receive` each message. Never ends.
    pub async fn run(
        &self,
        is_wanted: impl Fn() -> bool,
        mut changes: watch::Receiver<()>,
        receive: impl AsyncFn(&[u8]),
    ) {
        loop {
            drop(changes.wait_for(|()| is_wanted()).await);
            let unwanted = async {
                while is_wanted() {
                    sleep(RETRY_AFTER_REFUSAL).await;
                }
            };
            tokio::select! {
                () = unwanted => self.outbox.lock().clear(),
                () = self.keep_connected(&receive) => {}
            }
        }
    }

    async fn keep_connected(&self, receive: &impl AsyncFn(&[u8])) {
        let mut has_failed = false;
        loop {
            // The first connection leaves a server that is cut off from its cluster, and this one goes with it.
            let mut moved = self.nats.changes();
            let exchange = async {
                match self.nats.broadcast().await {
                    Ok((broadcast, messages)) => self.exchange(&broadcast, messages, receive).await,
                    Err(end) => end,
                }
            };
            let end = tokio::select! {
                end = exchange => end,
                _ = moved.changed() => BroadcastEnd::Lost,
            };
            let is_unconnected = matches!(end, BroadcastEnd::NoConnection(_)) && self.nats.is_connected();
            // One failure to connect may come of an outage that the first connection has yet to notice.
            let is_refused = std::mem::replace(&mut has_failed, is_unconnected) && is_unconnected
                || matches!(end, BroadcastEnd::Denied(_));
            self.set_fault(is_refused.then(|| end.to_string()));
            tokio::select! {
                () = sleep(if is_refused { RETRY_AFTER_REFUSAL } else { RETRY }) => {}
                _ = moved.changed() => {}
            }
        }
    }

    async fn exchange(
        &self,
        broadcast: &Broadcast,
        mut messages: impl Stream<Item = Bytes> + Unpin,
        receive: &impl AsyncFn(&[u8]),
    ) -> BroadcastEnd {
        self.max_payload.store(broadcast.max_payload(), Relaxed);
        let receiving = async {
            while let Some(message) = messages.next().await {
                receive(&message).await;
            }
        };
        let recovering = async {
            // By then NATS would have told of a missing permission.
            sleep(RETRY).await;
            self.set_fault(None);
        };
        tokio::select! {
            biased;
            end = broadcast.end() => end,
            () = receiving => BroadcastEnd::Lost,
            _ = async { tokio::join!(self.empty_outbox(broadcast), recovering) } => BroadcastEnd::Lost,
        }
    }

    /// Never ends.
    async fn empty_outbox(&self, broadcast: &Broadcast) {
        loop {
            let Some((since, message)) = self.outbox.lock().pop_front() else {
                self.filled.notified().await;
                continue;
            };
            if since.elapsed() < STALE {
                broadcast.send(message.into()).await;
            }
            // The last one is still being filled.
            if self.outbox.lock().len() < 2 {
                sleep(GATHERING).await;
            }
        }
    }

    fn set_fault(&self, fault: Option<String>) {
        let before = std::mem::replace(&mut *self.fault.write(), fault.clone());
        if let Some(cause) = fault.filter(|fault| before.as_ref() != Some(fault)) {
            warn!(cause, "transient events can't reach the other gateways");
        }
    }
}
