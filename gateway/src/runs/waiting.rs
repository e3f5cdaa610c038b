//! A reader's wait for a named run that hasn't started.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    process::clock,
    protocol::run::{AwaitedRun, RunId, suffix},
};

pub struct Waiting {
    pub id: RunId,
    pub deadline: Instant,
    /// The same on the calendar's clock, for other gateways.
    until: u64,
}

impl Waiting {
    /// `last_id` is the reader's, which may say that it has waited before.
    pub fn new(run: &AwaitedRun, last_id: Option<&str>) -> Self {
        let now = clock::unix_ms();
        let latest = now.saturating_add(run.patience.as_millis() as u64);
        let until = last_id.and_then(|id| suffix::split(id).1).map_or(latest, |until| until.min(latest));
        Self { id: run.id.clone(), deadline: Instant::now() + Duration::from_millis(until.saturating_sub(now)), until }
    }

    pub fn id_suffix(&self) -> String {
        suffix::waiting_until(self.until)
    }
}
