//! The right to add to a run. Its holder wrote the topic's last marker, and JetStream stores the holder's events only
//! while that is so. So any other marker stops it at once: an end, or that of a request that takes the run over.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{
    markers::{LAST_CHANCE, Markers, RENEWAL},
    past,
};
use crate::{
    feed::Feed,
    history::View,
    log::{
        Error,
        format::{Details, StoredMarker, WRONG_LAST_SEQUENCE},
    },
    protocol::run::{Marker, Outcome},
};

/// How long a write is tried again, which outlasts a restart or a failover of NATS.
const PERSISTENCE: Duration = Duration::from_secs(20);
const MOST_UNMARKED: u64 = 64;
const RETRY: Duration = Duration::from_millis(100);
/// JetStream has no leader, is short of resources, is offline, or has too much to store at once.
const PASSING: [u32; 5] = [10008, 10023, 10118, 10158, 10167];

/// Why a writer can't go on.
#[derive(Clone, Debug)]
pub enum Halt {
    Ended(Outcome),
    TakenOver,
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// How often a run is renewed, and how long it lasts without that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    pub(super) renewal: Duration,
    pub(super) lease_ms: u32,
}

impl Pace {
    pub(super) const UNNAMED: Self = Self { renewal: RENEWAL, lease_ms: 0 };

    /// A request that finds the last marker younger than `renewal` writes none, so the lease is that much longer.
    pub fn named(idle_timeout: Duration) -> Self {
        let renewal = RENEWAL.min(idle_timeout / 4);
        Self { renewal, lease_ms: (idle_timeout + renewal).as_millis().try_into().unwrap_or(u32::MAX) }
    }
}

/// Decides whether to try again.
pub struct Patience {
    deadline: Option<Instant>,
}

impl Patience {
    pub const NEW: Self = Self { deadline: None };

    /// Waits for the next try, or gives the failure back. The first retry needs no wait: mostly a marker has come between.
    pub async fn bear(&mut self, halt: Halt) -> Result<(), Halt> {
        let passes = match &halt {
            Halt::Failed(Error::Refused { code, .. }) => PASSING.contains(code) || WRONG_LAST_SEQUENCE.contains(code),
            Halt::Failed(Error::TooLarge) | Halt::Ended(_) | Halt::TakenOver => false,
            Halt::Failed(_) => true,
        };
        match self.deadline {
            None if passes => self.deadline = Some(Instant::now() + PERSISTENCE),
            Some(deadline) if passes && Instant::now() < deadline => sleep(RETRY).await,
            _ => return Err(halt),
        }
        Ok(())
    }
}

pub async fn persistently<T>(mut attempt: impl AsyncFnMut() -> Result<T, Halt>) -> Result<T, Halt> {
    let mut patience = Patience::NEW;
    loop {
        match attempt().await {
            Ok(done) => return Ok(done),
            Err(halt) => patience.bear(halt).await?,
        }
    }
}

#[derive(Clone)]
pub struct Claim {
    pub epoch: u32,
    /// The topic's last marker, but with what has been stored since counted in its details.
    pub last: StoredMarker,
    pub pace: Pace,
    /// When the holder's last marker was sent.
    pub renewed: Instant,
    /// How many events that marker counts.
    marked_events: u64,
    pub doubt: Option<Doubt>,
    /// Up to this sequence the holder knows all that the run has.
    pub known_through: u64,
    /// Retention has taken messages among which some of the run's may have been.
    has_lost_track: bool,
}

/// Why the run may have events that the holder hasn't counted.
#[derive(Clone, Copy, PartialEq)]
pub enum Doubt {
    /// It has sent events, or another has, and no answer says what became of them.
    Unanswered,
    /// JetStream has refused its events for their condition. Across a change of leader, it may have stored them too.
    Refused,
}

pub enum Start {
    Claimed(Box<Claim>),
    TopicIsBusy,
    /// The topic's last marker is no longer the one that the caller saw.
    LookAgain,
}

impl Claim {
    /// Starts a run after the topic's `last` marker, which was read after `view`.
    pub async fn start(
        markers: Markers<'_>,
        (view, last): (&View, Option<&StoredMarker>),
        details: Details,
        pace: Pace,
    ) -> Result<Start, Halt> {
        match last {
            Some(lapsed) if lapsed.has_lapsed(view.stream.now) => {
                sleep(LAST_CHANCE).await;
                markers.abort(lapsed).await?;
                return Ok(Start::LookAgain);
            }
            Some(last) if last.is_open() => return Ok(Start::TopicIsBusy),
            Some(last) => persistently(async || Ok(markers.keep_record(last).await?)).await?,
            None => {}
        }
        let details = Details { upload: fastrand::u32(1..), writer: fastrand::u32(1..), ..details };
        let (after, renewed) = (last.map_or(0, |last| last.sequence), Instant::now());
        let marker = Marker { lease_ms: pace.lease_ms, ..Marker::default() };
        let started = persistently(async || match markers.mark(after, marker, &details).await? {
            Some(run) => Ok(Some(run)),
            // An earlier try may have been stored unanswered.
            None => Ok(markers.after(after).await?.filter(|next| next.details == details).map(|own| own.sequence)),
        });
        let Some(run) = started.await? else { return Ok(Start::LookAgain) };
        let last = StoredMarker { marker: Marker { run, ..marker }, details, sequence: run, ..StoredMarker::default() };
        Ok(Start::Claimed(Box::new(Self { renewed, ..Self::new(view.epoch, last, pace) })))
    }

