//! Idempotency keys. NATS holds each in memory for its stream's duplicate window, whatever the stream's limits.

use std::time::Duration;

use tidegate_core::{
    bucket::{Bucket, Kind},
    nats::Nats,
};
use tokio::time::sleep;

use crate::shares::{Held, Resource, Shares};

/// What NATS holds for a key beside its text. Measured on 2.15: 93 to 99 bytes, and more while its table grows.
const OVERHEAD: usize = 128;
const RECOUNT: Duration = Duration::from_secs(1);

pub fn cost(key: &str) -> usize {
    OVERHEAD + key.len()
}

/// The memory of keys that are being sent. It stays spent for the window, also if the sender goes away.
pub struct Charge(Option<(Held, Duration)>);

impl Charge {
    pub const NONE: Self = Self(None);

    pub fn new(held: Held, window: Duration) -> Self {
        Self(Some((held, window)))
    }

    /// For a key that NATS had already, or is known not to have taken.
    pub fn refund(&mut self, key: &str) {
        if let Some((held, _)) = &mut self.0 {
            held.resize(held.amount().saturating_sub(cost(key)));
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some((held, window)) = self.0.take().filter(|(held, _)| held.amount() > 0) {
            held.keep_for(window);
        }
    }
}

/// Gives this gateway its part of `memory`, for as long as keys are in use. Each live gateway has one report.
pub async fn divide(nats: &Nats, shares: &Shares, memory: usize) {
    let (reports, mut gateways) = (Bucket::new(nats, Kind::Reports), 1);
    loop {
        sleep(RECOUNT).await;
        if shares.used(Resource::NatsKeys) > 0 {
            gateways = nats.stream_state(reports.stream()).await.map_or(gateways, |state| state.messages.max(1));
        }
        // This also lets the uploads go on for which keys have run out since.
        shares.set_capacity(Resource::NatsKeys, memory / gateways as usize);
    }
}
