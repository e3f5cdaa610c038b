//! The writer of one run. It stores an event at a time, so that no failure can leave a hole or change their order.

use std::{cell::Cell, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{
    sync::watch,
    task::spawn_local,
    time::{Instant, sleep, timeout},
};

use super::{
    leases::Leases,
    markers::{Markers, RENEWAL},
};
use crate::{
    feed::Feed,
    log::{Error, EventLog, format},
    protocol::run::{Marker, Outcome},
};

/// How long a write is tried again, which outlasts a restart or a failover of NATS.
const PERSISTENCE: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(100);
/// JetStream has no leader, is short of resources, is offline, or has too much to store at once.
const PASSING: [u32; 5] = [10008, 10023, 10118, 10158, 10167];

/// If it is dropped while its run is open, the run is aborted.
pub struct Upload {
    feed: Arc<Feed>,
    writer: Arc<dyn EventLog>,
    topic: Box<str>,
    epoch: u32,
    run: u64,
    /// Random. With an event's number it makes the key under which a write is safe to repeat.
    name: u64,
    last_marker: Cell<u64>,
    events: Cell<u64>,
    outcome: Cell<Option<Outcome>>,
    ends: (Arc<watch::Sender<()>>, watch::Receiver<()>),
}

async fn persistently<T>(mut attempt: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    let deadline = Instant::now() + PERSISTENCE;
    loop {
        match attempt().await {
            Err(Error::Refused { code, .. }) if PASSING.contains(&code) && Instant::now() < deadline => {}
            lasting @ Err(Error::Refused { .. } | Error::TooLarge) => return lasting,
            Err(_) if Instant::now() < deadline => {}
            outcome => return outcome,
        }
        sleep(RETRY).await;
    }
}

/// Ends the topic's open run, if it has one.
pub async fn cancel(feed: &Feed, topic: &str) -> Result<(), Error> {
    Markers { log: &feed.log, topic }.end_run(None, Outcome::Cancelled).await
}

impl Upload {
    /// The most that the idempotency key of a run's first marker takes.
    pub const FIRST_KEY_BYTES: usize = 16;

    /// `None` if the topic has an open run. Events are stored through `writer`, and markers through the feed's log.
    pub async fn start(feed: Arc<Feed>, writer: Arc<dyn EventLog>, topic: &str) -> Result<Option<Self>, Error> {
        let name = fastrand::u64(..);
        let (key, markers) = (format!("{name:x}"), Markers { log: &feed.log, topic });
        let (view, sender) = (feed.view().await?, Leases::of(&feed)?.ends(topic));
        let receiver = sender.subscribe();
        let Some(after) = markers.make_way(view.stream.now).await? else { return Ok(None) };
        let started = persistently(async || markers.mark(after, (Marker::default(), None), Some(&key)).await).await?;
        Ok(started.map(|run| Self {
            feed,
            writer,
            topic: topic.into(),
            epoch: view.epoch,
            run,
            name,
            last_marker: Cell::new(run),
            events: Cell::new(0),
            outcome: Cell::new(None),
            ends: (sender, receiver),
        }))
    }

    pub fn topic(&self) -> &str {
        &self.topic
    }

    pub fn events(&self) -> u64 {
        self.events.get()
    }

    /// The idempotency key of the next event.
    pub fn next_key(&self) -> String {
        format::run_key(self.name, self.events())
    }

    pub async fn store(&self, name: Option<&str>, data: Bytes) -> Result<(), Error> {
        if self.feed.head().0 != self.epoch {
            return Err(Error::Interrupted("NATS has lost data".to_owned()));
        }
        let (log, key) = (&self.feed.log, self.next_key());
        let store = async || {
            let subject = format::event_subject(&log.subject_prefix, &self.topic);
            self.writer.append(format::run_event(subject, self.run, &key, name, data.clone())).await
        };
        persistently(store).await?;
        self.events.set(self.events() + 1);
        log.metrics.published_events.inc();
        Ok(())
    }

    /// Renews the run until it has an end that this upload didn't choose.
    pub async fn hold(&self) -> Result<Outcome, Error> {
        let mut ends = self.ends.1.clone();
        loop {
            drop(timeout(RENEWAL, ends.changed()).await);
            if let Some(outcome) = Box::pin(self.mark(None)).await? {
                return Ok(outcome);
            }
        }
    }

    /// Gives the run's end, which is another if that was stored first.
    pub async fn end(&self, outcome: Outcome) -> Result<Outcome, Error> {
        if outcome == Outcome::Complete {
            // So that the feed has noticed if the stream has lost some of the run.
            persistently(async || self.feed.view().await).await?;
        }
        Ok(self.mark(Some(outcome)).await?.unwrap_or(outcome))
    }

    async fn mark(&self, end: Option<Outcome>) -> Result<Option<Outcome>, Error> {
        if self.outcome.get().is_none() {
            self.outcome.set(persistently(async || self.try_to_mark(end).await).await?);
        }
        Ok(self.outcome.get())
    }

    async fn try_to_mark(&self, end: Option<Outcome>) -> Result<Option<Outcome>, Error> {
        let (markers, run) = (Markers { log: &self.feed.log, topic: &self.topic }, self.run);
        let end = if self.feed.head().0 == self.epoch { end } else { Some(Outcome::Aborted) };
        let events = (end == Some(Outcome::Complete)).then(|| self.events());
        if let Some(sequence) = markers.mark(self.last_marker.get(), (Marker { run, end }, events), None).await? {
            self.last_marker.set(sequence);
            return Ok(end);
        }
        match markers.last().await? {
            Some(last) if last.marker.run != run => {
                return markers.end_of(run, self.last_marker.get()).await.map(Some);
            }
            Some(last) if !last.is_open() => return Ok(last.marker.end),
            // One of our own that was stored unanswered, or none, since retention has taken them.
            last => self.last_marker.set(last.map_or(0, |last| last.sequence)),
        }
        Err(Error::Interrupted("the run's markers keep changing".to_owned()))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if self.outcome.get().is_none() {
            let (feed, topic, run) = (self.feed.clone(), self.topic.clone(), self.run);
            // If this fails too, the lease runs out.
            spawn_local(async move {
                let markers = Markers { log: &feed.log, topic: &topic };
                persistently(async || markers.end_run(Some(run), Outcome::Aborted).await).await
            });
        }
    }
}
