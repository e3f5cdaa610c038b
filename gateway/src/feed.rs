//! A channel's events on this gateway: one reader of its JetStream stream, shared by all subscribers.

pub mod cursor;
mod history;
mod in_use;
mod index;
mod lanes;
mod large;
mod memory;
mod page;
mod pump;
mod requests;
mod ring;
mod runs;
mod shared_request;
mod snapshot;
mod starvation;
mod upload;
mod waiters;
mod watchdog;

use std::{
    pin::pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tidegate_core::{
    channel::ChannelConfig,
    nats::{Error, Nats, Stored, StreamState},
};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

use self::{
    history::{History, Want},
    lanes::Lane,
    large::Large,
    requests::Requests,
    ring::Ring,
    runs::Runs,
    shared_request::SharedRequest,
    snapshot::Snapshots,
};
pub use self::{
    index::{Candidate, Index},
    memory::Memory,
    page::Page,
    starvation::{STARVATION, Starvation},
    upload::Upload,
};
use crate::{
    metrics::ChannelMetrics,
    process::panic::abort_on_panic,
    protocol::{
        event::Event,
        position::{Gap, Position},
        subscription::Subscription,
    },
    shares::{Account, Standing},
};

/// A feed outlives its last subscriber by between one and two of these.
const LINGER: Duration = Duration::from_secs(30);
/// How long a request waits for a feed that is starting or recovering.
const RECOVERY: Duration = Duration::from_secs(3);
/// Long enough for a leader that has been replaced to find that out, and stop answering.
const SECOND_LOOK: Duration = Duration::from_secs(1);

pub struct Feed {
    nats: Nats,
    stream: String,
    subject_prefix: String,
    metrics: Arc<ChannelMetrics>,
    account: Arc<Account>,
    memory: Arc<Memory>,
    ring: Arc<RwLock<Ring>>,
    advanced: watch::Sender<()>,
    /// The pump's session, or why it has none.
    session: watch::Sender<Result<Session, Error>>,
    restart: Notify,
    stream_state: SharedRequest<Result<Arc<StreamState>, Error>>,
    last_state: Mutex<Arc<StreamState>>,
    /// When the pump's consumer last sent anything, on the steady clock.
    heard: AtomicU64,
    /// The consumer has messages for the pump, which may be waiting for its share of something.
    is_delivering: Arc<AtomicBool>,
    /// For some seconds nothing has shown that the feed is current.
    is_in_doubt: AtomicBool,
    starvation: watch::Sender<Option<Starvation>>,
    large: Arc<Large>,
    requests: Requests,
    history: History,
    snapshots: Snapshots,
    runs: Runs,
    /// The last sequence known to hold a message that [breaks consumers](Stored::breaks_consumers).
    last_irregular: AtomicU64,
    /// How many workers are sweeping this feed.
    pub workers: AtomicUsize,
}

/// What the pump checked its position against.
#[derive(Clone, Copy, PartialEq)]
struct Session {
    connects: u64,
    created: u64,
}

/// The stream as its leader had it after the caller asked, and the ring's epoch that this agrees with.
pub struct View {
    pub epoch: u32,
    pub stream: Arc<StreamState>,
    pub asked: Instant,
}

impl View {
    /// Set if the stream has holes: the ring and older pages may hold the events that were there.
    fn freshness(&self) -> Option<Instant> {
        (self.stream.holes() > 0).then_some(self.asked)
    }
}

/// Holds a channel's feed while it is in use.
#[derive(Default)]
pub struct Slot(Arc<Mutex<(Weak<Feed>, bool)>>);

impl Slot {
    pub fn running(&self) -> Option<Arc<Feed>> {
        self.0.lock().0.upgrade()
    }

    pub fn get_or_start(&self, new: impl FnOnce() -> Feed) -> Arc<Feed> {
        let (running, wanted) = &mut *self.0.lock();
        *wanted = true;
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
                let (running, wanted) = &mut *self.0.lock();
                let in_use = Arc::strong_count(&feed) > 1;
                if !std::mem::replace(wanted, in_use) && !in_use {
                    return *running = Weak::new();
                }
            }
        };
        let work = async {
            tokio::select! {
                biased;
                () = pump::run(&feed) => {}
                () = watchdog::run(&feed) => {}
                () = runs::reap(&feed) => {}
                () = snapshot::serve(&feed) => {}
                () = abandoned => {}
            }
        };
        feed.account.scheduled(Standing::Known, pin!(work)).await;
    }
}

