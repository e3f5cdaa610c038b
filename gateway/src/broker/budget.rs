//! Counts what is under way to and from NATS in a namespace's shares.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tidegate_core::nats::{Budget, Load, Permit};

use crate::shares::{Account, Resource};

/// A publish waits for no more than this, and is then counted in full. Otherwise small ones could pass it for ever.
const LARGEST_WAIT: usize = 128 << 10;

impl Budget for Account {
    fn reserve(self: Arc<Self>, load: Load) -> BoxFuture<'static, Permit> {
        Box::pin(async move {
            let held = match load {
                Load::Pull(bytes) => self.wait_for(Resource::NatsPulls, bytes).await,
                Load::Upkeep => self.wait_for(Resource::NatsUpkeep, 1).await,
                Load::Publish(bytes) => {
                    let mut held = self.wait_for(Resource::NatsPublishes, bytes.min(LARGEST_WAIT)).await;
                    held.resize(bytes);
                    held
                }
            };
            Box::new(held) as Permit
        })
    }
}
