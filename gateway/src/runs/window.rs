//! How many events a channel's uploads may have on their way to NATS at once.

use std::{pin::pin, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, timeout},
};

use crate::{feed::Feed, log::Error};

/// So few stay in the CPU's cache. With 500 runs at once, that saves about a seventh of each event's cost.
const EVENTS: usize = 256;
/// A write that takes longer is waiting for the network, and gives its place up. So a distant NATS isn't kept idle.
const LONGEST: Duration = Duration::from_millis(10);
/// For this long the stream is taken to have as many replicas as it had.
const STATE_LIFE: Duration = Duration::from_secs(1);

pub struct Window {
    places: Semaphore,
    /// When the stream was last asked for, and had one replica.
    was_single: Mutex<Option<Instant>>,
}

pub struct Place<'a>(Option<SemaphorePermit<'a>>);

impl Default for Window {
    fn default() -> Self {
        Self { places: Semaphore::new(EVENTS), was_single: Mutex::default() }
    }
}

impl Window {
    /// Each replica checks a chain's links by itself. One that has just caught up knows no last key, and would drop
    /// events that the others store. So a replicated stream gets one event of a run at a time.
    pub async fn takes_chains(&self, feed: &Feed) -> Result<bool, Error> {
        let is_fresh = self.was_single.lock().is_some_and(|asked| asked.elapsed() < STATE_LIFE);
        if !is_fresh && !feed.log.last_state().replicated {
            let asked = Box::pin(feed.view()).await?.asked;
            *self.was_single.lock() = Some(asked);
        }
        Ok(!feed.log.last_state().replicated)
    }

    /// Call before the messages are made.
    pub async fn enter(&self, events: usize) -> Place<'_> {
        Place(self.places.acquire_many(events.min(EVENTS) as u32).await.ok())
    }
}

impl Place<'_> {
    pub async fn write<T>(self, answer: impl Future<Output = T>) -> T {
        let mut answer = pin!(answer);
        let prompt = timeout(LONGEST, &mut answer).await;
        drop(self.0);
        match prompt {
            Ok(answer) => answer,
            Err(_) => answer.await,
        }
    }
}
