//! Counts what is under way to and from NATS in a namespace's shares.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tidegate_core::nats::{Budget, Load, Permit};

use crate::shares::{Account, Held, Resource};

/// A publish waits for no more than this, and is then counted in full. Otherwise small ones could pass it for ever.
const LARGEST_WAIT: usize = 128 << 10;
/// Beside others, a namespace may have this much on its way before its publishes go in [steps](Account::step).
const LIGHT: usize = 16 << 10;
const HEAVIEST_STEP: usize = 32 << 10;
const LONGEST_STEP: Duration = Duration::from_millis(20);

impl Budget for Account {
    fn reserve(self: Arc<Self>, load: Load) -> BoxFuture<'static, Permit> {
        Box::pin(async move {
            match load {
                Load::Pull(bytes) => Box::new(self.wait_for(Resource::NatsPulls, bytes).await) as Permit,
                Load::Upkeep => Box::new(self.wait_for(Resource::NatsUpkeep, 1).await),
                Load::Publish(bytes) if !self.has_company_in_nats() => Box::new(wait_to_publish(&self, bytes).await),
                Load::Publish(bytes) if self.namespace.used(Resource::NatsPublishes) + bytes <= LIGHT => {
                    Box::new((wait_to_publish(&self, bytes).await, self.small_request()))
                }
                Load::Publish(bytes) => {
                    let step = Box::pin(self.step(bytes.min(HEAVIEST_STEP), LONGEST_STEP)).await;
                    Box::new((wait_to_publish(&self, bytes).await, step))
                }
            }
        })
    }
}

async fn wait_to_publish(account: &Arc<Account>, bytes: usize) -> Held {
    let mut held = account.wait_for(Resource::NatsPublishes, bytes.min(LARGEST_WAIT)).await;
    held.resize(bytes);
    held
}
