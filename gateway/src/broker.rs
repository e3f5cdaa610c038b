//! Each namespace's way to NATS, and its share of what NATS holds in memory. docs/internals/nats-traffic.md has the figures.

mod budget;
mod buffers;
mod census;
mod footprint;
mod index;
mod keys;
mod outlet;
mod total;
mod writes;

use std::{
    cmp::Reverse,
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tidegate_core::nats::{Connections, Nats};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use self::{
    census::Census,
    footprint::{STALE, Thoroughness},
    outlet::Common,
    total::NOTICE,
};
pub use self::{footprint::Footprint, keys::Charge, outlet::Outlet};
use crate::shares::{Account, Resource, Shares};

/// Keys and indexes may each take this fraction of a NATS server's memory.
const PART: usize = 4;
/// The memory that is assumed for those two if it isn't given. The total then has no bound, since ordinary use of a
/// large server would pass any guess.
const USUAL_MEMORY: usize = 1 << 30;
/// However little memory NATS has, a few channels can be written.
const LEAST_TOTAL: usize = 32 << 20;
/// The pauses between two rounds of looks at streams.
const LEAST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const LOOKS_A_ROUND: usize = 256;
const LOOKS_AT_ONCE: usize = 16;
/// While memory is tight, all gateways together look at this many small streams a second, to see them grow.
const SMALL_LOOKS_A_SECOND: u32 = 256;

pub struct Broker {
    first: Nats,
    connections: Connections,
    shares: Arc<Shares>,
    /// One account for all of a namespace's feeds. Each waits for one thing at a time, so one queue is fair to them.
    feed_accounts: Mutex<HashMap<Box<str>, Weak<Account>>>,
    common: Arc<Common>,
}

impl Broker {
    /// `memory` is that of one NATS server, and `connections` counts the first.
    pub fn new(first: &Nats, shares: &Arc<Shares>, memory: Option<usize>, connections: usize) -> Self {
        let part = memory.unwrap_or(USUAL_MEMORY) / PART;
        let total = memory.map(|memory| (memory - part).max(LEAST_TOTAL));
        shares.set_capacity(Resource::NatsIndex, part);
        shares.set_capacity(Resource::NatsMemory, total.unwrap_or(usize::MAX));
        let census = Census::new(first, shares, part, total.map(|total| total / 2));
        Self {
            first: first.clone(),
            connections: Connections::new(first, connections),
            shares: shares.clone(),
            feed_accounts: Mutex::default(),
            common: Arc::new(Common { look: Notify::new(), census, total }),
        }
    }

    pub fn connections(&self) -> usize {
        self.connections.count()
    }

    fn nats(&self, account: Arc<Account>) -> Nats {
        self.connections.of(&account.namespace.name, self.shares.has_neighbours()).within(account)
    }

    pub fn for_feed(&self, channel: &Account) -> Nats {
        let (namespace, mut accounts) = (&channel.namespace.name, self.feed_accounts.lock());
        let account = accounts.get(namespace).and_then(Weak::upgrade).unwrap_or_else(|| {
            let account = self.shares.unlisted(namespace);
            accounts.retain(|_, account| account.strong_count() > 0);
            accounts.insert(namespace.clone(), Arc::downgrade(&account));
            account
        });
        self.nats(account)
    }

    pub fn outlet(&self, footprint: &Arc<Footprint>) -> Outlet {
        Outlet { nats: self.nats(footprint.account.clone()), footprint: footprint.clone(), common: self.common.clone() }
    }

    /// `footprints` gives those of the channels that take publishes over HTTP, or did so lately. Never ends.
    pub async fn run(&self, footprints: impl Fn() -> Vec<Arc<Footprint>>) {
        tokio::join!(
            self.connections.keep(|| self.shares.has_neighbours()),
            self.common.census.run(),
            self.survey(footprints)
        );
    }

    async fn survey(&self, footprints: impl Fn() -> Vec<Arc<Footprint>>) {
        let Common { look, census, total } = &*self.common;
        loop {
            let is_asked = timeout(LONGEST_PAUSE, look.notified()).await.is_ok();
            let [index, memory] = [Resource::NatsIndex, Resource::NatsMemory].map(|it| self.shares.used(it));
            if !is_asked && index + memory == 0 {
                continue;
            }
            // Other gateways, and backends, fill streams too. That matters once a bound may be reached.
            let gateways = census.gateways();
            let large = gateways > 1 && total.is_some_and(|total| memory >= total / 8 / gateways);
            let all = footprints();
            let looks = (all.len() * gateways) as u64;
            let period = (Duration::from_secs(looks) / SMALL_LOOKS_A_SECOND).clamp(NOTICE / 2, STALE);
            let has_indexes = index >= self.shares.capacity(Resource::NatsIndex) / 8;
            let thoroughness = Thoroughness { all: large.then_some(period).or(has_indexes.then_some(STALE)), large };
            let mut due = Vec::from_iter(all.iter().filter_map(|it| Some((it.urgency(thoroughness)?, it))));
            due.sort_by_key(|(urgency, _)| Reverse(*urgency));
            if due.get(LOOKS_A_ROUND).is_some_and(|(_, next)| next.has_many_unseen()) {
                look.notify_one();
            }
            let looks = stream::iter(due).take(LOOKS_A_ROUND);
            looks.for_each_concurrent(LOOKS_AT_ONCE, |(_, footprint)| footprint.look(&self.first)).await;
            if total.is_some() {
                all.iter().for_each(|footprint| footprint.total.settle(gateways, period));
            }
            sleep(LEAST_PAUSE).await;
        }
    }
}
