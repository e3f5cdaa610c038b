//! A namespace's `SseQuota`, as far as a gateway enforces it: subscribers, and the rates of publishing.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tidegate_core::channel::Quota;
use tokio::time::{Instant, sleep};

use crate::{
    metrics::Tally,
    protocol::refusal::{Reconnect, Refusal},
    shares::{Namespace, Resource},
};

const SUBSCRIBERS: &str = "subscribers";
const EVENTS: &str = "eventsPerSecond";
const BYTES: &str = "bytesPerSecond";
/// One full batch, which may always come at once.
pub const BATCH_EVENTS: usize = 1000;
pub const BATCH_BYTES: usize = 8 << 20;
/// A high rate may also spend this much of its future at once, or publishers in parallel would never reach it.
const LEAST_BURST: Duration = Duration::from_millis(100);
/// Uploads leave this much of a rate in the bucket, or they would take it all before any publish could.
const SPARED_BY_UPLOADS: Duration = Duration::from_secs(1);
/// A waiting upload looks this often whether the quota has changed.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

pub struct NamespaceQuota {
    pub namespace: Arc<Namespace>,
    pub refusals: Tally,
    state: Mutex<State>,
    /// Keeps waiting uploads in order.
    uploads: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    subscribers: Option<u64>,
    events: Option<Bucket>,
    bytes: Option<Bucket>,
}

/// A token bucket. A publish takes from both or from neither, which a library's limiters can't promise.
#[derive(Clone, Copy)]
struct Bucket {
    per_second: u64,
    size: f64,
    level: f64,
    filled: Instant,
}

/// Which rate a publish would pass, and how long until it wouldn't. A rate of zero has no such time.
struct Shortfall {
    field: &'static str,
    per_second: u64,
    wait: Option<Duration>,
}

impl Bucket {
    /// It keeps the level of the one before, so that an edit gives no new burst.
    fn new(per_second: u64, batch: usize, before: Option<Self>) -> Self {
        let size = (batch as f64).max(per_second as f64 * LEAST_BURST.as_secs_f64());
        let (level, filled) = before.map_or((size, Instant::now()), |before| (before.level, before.filled));
        Self { per_second, size, level, filled }
    }

    /// An amount that is larger than the bucket needs it full, and leaves it in debt.
    fn shortfall(&mut self, field: &'static str, amount: usize, spared: Duration, now: Instant) -> Option<Shortfall> {
        let (per_second, passed) = (self.per_second, now - std::mem::replace(&mut self.filled, now));
        self.level = (self.level + passed.as_secs_f64() * per_second as f64).min(self.size);
        let spared = (spared.as_secs_f64() * per_second as f64).min(self.size / 2.0);
        let lacking = (amount as f64 + spared).min(self.size) - self.level;
        let wait = (per_second > 0).then(|| Duration::from_secs_f64(lacking.max(0.0) / per_second as f64));
        (lacking > 0.0 || per_second == 0).then_some(Shortfall { field, per_second, wait })
    }
}

impl NamespaceQuota {
    pub fn new(namespace: &Arc<Namespace>) -> Self {
        let (refusals, (state, uploads)) = (Tally::new(&[SUBSCRIBERS, EVENTS, BYTES]), Default::default());
        Self { namespace: namespace.clone(), refusals, state, uploads }
    }

    pub fn set(&self, quota: Quota) {
        let state = &mut *self.state.lock();
        *state = State {
            subscribers: quota.subscribers,
            events: quota.events_per_second.map(|rate| Bucket::new(rate, BATCH_EVENTS, state.events)),
            bytes: quota.bytes_per_second.map(|rate| Bucket::new(rate, BATCH_BYTES, state.bytes)),
        };
    }

    /// Whether the namespace may have `more` streams and polls than it has.
    pub fn check_subscribers(&self, more: usize) -> Result<(), Refusal> {
        let wanted = (self.namespace.used(Resource::Seats) + more) as u64;
        let Some(limit) = self.state.lock().subscribers.filter(|limit| wanted > *limit) else { return Ok(()) };
        Err(self.refusal(Reconnect::Overloaded, SUBSCRIBERS, limit))
    }

