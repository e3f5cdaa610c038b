//! An abuse under way, on a thread of its own.

use std::{
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Result, anyhow};
use tokio::{runtime, sync::oneshot, time::sleep};

use crate::{Tally, caller::Caller};

/// It ends at its time limit, or when it is stopped or dropped. All of its connections are then closed.
pub struct Bout {
    pub tally: Arc<Tally>,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Result<()>>,
}

impl Bout {
    pub(crate) fn start(caller: Caller, limit: Duration, first: impl FnOnce() -> Result<()> + Send + 'static) -> Self {
        let (tally, (stop, stopped)) = (caller.tally.clone(), oneshot::channel());
        let thread = thread::spawn(move || {
            first()?;
            runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                tokio::select! {
                    outcome = caller.abuse.commit(&caller) => outcome,
                    () = sleep(limit) => Ok(()),
                    _ = stopped => Ok(()),
                }
            })
        });
        Self { tally, stop, thread }
    }

    pub fn is_over(&self) -> bool {
        self.thread.is_finished()
    }

    pub fn stop(self) -> Result<Arc<Tally>> {
        drop(self.stop);
        self.thread.join().map_err(|_| anyhow!("the abuse panicked"))??;
        Ok(self.tally)
    }
}
