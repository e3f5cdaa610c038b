//! Bounds the log lines that clients can cause, such that a flood from some leaves room for the others'.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash, RandomState},
    sync::LazyLock,
};

use parking_lot::Mutex;

use super::clock;

const PERIOD_MS: u64 = 10_000;
/// Lines in a period: in all, for one namespace, for one reason on one channel, and for one client among those.
const MOST: u32 = 360;
const MOST_OF_A_NAMESPACE: u32 = 300;
const MOST_OF_A_KIND: u32 = 100;
const MOST_OF_A_CLIENT: u32 = 10;

pub static APP_FAULTS: LazyLock<Allowance> = LazyLock::new(Allowance::default);
pub static GAPS: LazyLock<Allowance> = LazyLock::new(Allowance::default);
pub static REFUSALS: LazyLock<Allowance> = LazyLock::new(Allowance::default);

#[derive(Default)]
pub struct Allowance {
    hasher: RandomState,
    period: Mutex<Period>,
}

#[derive(Default)]
struct Period {
    end: u64,
    lines: u32,
    /// By the hash of a namespace, of a kind, and of a kind with a client. Only a line that is written adds to it.
    shares: HashMap<u64, u32>,
    skipped: u64,
}

/// Allows one line to be written.
pub struct LogPermit {
    /// How many were left out since the last, if any.
    pub skipped: Option<u64>,
}

impl Allowance {
    pub fn take(&self, channel: &str, reason: &str, client: impl Hash) -> Option<LogPermit> {
        self.take_at(clock::steady_ms(), channel.split('/').next(), (channel, reason), client)
    }

    fn take_at(&self, now: u64, namespace: impl Hash, kind: impl Hash, client: impl Hash) -> Option<LogPermit> {
        let kind = self.hasher.hash_one(kind);
        let shares = [
            (self.hasher.hash_one(namespace), MOST_OF_A_NAMESPACE),
            (kind, MOST_OF_A_KIND),
            (self.hasher.hash_one((kind, client)), MOST_OF_A_CLIENT),
        ];
        let period = &mut *self.period.lock();
        if now >= period.end {
            *period = Period { end: now + PERIOD_MS, skipped: period.skipped, ..Period::default() };
        }
        if period.lines == MOST || shares.iter().any(|(key, most)| period.shares.get(key) == Some(most)) {
            period.skipped += 1;
            return None;
        }
        period.lines += 1;
        for (key, _) in shares {
            *period.shares.entry(key).or_default() += 1;
        }
        Some(LogPermit { skipped: Some(std::mem::take(&mut period.skipped)).filter(|skipped| *skipped > 0) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_takes_only_its_share_and_the_next_line_counts_what_was_left_out() {
        let allowance = Allowance::default();
        let written = |key: fn(u32) -> (u32, u32)| {
            (0..1000).map(key).filter_map(|(kind, client)| allowance.take_at(0, "shop", kind, client)).count()
        };
        assert_eq!(written(|_| (0, 0)), 10);
        assert_eq!(written(|client| (0, client)), 90);
        assert_eq!(written(|kind| (kind, 0)), 200);
        let skipped = [(); 2].map(|()| allowance.take_at(PERIOD_MS, "shop", 0_u32, 0_u32).unwrap().skipped);
        assert_eq!(skipped, [Some(799), None]);
        assert!((0..1000).filter_map(|kind| allowance.take_at(PERIOD_MS, "shop", kind, 0)).count() < 300);
        assert!(allowance.take_at(PERIOD_MS, "blog", "its own", 0).is_some());
    }
}
