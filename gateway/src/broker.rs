//! Each namespace's way to NATS, and its share of what NATS holds in memory. docs/nats.md has the figures.

mod budget;
mod footprint;
mod index;
mod keys;
mod outlet;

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

pub use self::{footprint::Footprint, keys::Charge, outlet::Outlet};
use crate::shares::{Account, Resource, Shares};

/// Keys and indexes may each take this fraction of a NATS server's memory.
const PART: usize = 4;
/// The pauses between two rounds of looks at streams.
const LEAST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const LOOKS_A_ROUND: usize = 256;
const LOOKS_AT_ONCE: usize = 16;

pub struct Broker {
    first: Nats,
    connections: Connections,
    shares: Arc<Shares>,
    /// What keys may take, through all gateways together.
    key_memory: usize,
    /// One account for all of a namespace's feeds. Each waits for one thing at a time, so one queue is fair to them.
    feed_accounts: Mutex<HashMap<Box<str>, Weak<Account>>>,
    /// A stream should be looked at.
    look: Arc<Notify>,
}

impl Broker {
    /// `memory` is that of one NATS server, and `connections` counts the first.
    pub fn new(first: &Nats, shares: &Arc<Shares>, memory: usize, connections: usize) -> Self {
        shares.set_capacity(Resource::NatsKeys, memory / PART);
        shares.set_capacity(Resource::NatsIndex, memory / PART);
        Self {
            first: first.clone(),
            connections: Connections::new(first, connections),
            shares: shares.clone(),
            key_memory: memory / PART,
            feed_accounts: Mutex::default(),
            look: Arc::default(),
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
        Outlet { nats: self.nats(footprint.account.clone()), footprint: footprint.clone(), look: self.look.clone() }
    }

    /// `footprints` gives those of the channels that take publishes over HTTP. Never ends.
    pub async fn run(&self, footprints: impl Fn() -> Vec<Arc<Footprint>>) {
        tokio::join!(
            self.connections.keep(|| self.shares.has_neighbours()),
            keys::divide(&self.first, &self.shares, self.key_memory),
            self.survey(footprints)
        );
    }

    async fn survey(&self, footprints: impl Fn() -> Vec<Arc<Footprint>>) {
        loop {
            let is_asked = timeout(LONGEST_PAUSE, self.look.notified()).await.is_ok();
            let used = self.shares.used(Resource::NatsIndex);
            if is_asked || used > 0 {
                // Other gateways, and backends, fill streams too. That matters once the budget may be reached.
                let is_thorough = used >= self.shares.capacity(Resource::NatsIndex) / 8;
                let mut due = footprints();
                due.retain(|footprint| footprint.is_due(is_thorough));
                due.sort_by_cached_key(|footprint| Reverse(footprint.unseen()));
                if due.len() > LOOKS_A_ROUND {
                    due.truncate(LOOKS_A_ROUND);
                    self.look.notify_one();
                }
                stream::iter(&due).for_each_concurrent(LOOKS_AT_ONCE, |footprint| footprint.look(&self.first)).await;
                sleep(LEAST_PAUSE).await;
            }
        }
    }
}
