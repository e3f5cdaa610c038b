//! Deals out NATS's time among namespaces.
//!
//! NATS takes no turns: on a busy core, a small request waits for all the batches and replays that were sent before it.
//! So while several namespaces use NATS, such bulk work goes in steps of a few milliseconds, at first one at a time.
//! Small requests take no step, but are timed. While they stay quick, the leeway of bulk work doubles four times a
//! second, so it soon uses all that a large or distant NATS has idle. A slow one sets the leeway back.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout},
};

use super::{account::Account, resource::Resource};
use crate::process::clock;

/// How long a namespace's request counts as company for the others.
const LATELY_MS: u64 = 10_000;
const DOUBLING_MS: u64 = 250;
const MOST_DOUBLINGS: u64 = 6;
/// After this long without a step, nothing is known of what NATS has idle.
const FORGOTTEN_MS: u64 = 1000;
/// A small request is slow if it takes this much more than twice the quickest.
const SLOW: Duration = Duration::from_millis(5);
/// What ends sooner than this hasn't been to NATS.
const NO_ROUND_TRIP: Duration = Duration::from_micros(20);
/// With no leeway, a step that took longer than this is followed by a rest of twice this.
const LONG_STEP: Duration = Duration::from_millis(2);

/// Who has been using NATS, and how quickly it has answered. Namespaces are known by their addresses.
#[derive(Default)]
pub(super) struct Traffic {
    last_request: Latest,
    /// Until when a namespace other than the last request's counts as company.
    company_until: AtomicU64,
    last_step: Latest,
    calm_since: AtomicU64,
    /// Of small requests lately, in nanoseconds. Zero before the first.
    quickest: AtomicU64,
}

#[derive(Default)]
struct Latest {
    namespace: AtomicUsize,
    ms: AtomicU64,
}

/// Drop it when NATS has answered, like the next.
pub struct Step {
    _end: oneshot::Sender<()>,
}

pub struct SmallRequest {
    account: Arc<Account>,
    sent: Instant,
}

impl Account {
    /// Notes a request to NATS, and tells whether another namespace has made one lately.
    pub fn has_company_in_nats(&self) -> bool {
        self.shares.has_neighbours() && self.shares.traffic.meet(self.address(), clock::steady_ms())
    }

    /// How many times its usual size a step may have now, or how many of the usual size fit at once.
    pub fn leeway(&self) -> usize {
        self.shares.traffic.leeway(self.address(), clock::steady_ms())
    }

    pub fn small_request(self: &Arc<Self>) -> SmallRequest {
        SmallRequest { account: self.clone(), sent: Instant::now() }
    }

    /// Waits for room for a step, whose weight is the bytes of a batch that would take NATS as long. Safe to cancel.
    ///
    /// It counts for `longest` at most, so that a stream that doesn't answer holds nobody up for long.
    pub async fn step(self: &Arc<Self>, weight: usize, longest: Duration) -> Step {
        let (account, leeway) = (self.clone(), self.leeway());
        let ((grant, granted), (end, mut ended)) = (oneshot::channel(), oneshot::channel());
        // On a task of its own, so that the step also ends if its caller isn't polled.
        tokio::spawn(async move {
            let _held = tokio::select! {
                biased;
                _ = &mut ended => return,
                held = account.wait_for(Resource::NatsTime, weight / leeway) => held,
            };
            let (began, _) = (Instant::now(), grant.send(()));
            if timeout(longest, ended).await.is_ok() && leeway == 1 && began.elapsed() > LONG_STEP {
                sleep(2 * LONG_STEP).await;
            }
        });
        drop(granted.await);
        Step { _end: end }
    }

    fn address(&self) -> usize {
        Arc::as_ptr(&self.namespace).addr()
    }
}

impl Drop for SmallRequest {
    fn drop(&mut self) {
        self.account.shares.traffic.answered(self.account.address(), self.sent.elapsed(), clock::steady_ms());
    }
}