    fn new(epoch: u32, last: StoredMarker, pace: Pace) -> Self {
        let (known_through, renewed) = (last.sequence, Instant::now());
        Self { epoch, last, pace, renewed, marked_events: 0, doubt: None, known_through, has_lost_track: false }
    }

    /// Takes the open run whose last marker is `last`. `None` if another has followed that.
    pub async fn take_over(
        (feed, topic): (&Feed, &str),
        epoch: u32,
        mut last: StoredMarker,
        pace: Pace,
    ) -> Result<Option<Self>, Error> {
        (last.details.writer, last.marker.lease_ms) = (fastrand::u32(1..), pace.lease_ms);
        last.details.stored = past::extent(feed, topic, &last).await?;
        let mut claim = Self::new(epoch, last, pace);
        Ok(claim.fence_and_count(feed, topic).await?.then_some(claim))
    }

    pub fn is_due(&self) -> bool {
        self.renewed.elapsed() >= self.pace.renewal
    }

    /// Only markers have the run's id. A limit on the channel's size takes the oldest messages first, so a run that is
    /// left open should have a marker near its end.
    pub fn is_far_past_its_marker(&self) -> bool {
        self.last.details.stored.events >= self.marked_events + MOST_UNMARKED
    }

    /// Whether the stream has lost data, which may have been the run's. The holder can then only abort it.
    pub fn is_void(&self, feed: &Feed) -> bool {
        self.has_lost_track || feed.head().0 != self.epoch
    }

    /// Whether it was stored.
    async fn write(&mut self, feed: &Feed, topic: &str, end: Option<Outcome>) -> Result<bool, Error> {
        let (markers, sent) = (Markers { log: &feed.log, topic }, Instant::now());
        let marker = Marker { end, ..self.last.marker };
        let Some(sequence) = markers.mark(self.last.sequence, marker, &self.last.details).await? else {
            return Ok(false);
        };
        (self.last.marker, self.last.sequence, self.renewed) = (marker, sequence, sent);
        self.marked_events = self.last.details.stored.events;
        self.known_through = if self.doubt.is_none() { sequence } else { self.known_through };
        Ok(true)
    }

    /// After a new marker, no event that was sent earlier can still be stored. So the count that follows is final.
    async fn fence_and_count(&mut self, feed: &Feed, topic: &str) -> Result<bool, Error> {
        let connection = feed.log.raw.connection();
        if !self.write(feed, topic, None).await? {
            return Ok(false);
        }
        let stored = past::extent(feed, topic, &self.last).await?;
        // Through another server, a leader that has been cut off may have answered.
        if feed.log.raw.connection() != connection {
            return Err(Error::ConnectionLost);
        }
        (self.last.details.stored, self.doubt, self.known_through) = (stored, None, self.last.sequence);
        // A marker outlives the events before it, so its count must be right.
        if stored.events > self.marked_events { self.write(feed, topic, None).await } else { Ok(true) }
    }

    /// One try to renew the run or to end it. A renewal also finds out what is stored, if that is unsure.
    pub async fn mark(&mut self, feed: &Feed, topic: &str, end: Option<Outcome>) -> Result<(), Halt> {
        let end = if self.is_void(feed) { Some(Outcome::Aborted) } else { end };
        let is_stored = match end {
            None if self.doubt.is_some() => self.fence_and_count(feed, topic).await?,
            _ => self.write(feed, topic, end).await?,
        };
        if is_stored {
            return end.map_or(Ok(()), |outcome| Err(Halt::Ended(outcome)));
        }
        self.check(feed, topic).await?;
        Err(Error::Interrupted("the run's markers keep changing".to_owned()).into())
    }

    /// Finds out whether the run is still the holder's, when the topic has a marker that it doesn't know.
    pub async fn check(&mut self, feed: &Feed, topic: &str) -> Result<(), Halt> {
        let (markers, run) = (Markers { log: &feed.log, topic }, self.last.marker.run);
        let last = markers.last().await?;
        // So that the feed has noticed if the stream has lost the run's markers.
        let has_missed_some = feed.view().await?.stream.first_sequence > self.known_through + 1;
        // Those may have been its own unanswered events, or another request's.
        self.has_lost_track |=
            has_missed_some && (self.doubt == Some(Doubt::Unanswered) || self.last.is_named() && last.is_none());
        let is_reset = feed.head().0 != self.epoch;
        match last {
            // Its own markers have been deleted.
            Some(last) if last.marker.run < run && !last.is_open() => {
                self.last.sequence = last.sequence;
                Ok(())
            }
            Some(last) if last.marker.run != run => Err(Halt::Ended(markers.end_of(run, self.last.sequence).await?)),
            Some(StoredMarker { marker: Marker { end: Some(outcome), .. }, .. }) => Err(Halt::Ended(outcome)),
            Some(last) if last.details.writer != self.last.details.writer && !is_reset => Err(Halt::TakenOver),
            // One of its own that was stored unanswered, a renewal by another request, or none: retention has taken them.
            last => {
                self.last.sequence = last.map_or(0, |last| last.sequence);
                Ok(())
            }
        }
    }
}
