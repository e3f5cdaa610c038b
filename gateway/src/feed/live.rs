//! What a feed's tasks and its readers share: the ring, and what is known of the stream that fills it.

use std::{
    any::Any,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, AtomicUsize},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use super::{ring::Ring, shared_request::SharedRequest, starvation::Starvation};
use crate::{
    history::{RECOVERY, Session, Timeline, View},
    log::{ChannelLog, Error, StreamState},
    process::signal::Signal,
    protocol::{event::Event, position::Position},
};

/// Long enough for a leader that has been replaced to find that out, and stop answering.
pub const SECOND_LOOK: Duration = Duration::from_secs(1);

/// Is shown each marker that the pump reads.
pub trait MarkerObserver: Any + Send + Sync {
    fn notice(&self, marker: &Event);
}

pub struct LiveEnd {
    pub log: Arc<ChannelLog>,
    pub ring: Arc<RwLock<Ring>>,
    /// Told whenever the head moves.
    pub advanced: Notify,
    /// The pump's session, or why it has none.
    pub session: Signal<Result<Session, Error>>,
    /// Has the pump drop its consumer, and judge its position afresh.
    pub restart: Notify,
    pub health: Health,
    pub observer: OnceLock<Arc<dyn MarkerObserver>>,
    /// How many workers are sweeping this feed.
    pub workers: AtomicUsize,
    /// The head and the stream's end when the two were last found to be of one stream.
    last_match: Mutex<(Position, Position)>,
    state_request: SharedRequest<Result<Arc<StreamState>, Error>>,
}

/// What the pump tells the watchdog, and what the watchdog concludes.
#[derive(Default)]
pub struct Health {
    /// When the pump's consumer last sent anything, on the steady clock.
    pub heard: AtomicU64,
    /// The consumer has messages for the pump, which may be waiting for its share of something.
    pub is_delivering: Arc<AtomicBool>,
    /// For some seconds nothing has shown that the feed is current.
    pub is_in_doubt: AtomicBool,
    /// Set while that has lasted too long.
    pub starvation: Signal<Option<Starvation>>,
}

impl LiveEnd {
    pub fn new(log: &Arc<ChannelLog>, ring: Arc<RwLock<Ring>>) -> Self {
        let (advanced, restart, health, observer, workers, last_match, state_request) = Default::default();
        let session = Signal::new(Err(Error::TimedOut));
        Self {
            log: log.clone(),
            ring,
            advanced,
            session,
            restart,
            health,
            observer,
            workers,
            last_match,
            state_request,
        }
    }

    /// The epoch, which counts the stream's resets, and the last position that the pump has read.
    pub fn head(&self) -> (u32, Position) {
        let ring = self.ring.read();
        (ring.epoch, ring.head())
    }

    pub fn wake_streams(&self) {
        self.advanced.notify_waiters();
    }

    /// Wakes the polls too, to notice a change that isn't an event.
    pub fn wake_everybody(&self) {
        self.wake_streams();
        let ring = &mut *self.ring.write();
        let head = ring.head();
        ring.waiters.wake_all(head);
    }

    /// Asks the stream's leader. Callers at the same moment share one request.
    pub async fn view(&self) -> Result<View, Error> {
        let deadline = Instant::now() + RECOVERY;
        loop {
            self.current_session(deadline).await?;
            self.end_of_starvation(deadline).await?;
            let (epoch, asked) = (self.head().0, Instant::now());
            let request =
                self.state_request.since(asked, async || self.checked_state(self.log.call(self.log.raw.state())).await);
            match timeout_at(deadline + RECOVERY, request).await.map_err(|_| Error::TimedOut)? {
                Ok(stream) if self.ring.write().vouch(epoch, Position::end_of(&stream)) => {
                    return Ok(View { epoch, stream, asked });
                }
                Ok(_) | Err(Error::Interrupted(_)) => sleep(Duration::from_millis(20)).await,
                Err(error) => return Err(error),
            }
            if Instant::now() > deadline {
                return Err(Error::TimedOut);
            }
        }
    }

    /// Asks the leader with `request`, and has the pump start again if the stream may no longer be the one that it is
    /// reading.
    pub async fn checked_state(
        &self,
        request: impl Future<Output = Result<StreamState, Error>>,
    ) -> Result<Arc<StreamState>, Error> {
        let (session, (epoch, furthest), complete) = (self.session.get(), self.furthest(), self.ring.read().complete());
        let stream = Arc::new(request.await?);
        let session = session.map_err(|error| Error::Interrupted(error.to_string()))?;
        if session.created != stream.created || !self.still_has(furthest, &stream).await? {
            self.restart.notify_waiters();
            return Err(Error::Interrupted("the stream has changed".to_owned()));
        }
        // The answer may be from before a reset, after which the pump found its own position sound.
        if self.session.get().ok() != Some(session) {
            return Err(Error::Interrupted("the feed was interrupted while the leader was asked".to_owned()));
        }
        if stream.last_sequence <= complete.sequence {
            self.ring
                .write()
                .prove_complete(epoch, Position { time: stream.now.saturating_sub(stream.majority_age), ..complete });
        }
        self.log.remember(stream.clone());
        Ok(stream)
    }

    /// A stream can be restored while the connection stays, and the pump misses its consumer only seconds later.
    async fn still_has(&self, furthest: Position, stream: &StreamState) -> Result<bool, Error> {
        let (end, (head, end_in_ring)) = (Position::end_of(stream), {
            let ring = self.ring.read();
            (ring.head(), ring.time_of(stream.last_sequence))
        });
        // Mostly the pump has read the stream's last event by now, and no further request is needed.
        let has_read_end = head == end || end_in_ring == Some(end.time);
        if end.sequence >= furthest.sequence && (has_read_end || *self.last_match.lock() == (head, end)) {
            return Ok(true);
        }
        // What the pump has read since `furthest` was noted may be of the old stream too.
        let since = (head != furthest && head.sequence <= end.sequence).then_some(head);
        for position in [furthest].into_iter().chain(since) {
            if Box::pin(self.log.shows_reset(position, stream)).await? {
                return Ok(false);
            }
        }
        *self.last_match.lock() = (head, end);
        Ok(true)
    }

    async fn end_of_starvation(&self, deadline: Instant) -> Result<(), Error> {
        let starvation = &self.health.starvation;
        if starvation.get().is_some() {
            drop(timeout_at(deadline, starvation.wait_for(Option::is_none)).await);
        }
        starvation.get().map_or(Ok(()), |starvation| Err(Error::Interrupted(starvation.detail)))
    }

    pub async fn current_session(&self, deadline: Instant) -> Result<Session, Error> {
        loop {
            let changed = self.session.changed();
            match (self.session.get(), self.log.raw.connection()) {
                (_, None) => return Err(Error::Disconnected),
                (Ok(session), Some(connection)) if session.connection == connection => return Ok(session),
                _ if Instant::now() < deadline && timeout_at(deadline, changed).await.is_ok() => {}
                (session, _) => return Err(session.err().unwrap_or(Error::TimedOut)),
            }
        }
    }
}

impl Timeline for LiveEnd {
    fn furthest(&self) -> (u32, Position) {
        let ring = self.ring.read();
        (ring.epoch, ring.furthest())
    }

    fn session(&self, deadline: Instant) -> BoxFuture<'_, Result<Session, Error>> {
        Box::pin(self.current_session(deadline))
    }

    fn fresh_view(&self) -> BoxFuture<'_, Result<View, Error>> {
        Box::pin(self.view())
    }
}
