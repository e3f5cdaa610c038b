//! The two clocks: a steady one for timers, and the calendar's for tokens and stored events.
//!
//! The steady clock is the runtime's, so a test that pauses the runtime pauses it too.

use std::{
    sync::LazyLock,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

#[cfg(test)]
thread_local! {
    /// Where the steady clock began on this thread, and the date then.
    static GIVEN: std::cell::Cell<Option<(Instant, Duration)>> = const { std::cell::Cell::new(None) };
}

/// Starts both of this thread's clocks afresh, at this date. From then on they follow the runtime's clock alone.
#[cfg(test)]
pub fn start_at(unix: Duration) {
    GIVEN.set(Some((Instant::now(), unix)));
}

fn start() -> Instant {
    #[cfg(test)]
    if let Some((start, _)) = GIVEN.get() {
        return start;
    }
    *START
}

/// Milliseconds on a clock that never jumps. Half the size of an `Instant`, and an open stream holds three.
pub fn steady_ms() -> u64 {
    start().elapsed().as_millis() as u64
}

pub fn unix() -> Duration {
    #[cfg(test)]
    if let Some((start, unix)) = GIVEN.get() {
        return unix + start.elapsed();
    }
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn unix_ms() -> u64 {
    unix().as_millis() as u64
}

/// The moment at which [`steady_ms`] reads this.
pub fn instant(steady_ms: u64) -> Instant {
    start() + Duration::from_millis(steady_ms)
}
