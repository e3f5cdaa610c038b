//! How much a reader's next pull asks for.
//!
//! NATS drops a connection that leaves 64 MiB unread, and a gateway may stand still at any moment. So every pull that
//! is out must be paid for, yet none can be called back. There are two kinds:
//!
//! - A standing pull waits for new messages. It is sized by the reader's recent traffic, and cut to what is left of
//!   [`Allowance`]. Even one that is too small for any message is told that a message has come.
//! - A fetch takes the messages that are waiting, and ends. It waits its turn in the reader's [`Budget`](super::Budget).

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

/// The most bytes in a pull. It fits any message under the usual `max_payload`.
pub(super) const FULL: usize = (1 << 20) + (64 << 10);
const LEAST: usize = 4 << 10;
const ALLOWANCE: usize = 16 << 20;
/// A standing pull gets at most this fraction of what is left, so that some is left for any number of readers.
const PART: usize = 12;
/// A standing pull is sized to last this long.
const LIFE: Duration = Duration::from_secs(2);
const MOST_GROWTH: f64 = 4.0;

/// The bytes of all standing pulls of a process.
#[derive(Debug, Default)]
pub(super) struct Allowance(Arc<AtomicUsize>);

/// Part of the allowance, which is given back when this is dropped.
pub(super) struct Reservation {
    used: Arc<AtomicUsize>,
    pub bytes: usize,
}

impl Allowance {
    /// Up to `wanted`, and maybe nothing.
    pub fn take(&self, wanted: usize) -> Reservation {
        let offer = |used: usize| wanted.min((ALLOWANCE - used) / PART);
        let (Ok(used) | Err(used)) = self.0.fetch_update(Relaxed, Relaxed, |used| Some(used + offer(used)));
        Reservation { used: self.0.clone(), bytes: offer(used) }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Relaxed);
    }
}

/// What a reader knows of the messages that are waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Backlog {
    None,
    Some,
    /// The next message doesn't fit a full pull.
    Oversized,
}

/// What a pull has brought.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Haul {
    pub bytes: usize,
    pub largest: usize,
}

impl Haul {
    pub fn add(&mut self, bytes: usize) {
        *self = Self { bytes: self.bytes + bytes, largest: self.largest.max(bytes) };
    }

    /// The size for a standing pull, after one that brought this in `elapsed`.
    pub fn appetite(self, elapsed: Duration) -> usize {
        let growth = LIFE.div_duration_f64(elapsed).min(MOST_GROWTH);
        ((self.bytes as f64 * growth) as usize).max(2 * self.largest).clamp(LEAST, FULL)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_standing_pull_follows_its_readers_traffic() {
        let appetite = |bytes, largest, millis| Haul { bytes, largest }.appetite(Duration::from_millis(millis));
        assert_eq!(appetite(0, 0, 0), LEAST);
        assert_eq!(appetite(3_000, 300, 30_000), LEAST);
        assert_eq!(appetite(4_000, 300, 0), 16_000);
        assert_eq!(appetite(100_000, 300, 4_000), 50_000);
        assert_eq!(appetite(50_000, 50_000, 30_000), 100_000);
        assert_eq!(appetite(FULL, 300, 10), FULL);
    }

    #[test]
    fn a_busy_reader_gets_full_pulls_beside_hundreds_of_idle_ones() {
        let allowance = Allowance::default();
        let idle: Vec<_> = (0..500).map(|_| allowance.take(LEAST)).collect();
        assert!(idle.iter().all(|reservation| reservation.bytes == LEAST));
        assert_eq!(allowance.take(FULL).bytes, FULL);
    }

    proptest! {
        #[test]
        fn standing_pulls_stay_within_the_allowance(wanted in prop::collection::vec(0..=FULL, 0..600)) {
            let allowance = Allowance::default();
            let reservations: Vec<_> = wanted.iter().map(|wanted| allowance.take(*wanted)).collect();
            prop_assert!(reservations.iter().map(|reservation| reservation.bytes).sum::<usize>() <= ALLOWANCE);
            drop(reservations);
            prop_assert_eq!(allowance.0.load(Relaxed), 0);
        }
    }
}
