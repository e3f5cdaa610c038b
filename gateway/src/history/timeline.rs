//! What a read of the past must know of the present, to be sure that it has read the stream that its reader follows.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::{
    log::{Error, StreamState},
    protocol::position::Position,
};

/// How long a request waits for a feed that is starting or recovering.
pub const RECOVERY: Duration = Duration::from_secs(3);

/// The connection and the stream for which the feed last judged its own position.
#[derive(Clone, Copy, PartialEq)]
pub struct Session {
    pub connection: u64,
    pub created: u64,
    /// Differs from that of the session before.
    pub number: u32,
}

/// The stream as its leader had it after the caller asked, and the epoch that this agrees with.
pub struct View {
    pub epoch: u32,
    pub stream: Arc<StreamState>,
    pub asked: Instant,
}

impl View {
    /// Set if the stream has holes past the sequence `after`: the ring and older pages may hold the events that were
    /// there, or those of a stream that has been reset.
    pub fn freshness(&self, after: u64) -> Option<Instant> {
        let is_before_first = after < self.stream.first_sequence.saturating_sub(1);
        (self.stream.holes() > 0 || is_before_first && self.stream.holes_are_normal()).then_some(self.asked)
    }
}

pub trait Timeline: Send + Sync {
    /// The epoch, which counts the stream's resets, and the furthest position that the stream is known to have reached.
    fn furthest(&self) -> (u32, Position);

    /// Waits until `deadline` for the feed to have judged its position on the present connection.
    fn session(&self, deadline: Instant) -> BoxFuture<'_, Result<Session, Error>>;

    /// Asks the stream's leader.
    fn fresh_view(&self) -> BoxFuture<'_, Result<View, Error>>;
}

impl dyn Timeline {
    /// Call after a read. Gives the stream as it is now, and fails if that may not be the one of this epoch.
    pub async fn confirm(&self, epoch: u32) -> Result<Arc<StreamState>, Error> {
        match self.fresh_view().await? {
            view if view.epoch == epoch => Ok(view.stream),
            _ => Err(Error::Interrupted("the stream changed during a read".to_owned())),
        }
    }
}
