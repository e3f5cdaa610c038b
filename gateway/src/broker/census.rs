//! Counts the live gateways, and gives this one its part of what no gateway can see the others spend.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tidegate_core::{
    bucket::{Bucket, Kind},
    nats::Nats,
};
use tokio::time::sleep;

use crate::shares::{Resource, Shares};

/// Gateways are counted each second while NATS's memory is in use, and otherwise in every so many seconds.
const IDLE_RECOUNT: u64 = 10;

pub struct Census {
    nats: Nats,
    shares: Arc<Shares>,
    /// What keys may take, through all gateways together.
    key_memory: usize,
    /// What all gateways together may have NATS load before they have seen it, if NATS's memory is known.
    loads: Option<usize>,
    gateways: AtomicUsize,
}

impl Census {
    pub fn new(nats: &Nats, shares: &Arc<Shares>, key_memory: usize, loads: Option<usize>) -> Self {
        let census =
            Self { nats: nats.clone(), shares: shares.clone(), key_memory, loads, gateways: AtomicUsize::new(1) };
        census.divide();
        census
    }

    /// How many write to NATS, this one included.
    pub fn gateways(&self) -> usize {
        self.gateways.load(Relaxed)
    }

    /// Whether gateways may have started since the last count, seconds ago.
    pub fn may_be_outdated(&self) -> bool {
        self.shares.used(Resource::NatsMemory) == 0
    }

    /// Each live gateway has one report.
    pub async fn count(&self) {
        if let Ok(state) = self.nats.stream_state(Bucket::new(&self.nats, Kind::Reports).stream()).await {
            self.gateways.store(state.messages.max(1) as usize, Relaxed);
        }
        self.divide();
    }

    /// Never ends.
    pub async fn run(&self) {
        for second in 0.. {
            sleep(Duration::from_secs(1)).await;
            if self.shares.used(Resource::NatsKeys) + self.shares.used(Resource::NatsMemory) > 0
                || self.loads.is_some() && second % IDLE_RECOUNT == 0
            {
                self.count().await;
            } else {
                self.divide();
            }
        }
    }

    /// This also lets those go on who wait for what has been given back since.
    fn divide(&self) {
        let gateways = self.gateways();
        self.shares.set_capacity(Resource::NatsKeys, self.key_memory / gateways);
        self.shares.set_capacity(Resource::NatsLoads, self.loads.map_or(usize::MAX, |loads| loads / gateways));
    }
}
