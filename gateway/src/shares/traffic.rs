//! Who has been using NATS lately, and how much leeway their bulk work gets. No I/O, and no clock.

use std::{
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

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

impl Latest {
    /// Gives the namespace and time that were noted before.
    fn replace(&self, namespace: usize, now: u64) -> (usize, u64) {
        (self.namespace.swap(namespace, Relaxed), self.ms.swap(now, Relaxed))
    }
}

impl Traffic {
    pub fn meet(&self, namespace: usize, now: u64) -> bool {
        let (last, then) = self.last_request.replace(namespace, now);
        if last != namespace && last != 0 {
            self.company_until.store(then + LATELY_MS, Relaxed);
        }
        now < self.company_until.load(Relaxed)
    }

    pub fn leeway(&self, namespace: usize, now: u64) -> usize {
        let (last, then) = self.last_step.replace(namespace, now);
        if last == 0 || now >= then + FORGOTTEN_MS {
            self.calm_since.store(now, Relaxed);
        }
        1 << (now.saturating_sub(self.calm_since.load(Relaxed)) / DOUBLING_MS).min(MOST_DOUBLINGS)
    }

    pub fn answered(&self, namespace: usize, took: Duration, now: u64) {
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
}
