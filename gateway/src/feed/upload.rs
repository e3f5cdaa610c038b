//! The writer of one run. It stores an event at a time, so that no failure can leave a hole or change their order.

use std::{cell::Cell, sync::Arc, time::Duration};

use async_nats::HeaderMap;
use bytes::Bytes;
use tidegate_core::nats::Error;
use tokio::{
    sync::watch,
    task::spawn_local,
    time::{Instant, sleep, timeout},
};

use super::{Feed, runs::RENEWAL};
use crate::{
    broker::Outlet,
    protocol::{
        event::NAME_HEADER,
        run::{Marker, Outcome, RUN_HEADER},
    },
};

/// How long a write is tried again, which outlasts a restart or a failover of NATS.
const PERSISTENCE: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(100);
/// JetStream has no leader, is short of resources, is offline, or has too much to store at once.
const PASSING: [u32; 5] = [10008, 10023, 10118, 10158, 10167];

/// If it is dropped while its run is open, the run is aborted.
pub struct Upload {
    feed: Arc<Feed>,
    outlet: Outlet,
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

impl Upload {
    /// `None` if the topic has an open run.
    pub async fn start(feed: Arc<Feed>, outlet: Outlet, topic: &str) -> Result<Option<Self>, Error> {
        let name = fastrand::u64(..);
        let key = format!("{name:x}");
        outlet.wait_to_admit(topic, &key, 0).await;
        let (view, sender) = (feed.view().await?, feed.runs.ends(topic));
        let receiver = sender.subscribe();
        let Some(after) = feed.make_way(topic, view.stream.now).await? else { return Ok(None) };
        let started = persistently(async || feed.mark(topic, after, Marker::default(), Some(&key)).await).await?;
        Ok(started.map(|run| Self {
            feed,
            outlet,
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

    pub fn events(&self) -> u64 {
        self.events.get()
    }

    pub async fn store(&self, name: Option<&str>, data: Bytes) -> Result<(), Error> {
        let (feed, key) = (&self.feed, format!("{:x}.{:x}", self.name, self.events()));
        self.outlet.wait_to_admit(&self.topic, &key, data.len()).await;
        let store = async || {
            let mut headers = HeaderMap::new();
            headers.insert(RUN_HEADER, self.run.to_string());
            headers.insert("Nats-Msg-Id", key.as_str());
            name.inspect(|name| headers.insert(NAME_HEADER, *name));
            self.outlet.nats.store([&feed.subject_prefix, ".", &self.topic].concat(), Some(headers), data.clone()).await
        };
        persistently(store).await?;
        self.events.set(self.events() + 1);
        feed.metrics.published_events.inc();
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
        let (feed, run) = (&self.feed, self.run);
        let end = if feed.head().0 == self.epoch { end } else { Some(Outcome::Aborted) };
        if let Some(sequence) = feed.mark(&self.topic, self.last_marker.get(), Marker { run, end }, None).await? {
            self.last_marker.set(sequence);
            return Ok(end);
        }
        match feed.last_marker(&self.topic).await? {
            Some(last) if last.marker.run != run => {
                return feed.end_of(&self.topic, run, self.last_marker.get()).await.map(Some);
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
            spawn_local(
                async move { persistently(async || feed.end_run(&topic, Some(run), Outcome::Aborted).await).await },
            );
        }
    }
}