impl Latest {
    /// Gives the one before.
    fn replace(&self, namespace: usize, now: u64) -> (usize, u64) {
        (self.namespace.swap(namespace, Relaxed), self.ms.swap(now, Relaxed))
    }
}

impl Traffic {
    fn meet(&self, namespace: usize, now: u64) -> bool {
        let (last, then) = self.last_request.replace(namespace, now);
        if last != namespace && last != 0 {
            self.company_until.store(then + LATELY_MS, Relaxed);
        }
        now < self.company_until.load(Relaxed)
    }

    fn leeway(&self, namespace: usize, now: u64) -> usize {
        let (last, then) = self.last_step.replace(namespace, now);
        if last == 0 || now >= then + FORGOTTEN_MS {
            self.calm_since.store(now, Relaxed);
        }
        1 << (now.saturating_sub(self.calm_since.load(Relaxed)) / DOUBLING_MS).min(MOST_DOUBLINGS)
    }

    fn answered(&self, namespace: usize, took: Duration, now: u64) {
        if took < NO_ROUND_TRIP {
            return;
        }
        // It creeps up, in case NATS has moved further away.
        let nanos = took.as_nanos() as u64;
        let quickest = Some(self.quickest.load(Relaxed)).filter(|known| (1..nanos).contains(known)).unwrap_or(nanos);
        self.quickest.store(quickest + (nanos - quickest) / 4096, Relaxed);
        // A namespace's own bulk work is on the same connection as its small requests, and always delays them.
        if took > 2 * Duration::from_nanos(quickest) + SLOW && namespace != self.last_step.namespace.load(Relaxed) {
            self.calm_since.store(now, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::Shares;

    const BULK: usize = 1;
    const QUIET: usize = 2;

    #[test]
    fn a_namespace_has_company_until_the_others_have_been_quiet_for_ten_seconds() {
        let traffic = Traffic::default();
        let requests = [(BULK, 5), (BULK, 10), (QUIET, 20), (BULK, 10_019), (BULK, 10_020), (QUIET, 30_000)];
        let met = requests.map(|(namespace, now)| traffic.meet(namespace, now));
        assert_eq!(met, [false, false, true, true, false, false]);
    }

    #[test]
    fn leeway_grows_until_another_namespace_is_kept_waiting_or_the_work_ends() {
        for round_trip in [1, 40].map(Duration::from_millis) {
            let traffic = Traffic::default();
            let leeway_after = |namespace, took, now| {
                traffic.answered(namespace, took, now);
                traffic.leeway(BULK, now)
            };
            let (quick, slow) = (round_trip, 3 * round_trip + SLOW);
            let answers =
                [(QUIET, quick, 5000), (QUIET, Duration::ZERO, 5250), (QUIET, quick, 5500), (BULK, slow, 6400)];
            assert_eq!(answers.map(|(namespace, took, now)| leeway_after(namespace, took, now)), [1, 2, 4, 32]);
            let answers = [(QUIET, quick, 7300), (QUIET, slow, 7400), (QUIET, quick, 7900), (QUIET, quick, 8900)];
            assert_eq!(answers.map(|(namespace, took, now)| leeway_after(namespace, took, now)), [64, 1, 4, 1]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_step_waits_for_an_earlier_one_to_be_answered_but_not_for_long() {
        let shares = Shares::new();
        let ([shop, blog], began) = (["shop", "blog"].map(|name| shares.open(name)), Instant::now());
        let (half, longest) = (shares.capacity(Resource::NatsTime) / 2, Duration::from_millis(10));
        // The leeway follows the real clock, which a slow machine could let run.
        shares.traffic.leeway(BULK, u64::MAX / 2);
        let step = async |account: &Arc<Account>, weight| {
            shares.traffic.calm_since.store(u64::MAX, Relaxed);
            account.step(weight, longest).await
        };
        drop(step(&shop, half).await);
        let _unanswered = (step(&shop, half).await, step(&blog, half / 2).await);
        assert_eq!(began.elapsed(), Duration::ZERO);
        step(&shop, half).await;
        assert_eq!(began.elapsed(), longest);
    }
}
