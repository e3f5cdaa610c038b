//! Keeps a replay's consumer from one page to the next, where a new one would cost the server much.
//!
//! To make a consumer on a stream with holes, the server goes through all its subjects. With a million of those, that
//! takes a hundred times as long as sending the page.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::page::PAGE_MESSAGES;
use crate::{
    log::Consumer,
    shares::{Account, Held, Resource},
};

/// How long a consumer waits for the next page to be asked for.
const WAIT: Duration = Duration::from_secs(2);
/// Its pages count as read when it was made, and must not be too old for the cache.
const LIFE: Duration = Duration::from_secs(5);
/// It serves a page that starts up to this far ahead of it.
const REACH: u64 = 4 * PAGE_MESSAGES as u64;

/// A consumer, and when it was made.
pub struct DatedConsumer {
    pub reader: Box<dyn Consumer>,
    /// It may have pulled its next messages at any time since.
    pub made: Instant,
}

struct Waiting {
    consumer: DatedConsumer,
    epoch: u32,
    /// The last sequence that was taken from it.
    after: u64,
    until: Instant,
    _place: Held,
}

#[derive(Default)]
pub struct Parked(Arc<Mutex<Vec<Waiting>>>);

impl Parked {
    /// Drops the consumer if it isn't worth keeping, or too many are kept.
    pub fn park(&self, account: &Arc<Account>, consumer: DatedConsumer, epoch: u32, after: u64) {
        if consumer.reader.pending() < 2 * PAGE_MESSAGES as u64 || consumer.made.elapsed() > LIFE {
            return;
        }
        let Ok(place) = account.take(Resource::ParkedConsumers, 1) else { return };
        self.0.lock().push(Waiting { consumer, epoch, after, until: Instant::now() + WAIT, _place: place });
        let all = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            sleep(WAIT).await;
            if let Some(all) = all.upgrade() {
                all.lock().retain(|waiting| waiting.until > Instant::now());
            }
        });
    }

    /// One that has every message past `after` still to give, and was made no earlier than `since`.
    pub fn take(&self, epoch: u32, after: u64, since: Option<Instant>) -> Option<DatedConsumer> {
        let mut all = self.0.lock();
        let fits = |waiting: &Waiting| {
            waiting.epoch == epoch
                && after.checked_sub(waiting.after).is_some_and(|ahead| ahead <= REACH)
                && since.is_none_or(|since| waiting.consumer.made >= since)
        };
        let place = all.iter().position(fits)?;
        Some(all.swap_remove(place).consumer)
    }
}
