//! A gateway's way out: sending its streams away evenly, and finishing its requests.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use crate::{
    process::clock,
    protocol::refusal::{Reconnect, Refusal},
};

#[derive(Default)]
pub struct Drain {
    plan: OnceLock<Plan>,
    turns: AtomicU64,
    requests: AtomicUsize,
    /// Cancelled when the drain begins.
    pub begun: CancellationToken,
    /// Cancelled when no stream is left, and no more requests are taken.
    pub closing: CancellationToken,
    /// Cancelled when the uploads that are left must stop.
    pub uploads_over: CancellationToken,
    /// Cancelled when the last request is answered. Only the admin port is served from then on.
    pub closed: CancellationToken,
}

struct Plan {
    start: u64,
    period_ms: u64,
    streams: u64,
}

/// A request that the gateway waits for.
pub struct Request<'a>(&'a AtomicUsize);

impl Drain {
    pub fn begin(&self, period: Duration, streams: usize) {
        let (period_ms, streams) = (period.as_millis() as u64, streams.max(1) as u64);
        self.plan.get_or_init(|| Plan { start: clock::steady_ms(), period_ms, streams });
        self.begun.cancel();
    }

    pub fn has_begun(&self) -> bool {
        self.plan.get().is_some()
    }

    /// When the next stream to ask is to go, on the steady clock. `None` before the drain.
    pub fn next_turn(&self) -> Option<u64> {
        let plan = self.plan.get()?;
        let turn = self.turns.fetch_add(1, Ordering::Relaxed).min(plan.streams);
        Some(plan.start + (u128::from(plan.period_ms) * u128::from(turn) / u128::from(plan.streams)) as u64)
    }

    pub fn request(&self) -> Request<'_> {
        self.requests.fetch_add(1, Ordering::SeqCst);
        Request(&self.requests)
    }

    /// As [`request`](Self::request), for a write. It fails once the gateway is about to exit.
    pub fn write(&self) -> Result<Request<'_>, Refusal> {
        let request = self.request();
        match self.closing.is_cancelled() {
            true => Err(Reconnect::Draining.because("this gateway is shutting down, and stored nothing")),
            false => Ok(request),
        }
    }

    /// For what would last: a stream, a poll or an upload.
    pub fn refuse_once_begun(&self) -> Result<(), Refusal> {
        if self.has_begun() { Err(Reconnect::Draining.because("this gateway is shutting down")) } else { Ok(()) }
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::SeqCst)
    }
}

impl Drop for Request<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_are_spread_over_the_period_and_never_pass_it() {
        let drain = Drain::default();
        assert_eq!(drain.next_turn(), None);
        drain.begin(Duration::from_secs(20), 4);
        let turns: Vec<_> = (0..6).filter_map(|_| drain.next_turn()).collect();
        let offsets: Vec<_> = turns.iter().map(|turn| turn - turns[0]).collect();
        assert_eq!(offsets, [0, 5_000, 10_000, 15_000, 20_000, 20_000]);
    }
}
