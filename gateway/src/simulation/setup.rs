//! What an episode's stream and gateways are like, drawn from its seed.

use std::time::Duration;

use crate::log::simulated::Limits;

pub const PREFIX: &str = "sse.shop.orders";

/// A named run then lapses about as soon as any other, which is well within the time that readers get after the last fault.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(16);

#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    pub limits: Limits,
    /// The stream is somebody else's, so it may have any limits, and messages that are no part of the channel.
    pub is_source: bool,
    pub has_runs: bool,
    pub is_behind_leaf: bool,
    pub topics: u32,
    /// Events that are stored before the start.
    pub backlog: u32,
    /// The size of every eighth event.
    pub event_bytes: usize,
    pub ring_bytes: usize,
}

pub fn pick<T: Copy>(among: &[T]) -> T {
    among[fastrand::usize(..among.len())]
}

pub fn one_in(count: u32) -> bool {
    fastrand::u32(..count) == 0
}

/// As likely to be some milliseconds as some seconds, and at most this many.
pub fn period(seconds: u64) -> Duration {
    Duration::from_millis(fastrand::u64(..=(seconds * 1000) >> pick(&[0, 1, 2, 4, 7, 10])))
}

/// The limits that the operator would give a channel's own stream.
pub fn own_retention(may_compact: bool, like: Limits) -> Limits {
    let per_subject = pick(&[None, Some(1), Some(3)]).filter(|_| may_compact);
    // With both, it refuses new events instead of dropping old ones.
    let messages = pick(&[None, None, Some(12), Some(150)]).filter(|_| per_subject.is_none());
    Limits { messages, per_subject, age: pick(&[None, None, Some(4_000_000), Some(30_000_000)]), ..like }
}

impl Setup {
    pub fn draw() -> Self {
        let (is_source, has_runs) = pick(&[(true, false), (false, false), (false, true)]);
        let mut limits = own_retention(
            !has_runs,
            Limits { allows_direct: true, is_replicated: fastrand::bool(), ..Limits::default() },
        );
        if is_source {
            (limits.messages, limits.allows_direct) = (pick(&[None, Some(12), Some(40)]), fastrand::bool());
            (limits.has_ttls, limits.is_partial_mirror) = (one_in(5), one_in(5));
        }
        Self {
            limits,
            is_source,
            has_runs,
            is_behind_leaf: one_in(6),
            topics: pick(&[2, 6, 6, 90]),
            // More than a page, now and then.
            backlog: if one_in(40) { 1300 } else { pick(&[0, 0, 10, 250]) },
            event_bytes: pick(&[0, 0, 0, 5000]),
            ring_bytes: pick(&[4 << 10, 64 << 10, 4 << 20]),
        }
    }
}