impl Feed {
    pub fn new(
        nats: &Nats,
        config: &ChannelConfig,
        metrics: &Arc<ChannelMetrics>,
        account: &Arc<Account>,
        memory: &Arc<Memory>,
    ) -> Self {
        let ring = memory.new_ring(account);
        let large = ring.read().large.clone();
        Self {
            nats: nats.clone(),
            stream: config.stream.clone(),
            subject_prefix: config.subject_prefix.clone(),
            metrics: metrics.clone(),
            account: account.clone(),
            ring,
            large,
            memory: memory.clone(),
            advanced: watch::Sender::new(()),
            session: watch::Sender::new(Err(Error::TimedOut)),
            restart: Notify::new(),
            stream_state: SharedRequest::default(),
            last_state: Mutex::default(),
            heard: AtomicU64::new(0),
            is_delivering: Arc::default(),
            is_in_doubt: AtomicBool::new(false),
            starvation: watch::Sender::new(None),
            requests: Requests::default(),
            history: History::default(),
            snapshots: Snapshots::default(),
            runs: Runs::default(),
            last_irregular: AtomicU64::new(0),
            workers: AtomicUsize::new(0),
        }
    }

    pub fn is_up(&self) -> bool {
        self.session.borrow().is_ok() && !self.is_in_doubt.load(Ordering::Relaxed)
    }

    /// Set while the feed has been unable, for too long, to show that it is current.
    pub fn starvation(&self) -> Option<Starvation> {
        self.starvation.borrow().clone()
    }

    /// The epoch, which counts the stream's resets, and the last position that the feed has read.
    pub fn head(&self) -> (u32, Position) {
        let ring = self.ring.read();
        (ring.epoch, ring.head())
    }

    /// Changes whenever the head does.
    pub fn advanced(&self) -> watch::Receiver<()> {
        self.advanced.subscribe()
    }

    fn wake(&self) {
        self.advanced.send_replace(());
    }

    /// Wakes the polls too, to notice a change of the channel.
    pub fn wake_everybody(&self) {
        self.wake();
        let ring = &mut *self.ring.write();
        let head = ring.head();
        ring.waiters.wake_all(head);
    }

    /// The events that follow `after`, if the ring has any and none is missing.
    pub fn recent(&self, after: u64) -> Option<Arc<Page>> {
        self.ring.read().read(after)
    }

