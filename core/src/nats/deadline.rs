//! Deadlines for NATS's answers that don't blame NATS for a pause of this process.

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

/// A timer that is this late shows that the process itself stood still.
pub(super) const STOOD_STILL: Duration = Duration::from_millis(100);
/// For reading what has arrived meanwhile.
const AFTER_A_PAUSE: Duration = Duration::from_secs(1);

/// Ends at `deadline`. If the process slept through that, the answer may be in the socket, and gets a moment more.
pub(super) async fn overdue(deadline: Instant) {
    let was_ahead = Instant::now() < deadline;
    sleep_until(deadline).await;
    if was_ahead && deadline.elapsed() >= STOOD_STILL {
        sleep(AFTER_A_PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_deadline_that_the_process_slept_through_is_put_off_once() {
        let mut waiting = pin!(overdue(Instant::now() + STOOD_STILL));
        assert!((&mut waiting).now_or_never().is_none());
        std::thread::sleep(3 * STOOD_STILL);
        let woken = Instant::now();
        waiting.await;
        assert!(woken.elapsed() >= AFTER_A_PAUSE);
    }
}
