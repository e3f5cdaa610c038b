//! Has a busy worker's uploads store their events at the same moments.
//!
//! A token that goes to NATS alone wakes the server and then the gateway, twice each, which costs more than storing it.
//! Tokens that go together share those wake-ups and their writes. A worker with few tokens sends each at once.

use std::{cell::Cell, thread, time::Duration};

use tokio::time::sleep_until;

use crate::process::clock;

/// The most that an event is held back, in milliseconds.
const BEAT: u64 = 20;
/// As long as the scheduler lets a busy namespace hold up a quiet one.
const NAP: Duration = Duration::from_micros(200);
/// Small pieces of uploads are counted over this many milliseconds.
const PERIOD: u64 = 200;
/// With so many in the last period, uploads wait for the beat, and the worker naps.
const FOR_BEATS: u32 = 200;
const FOR_NAPS: u32 = 1000;

#[derive(Clone, Copy)]
struct Load {
    /// The number of the period on the steady clock.
    period: u64,
    pieces: u32,
    /// In the period before.
    earlier: u32,
}

thread_local! {
    static LOAD: Cell<Load> = const { Cell::new(Load { period: 0, pieces: 0, earlier: 0 }) };
}

impl Load {
    fn at(self, now: u64) -> Self {
        match now / PERIOD {
            period if period == self.period => self,
            period => Self { period, pieces: 0, earlier: if period == self.period + 1 { self.pieces } else { 0 } },
        }
    }
}

/// Call when a sender that was quiet has sent a small piece.
pub async fn wait_for_others() {
    let now = clock::steady_ms();
    let load = LOAD.get().at(now);
    LOAD.set(Load { pieces: load.pieces.saturating_add(1), ..load });
    if load.earlier >= FOR_BEATS {
        sleep_until(clock::instant((now + 1).next_multiple_of(BEAT))).await;
    }
}

/// For a worker's runtime to call when it has nothing to do. Where each token would wake it alone, it first lets a few
/// arrive, as a network card does with its interrupts.
pub fn before_idling() {
    if LOAD.get().earlier >= FOR_NAPS {
        LOAD.set(LOAD.get().at(clock::steady_ms()));
        thread::sleep(NAP);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_period_just_before_counts() {
        let load = Load { period: 5, pieces: 70, earlier: 9 };
        assert_eq!([5, 6, 7].map(|period| load.at(period * PERIOD).earlier), [9, 70, 0]);
    }
}