    /// Callers at the same moment share one request.
    pub async fn view(&self) -> Result<View, Error> {
        let deadline = Instant::now() + RECOVERY;
        loop {
            self.current_session(deadline).await?;
            self.end_of_starvation(deadline).await?;
            let (epoch, asked) = (self.head().0, Instant::now());
            let request = self.stream_state.since(asked, async || self.call(self.checked_state()).await);
            match tokio::time::timeout_at(deadline + RECOVERY, request).await.map_err(|_| Error::TimedOut)? {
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

    /// Asks the leader, and has the pump start again if the stream may no longer be the one that it is reading.
    async fn checked_state(&self) -> Result<Arc<StreamState>, Error> {
        let (session, head) = (self.session.borrow().clone(), self.head().1);
        let stream = Arc::new(self.nats.stream_state(&self.stream).await?);
        let session = session.map_err(|error| Error::Interrupted(error.to_string()))?;
        if session.created != stream.created || stream.last_sequence < head.sequence {
            self.restart.notify_waiters();
            return Err(Error::Interrupted("the stream has changed".to_owned()));
        }
        *self.last_state.lock() = stream.clone();
        Ok(stream)
    }

    /// As of the last time that anybody asked.
    fn last_state(&self) -> Arc<StreamState> {
        self.last_state.lock().clone()
    }

    async fn end_of_starvation(&self, deadline: Instant) -> Result<(), Error> {
        if self.starvation.borrow().is_some() {
            drop(tokio::time::timeout_at(deadline, self.starvation.subscribe().wait_for(Option::is_none)).await);
        }
        self.starvation().map_or(Ok(()), |starvation| Err(Error::Interrupted(starvation.detail)))
    }

    async fn current_session(&self, deadline: Instant) -> Result<Session, Error> {
        let mut sessions = self.session.subscribe();
        loop {
            let session = sessions.borrow_and_update().clone();
            match session {
                _ if !self.nats.is_connected() => return Err(Error::Disconnected),
                Ok(session) if session.connects == self.nats.connects() => return Ok(session),
                _ if Instant::now() < deadline
                    && tokio::time::timeout_at(deadline, sessions.changed()).await.is_ok() => {}
                _ => return Err(session.err().unwrap_or(Error::TimedOut)),
            }
        }
    }

    /// Judges a client's position, and gives the view that the verdict holds for.
    async fn judge(&self, position: Position, subscription: &Subscription) -> Result<(View, Result<(), Gap>), Error> {
        let mut view = self.view().await?;
        if view.stream.replicated && position.sequence > view.stream.last_sequence {
            sleep(SECOND_LOOK).await;
            view = self.view().await?;
        }
        let (stream, in_ring) = (&view.stream, self.ring.read().time_of(position.sequence));
        let stored_time = if !(stream.first_sequence.max(1)..=stream.last_sequence).contains(&position.sequence) {
            None
        } else if position == Position::end_of(stream) {
            Some(position.time)
        } else if in_ring.is_some() {
            in_ring
        } else {
            // The replay needs this page anyway.
            let want = Want { of: Some(subscription), since: view.freshness(), lane: Lane::Short };
            match self.page(position.sequence - 1, want).await?.and_then(|page| page.time_of(position.sequence)) {
                Some(time) => Some(time),
                None => Box::pin(self.stored_time(position, stream)).await?,
            }
        };
        let verdict = position.judge(stream, stored_time);
        Ok((view, verdict))
    }

    /// The time of the event under this position's sequence. If that is gone, an earlier event that is newer than the
    /// position stands in for it: it shows just as well that the sequences were used again.
    async fn stored_time(&self, position: Position, stream: &StreamState) -> Result<Option<u64>, Error> {
        if position.time == 0 || !(stream.first_sequence.max(1)..=stream.last_sequence).contains(&position.sequence) {
            return Ok(None);
        }
        let message = match self.message_at(stream, position.sequence, None).await? {
            Some(message) => Some(message),
            None => self.message_since(stream, position.time).await?,
        };
        Ok(message.filter(|message| message.sequence <= position.sequence).map(|message| message.time))
    }

    /// A page that reaches past `after`, or `None` if nothing is known to follow.
    async fn page(&self, after: u64, want: Want<'_>) -> Result<Option<Arc<Page>>, Error> {
        if after >= self.ring.read().furthest().sequence {
            return Ok(None);
        }
        if want.since.is_none() {
            if self.head().1.sequence <= after {
                let mut advanced = self.advanced();
                // The pump is usually a moment behind the server, and cheaper to wait for than to overtake.
                let caught_up = advanced.wait_for(|()| self.head().1.sequence > after);
                drop(timeout(Duration::from_millis(250), caught_up).await);
            }
            if let Some(page) = self.recent(after) {
                return Ok(Some(page));
            }
        }
        Box::pin(history::read(self, after, want)).await
    }

    fn event(&self, message: &Stored) -> Option<Event> {
        self.note(message);
        event_of(message, &self.subject_prefix)
    }

    /// Learns from a message how the stream can be read.
    fn note(&self, message: &Stored) {
        if message.breaks_consumers {
            self.last_irregular.fetch_max(message.sequence, Ordering::Relaxed);
        }
        self.requests.note(message);
    }

    /// Whether a consumer that starts past `after` is known to meet a message that breaks it.
    fn is_irregular_past(&self, after: u64) -> bool {
        after < self.last_irregular.load(Ordering::Relaxed)
    }
}

fn event_of(message: &Stored, subject_prefix: &str) -> Option<Event> {
    // The server leaves a marker where age has taken a subject's last message. Nobody published it.
    Event::from_stored(message, subject_prefix).filter(|_| message.header("Nats-Marker-Reason").is_none())
}
