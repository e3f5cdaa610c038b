//! What a user of NATS has under way, so that a gateway can bound it and share it out.

use std::{any::Any, sync::Arc};

use futures_util::future::BoxFuture;

use super::Nats;

#[derive(Clone, Copy, Debug)]
pub enum Load {
    /// Bytes that a pull may bring, of messages that are known to be waiting.
    Pull(usize),
    /// Bytes that are sent to be stored, until NATS has answered for them.
    Publish(usize),
    /// Requests to JetStream's API that a feed makes for itself, one after the other.
    Upkeep,
}

/// Counts a load until it is dropped.
pub type Permit = Box<dyn Any + Send + Sync>;

pub trait Budget: Send + Sync {
    /// Waits until there is room. It must be safe to cancel.
    fn reserve(self: Arc<Self>, load: Load) -> BoxFuture<'static, Permit>;
}

impl Nats {
    /// The same way to NATS, whose pulls and publishes wait for room in `budget`.
    pub fn within(self, budget: Arc<dyn Budget>) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// Without a budget there is always room.
    pub async fn reserve(&self, load: Load) -> Permit {
        match &self.budget {
            Some(budget) => budget.clone().reserve(load).await,
            None => Box::new(()),
        }
    }
}
