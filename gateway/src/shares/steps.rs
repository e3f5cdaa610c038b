//! Deals out NATS's time among namespaces.
//!
//! NATS takes no turns: on a busy core, a small request waits for all the batches and replays that were sent before it.
//! So while several namespaces use NATS, such bulk work goes in steps of a few milliseconds, at first one at a time.
//! Small requests take no step, but are timed. While they stay quick, the leeway of bulk work doubles four times a
//! second, so it soon uses all that a large or distant NATS has idle. A slow one sets the leeway back.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout},
};

use super::{account::Account, resource::Resource};
use crate::process::clock;

/// With no leeway, a step that took longer than this is followed by a rest of twice this.
const LONG_STEP: Duration = Duration::from_millis(2);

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::Shares;

    #[tokio::test(start_paused = true)]
    async fn a_step_waits_for_an_earlier_one_to_be_answered_but_not_for_long() {
        let shares = Shares::new();
        let ([shop, blog], began) = (["shop", "blog"].map(|name| shares.open(name)), Instant::now());
        let (half, longest) = (shares.capacity(Resource::NatsTime) / 2, Duration::from_millis(10));
        let step = async |account: &Arc<Account>, weight| account.step(weight, longest).await;
        drop(step(&shop, half).await);
        let _unanswered = (step(&shop, half).await, step(&blog, half / 2).await);
        assert_eq!(began.elapsed(), Duration::ZERO);
        step(&shop, half).await;
        assert_eq!(began.elapsed(), longest);
    }
}