    /// For a publish, which is stored whole or refused whole.
    pub fn spend(&self, events: usize, bytes: usize) -> Result<(), Refusal> {
        self.try_to_spend(events, bytes, Duration::ZERO).map_err(|shortfall| self.rate_refusal(&shortfall))
    }

    /// For one event of an upload, which is slowed instead. Only a rate of zero refuses it.
    pub async fn wait_to_spend(&self, bytes: usize) -> Result<(), Refusal> {
        let _turn = self.uploads.lock().await;
        while let Err(shortfall) = self.try_to_spend(1, bytes, SPARED_BY_UPLOADS) {
            sleep(shortfall.wait.ok_or_else(|| self.rate_refusal(&shortfall))?.min(LONGEST_SLEEP)).await;
        }
        Ok(())
    }

    /// For a further event of an upload, which goes with the last if it needn't wait and no other upload does.
    pub fn spend_if_spare(&self, bytes: usize) -> bool {
        self.uploads.try_lock().is_ok_and(|_turn| self.try_to_spend(1, bytes, SPARED_BY_UPLOADS).is_ok())
    }

    fn try_to_spend(&self, events: usize, bytes: usize, spared: Duration) -> Result<(), Shortfall> {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        let mut rates = [(EVENTS, &mut state.events, events), (BYTES, &mut state.bytes, bytes)];
        let shortfalls =
            rates.iter_mut().filter_map(|(field, rate, amount)| rate.as_mut()?.shortfall(field, *amount, spared, now));
        shortfalls.max_by_key(|shortfall| shortfall.wait.unwrap_or(Duration::MAX)).map_or(Ok(()), Err)?;
        for (_, rate, amount) in rates {
            rate.iter_mut().for_each(|bucket| bucket.level -= amount as f64);
        }
        Ok(())
    }

    fn rate_refusal(&self, shortfall: &Shortfall) -> Refusal {
        let refusal = self.refusal(Reconnect::RateLimited, shortfall.field, shortfall.per_second);
        Refusal { wait: shortfall.wait.unwrap_or_default(), ..refusal }
    }

    fn refusal(&self, reason: Reconnect, field: &'static str, limit: u64) -> Refusal {
        self.refusals.inc(field);
        let namespace = &self.namespace.name;
        reason.because(format_args!("the namespace {namespace} is at its quota of {limit} {field} on this gateway"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::Shares;

    fn quota(events_per_second: u64, bytes_per_second: u64) -> NamespaceQuota {
        let quota = NamespaceQuota::new(&Shares::new().open("shop").namespace);
        let (events_per_second, bytes_per_second) = (Some(events_per_second), Some(bytes_per_second));
        quota.set(Quota { subscribers: None, events_per_second, bytes_per_second });
        quota
    }

    #[tokio::test(start_paused = true)]
    async fn one_full_batch_passes_and_a_refusal_spends_nothing() {
        let quota = quota(10, 1 << 20);
        quota.spend(BATCH_EVENTS - 5, BATCH_BYTES).unwrap();
        let refusal = quota.spend(5, 2 << 20).unwrap_err();
        assert_eq!(refusal.detail, "the namespace shop is at its quota of 1048576 bytesPerSecond on this gateway");
        assert_eq!(refusal.wait, Duration::from_secs(2));
        quota.spend(5, 0).unwrap();
        assert!(quota.spend(1, 0).unwrap_err().detail.contains("10 eventsPerSecond"));
    }

    #[tokio::test(start_paused = true)]
    async fn an_upload_goes_at_the_rate_and_leaves_some_to_publishes_unless_that_is_zero() {
        let (slow, start) = (quota(10, 1 << 20), Instant::now());
        for _ in 0..BATCH_EVENTS + 50 {
            slow.wait_to_spend(1).await.unwrap();
        }
        assert_eq!(start.elapsed().as_secs_f64().round(), 6.0);
        slow.spend(9, 0).unwrap();
        assert!(quota(0, 1).wait_to_spend(1).await.is_err());
    }
}
