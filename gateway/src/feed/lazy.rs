//! Starts a channel's feed when it is first wanted, and stops it some time after its last use.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::{handle::Feed, pump, watchdog};
use crate::{process::panic::abort_on_panic, shares::Standing};

/// A feed outlives its last subscriber by between one and two of these.
const LINGER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct LazyFeed(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    running: Weak<Feed>,
    /// Somebody has asked for it, or held it, since the last look.
    is_wanted: bool,
}

impl LazyFeed {
    pub fn running(&self) -> Option<Arc<Feed>> {
        self.0.lock().running.upgrade()
    }

    pub fn get_or_start(&self, new: impl FnOnce() -> Feed) -> Arc<Feed> {
        let State { running, is_wanted } = &mut *self.0.lock();
        *is_wanted = true;
        running.upgrade().unwrap_or_else(|| {
            let feed = Arc::new(new());
            *running = Arc::downgrade(&feed);
            tokio::spawn(abort_on_panic(Self(self.0.clone()).keep(feed.clone())));
            feed
        })
    }

    async fn keep(self, feed: Arc<Feed>) {
        let abandoned = async {
            loop {
                sleep(LINGER).await;
                let State { running, is_wanted } = &mut *self.0.lock();
                let in_use = Arc::strong_count(&feed) > 1;
                if !std::mem::replace(is_wanted, in_use) && !in_use {
                    return *running = Weak::new();
                }
            }
        };
        let work = async {
            tokio::select! {
                biased;
                () = pump::run(&feed.live, &feed.memory) => {}
                () = watchdog::run(&feed.live) => {}
                () = feed.snapshots.serve() => {}
                () = abandoned => {}
            }
        };
        feed.log.account.scheduled(Standing::Known, pin!(work)).await;
    }
}
