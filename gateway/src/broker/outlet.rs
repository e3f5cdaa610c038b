//! A publisher's way to a channel's stream. It lets through only what NATS has the memory for.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tidegate_core::{
    nats::{Load, Nats},
    text::quoted,
};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::{
    census::Census,
    footprint::Footprint,
    keys::{self, Charge},
    total::{Admission, NOTICE},
};
use crate::{
    protocol::refusal::{Reconnect, Refusal},
    shares::Resource,
};

/// An index shrinks only as events expire.
const INDEX_RETRY: Duration = Duration::from_secs(10);
const UPLOAD_RETRY: Duration = Duration::from_secs(1);
/// Buffers are let go a second's worth at a time.
const MEMORY_RETRY: Duration = Duration::from_secs(2);
/// A publish waits no longer to learn its stream's size, or the number of gateways.
const LOOK_PATIENCE: Duration = Duration::from_millis(500);
/// What NATS stores for an event beside its data, topic and key: its record, headers and the subject's prefix.
const EVENT_OVERHEAD: usize = 128;

/// What outlets share with the broker.
pub(super) struct Common {
    /// A stream should be looked at.
    pub look: Notify,
    pub census: Census,
    /// What buffers, keys and indexes may take together, if NATS's memory is known.
    pub total: Option<usize>,
}

pub struct Outlet {
    pub nats: Nats,
    pub(super) footprint: Arc<Footprint>,
    pub(super) common: Arc<Common>,
}

impl Outlet {
    /// Admits all of these events, each a topic and maybe a key, or none. `data` is the size of all their data.
    /// Keep the charge until NATS has answered.
    pub async fn admit<'a>(
        &self,
        subject_prefix: &str,
        events: impl Iterator<Item = (&'a str, Option<&'a str>)> + Clone,
        data: usize,
    ) -> Result<Charge, Refusal> {
        if self.footprint.is_full() {
            Box::pin(self.refuse_growth(subject_prefix, events.clone().map(|(topic, _)| topic).collect())).await?;
        }
        let (count, longest, cost) = events.fold((0, 0, 0), |(count, longest, cost), (topic, key)| {
            (count + 1, topic.len().max(longest), cost + key.map_or(0, |key| keys::cost(key.len())))
        });
        if self.common.total.is_some() {
            self.find_memory(data + count * (EVENT_OVERHEAD + longest) + cost).await?;
        }
        let charge = if cost == 0 { Charge::NONE } else { self.charge(cost)? };
        self.note(count, longest, cost > 0);
        Ok(charge)
    }

    /// For an upload's next events, whose topic has been admitted. It waits where a publish is refused. `key_bytes` is
    /// the size of each one's key, if they have keys, and `data` that of all their data and further headers.
    pub async fn wait_to_admit(&self, topic: &str, events: usize, key_bytes: Option<usize>, data: usize) {
        let Footprint { account, .. } = &*self.footprint;
        while self.footprint.is_full() && self.footprint.grows_with_events() {
            sleep(UPLOAD_RETRY).await;
        }
        let bytes = data + events * (EVENT_OVERHEAD + topic.len() + key_bytes.unwrap_or(0));
        while self.common.total.is_some() && self.find_memory(bytes).await.is_err() {
            sleep(UPLOAD_RETRY).await;
        }
        self.note(events, topic.len(), key_bytes.is_some());
        if let Some(key_bytes) = key_bytes {
            let keys = account.wait_for(Resource::NatsKeys, events * keys::cost(key_bytes)).await;
            keys.keep_for(self.footprint.window());
        }
    }

    fn note(&self, events: usize, longest_topic: usize, has_keys: bool) {
        if self.footprint.note(events, longest_topic, has_keys) {
            self.common.look.notify_one();
        }
    }

    async fn find_memory(&self, bytes: usize) -> Result<(), Refusal> {
        let Footprint { total, .. } = &*self.footprint;
        let add = |has_turn| total.add(bytes, self.common.census.gateways(), has_turn);
        let added = match total.is_warm().then(|| add(false)) {
            Some(Ok(Admission::Counted)) => Ok(()),
            Some(Err(refusal)) => Err(refusal),
            Some(Ok(Admission::NeedsTurn(_))) | None => Box::pin(self.load(add)).await,
        };
        added.map_err(|refusal| Refusal {
            wait: MEMORY_RETRY,
            ..Reconnect::RateLimited.because(format_args!(
                "not stored: {}. NATS holds the last block of each channel that is written, and all that it stored in \
                the last 12 s: publish less, or to fewer channels, or give NATS more memory and raise --nats-memory",
                refusal.detail
            ))
        })
    }

    /// For a write that may make NATS take more memory: the first after a rest, at which it loads the stream's last
    /// block, or one that needs a larger block or a further one. Memory is taken at a bounded pace, so that gateways see
    /// each other's writes before they have together passed the limit.
    async fn load(&self, add: impl Fn(bool) -> Result<Admission, Refusal>) -> Result<(), Refusal> {
        let Footprint { account, total, loading, .. } = &*self.footprint;
        let _turn = loading.lock().await;
        if !total.is_warm() && self.footprint.is_stale() {
            self.ask(self.footprint.look(&self.nats)).await;
        }
        let Admission::NeedsTurn(bytes) = add(false)? else { return Ok(()) };
        if self.common.census.may_be_outdated() {
            self.ask(self.common.census.count()).await;
        }
        let load = account.wait_for(Resource::NatsLoads, bytes).await;
        add(true).map(|_| load.keep_for(NOTICE))
    }

    async fn ask(&self, question: impl Future<Output = ()>) {
        let answer = async {
            let _turn = self.nats.reserve(Load::Upkeep).await;
            question.await;
        };
        drop(timeout(LOOK_PATIENCE, answer).await);
    }

    fn charge(&self, cost: usize) -> Result<Charge, Refusal> {
        let (account, window) = (&self.footprint.account, self.footprint.window());
        let held = account.take(Resource::NatsKeys, cost).map_err(|refusal| Refusal {
            wait: account.shares.next_return(Resource::NatsKeys),
            ..Reconnect::RateLimited.because(format_args!(
                "not stored: {}. NATS holds each key for {window:?}: send fewer or shorter keys, or raise --nats-memory",
                refusal.detail
            ))
        })?;
        Ok(Charge::new(held, window))
    }

    async fn refuse_growth(&self, subject_prefix: &str, topics: BTreeSet<&str>) -> Result<(), Refusal> {
        let cause = if self.footprint.grows_with_events() {
            "The channel has too many events in memory".to_owned()
        } else {
            let Some(topic) = self.first_new(subject_prefix, topics).await? else { return Ok(()) };
            format!("The channel has too many topics, and {} is a new one", quoted(topic))
        };
        self.footprint.account.check(Resource::NatsIndex, 0).map_err(|refusal| Refusal {
            wait: INDEX_RETRY,
            ..Reconnect::RateLimited.because(format_args!(
                "not stored: {}. {cause}: lower its retention, or raise --nats-memory",
                refusal.detail
            ))
        })
    }

    async fn first_new<'a>(&self, subject_prefix: &str, topics: BTreeSet<&'a str>) -> Result<Option<&'a str>, Refusal> {
        for topic in topics {
            let _turn = self.nats.reserve(Load::Upkeep).await;
            let found = self.nats.subjects(&self.footprint.stream, &format!("{subject_prefix}.{topic}")).await;
            if found.map_err(|error| Reconnect::Unavailable.because(format_args!("not stored: {error}")))?.is_empty() {
                return Ok(Some(topic));
            }
        }
        Ok(None)
    }
}
