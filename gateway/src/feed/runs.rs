//! A topic's markers: finding them, adding one, and ending the runs whose uploaders have stopped renewing them.
//!
//! A marker is stored only if the topic's last one is still the one that its writer saw. So a topic has one open run,
//! and a run has one end, whichever gateways write them.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use async_nats::HeaderMap;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tidegate_core::nats::{Error, Stored};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};
use tracing::warn;

use super::{Feed, in_use::InUse};
use crate::protocol::run::{Marker, Outcome, RUN_HEADER, marker_subject};

/// An open run gets a marker this often.
pub const RENEWAL: Duration = Duration::from_secs(8);
/// One that has had none for this long is aborted.
const LEASE: Duration = Duration::from_secs(22);
/// What is left of a lease at least, for an uploader that has only just got NATS back.
const LAST_CHANCE: Duration = Duration::from_secs(3);
/// Past this, a run is watched from when a reader asks for it, if there is room by then.
const MOST_OPEN: usize = 200_000;
const WRONG_LAST_SEQUENCE: [u32; 2] = [10071, 10164];

#[derive(Clone, Copy)]
pub struct Found {
    pub marker: Marker,
    pub sequence: u64,
    pub time: u64,
}

/// Each topic's open run, and when its lease ends.
type Leases = Mutex<HashMap<Box<str>, (Found, Instant)>>;

#[derive(Default)]
pub struct Runs {
    /// Set by the first use, so that a `source` is never written to.
    open: OnceLock<Leases>,
    first_use: Notify,
    ends: InUse<Box<str>, watch::Sender<()>>,
}

impl Found {
    fn of(message: Option<Stored>) -> Option<Self> {
        let message = message?;
        Some(Self { marker: Marker::read(&message)?, sequence: message.sequence, time: message.time })
    }

    pub fn is_open(&self) -> bool {
        self.marker.end.is_none()
    }

    /// It ends a run that began before the stream was reset, and so under a sequence that now means another message.
    pub fn is_from_before_a_reset(&self) -> bool {
        !self.is_open() && self.marker.run >= self.sequence
    }

    /// Of its lease, by the server's clock.
    fn left(&self, now: u64) -> Duration {
        LEASE.saturating_sub(Duration::from_micros(now.saturating_sub(self.time)))
    }
}

impl Runs {
    fn open(&self) -> &Leases {
        self.open.get_or_init(|| {
            self.first_use.notify_one();
            Mutex::default()
        })
    }

    /// Takes a marker that the pump has read.
    pub fn notice(&self, topic: &str, found: Found) {
        if self.open.get().is_some() {
            self.watch(topic, found, LEASE);
            if !found.is_open() {
                self.ends.get(topic.into()).send_replace(());
            }
        }
    }

    fn watch(&self, topic: &str, found: Found, lease: Duration) {
        let mut open = self.open().lock();
        let known = open.get(topic).map(|(known, _)| known.time);
        match found.is_open() {
            _ if known.is_some_and(|known| known >= found.time) => {}
            true if known.is_some() || open.len() < MOST_OPEN => {
                open.insert(topic.into(), (found, Instant::now() + lease));
            }
            _ => drop(open.remove(topic)),
        }
    }

    /// Changes when one of the topic's runs has ended.
    pub fn ends(&self, topic: &str) -> Arc<watch::Sender<()>> {
        self.open();
        self.ends.get(topic.into())
    }
}

impl Feed {
    pub(super) async fn last_marker(&self, topic: &str) -> Result<Option<Found>, Error> {
        let subject = marker_subject(&self.subject_prefix, topic);
        Ok(Found::of(self.call(self.nats.last_message(&self.stream, &subject)).await?))
    }

    /// As [`last_marker`](Self::last_marker), but where retention has left a run events and no marker, its last event
    /// stands for one, with no sequence. Such a run counts as open, since an end comes later and would still be
    /// there. One whose event was stored just after its cancel is open until its lease runs out.
    async fn last_sign(&self, topic: &str) -> Result<Option<Found>, Error> {
        if let Some(last) = self.last_marker(topic).await? {
            return Ok(Some(last));
        }
        let event = self.last_message(&format!("{}.{topic}", self.subject_prefix)).await?;
        let sign = event.and_then(|event| {
            let run = event.header(RUN_HEADER)?.parse().ok().filter(|run| *run < event.sequence)?;
            Some(Found { marker: Marker { run, end: None }, sequence: 0, time: event.time })
        });
        // The event may be of a run that has started, or even ended, since the first question.
        Ok(if sign.is_some() { self.last_marker(topic).await?.or(sign) } else { None })
    }

    /// As [`last_sign`](Self::last_sign), and sees to it that an open run gets an end. `now` is the server's time.
    pub(super) async fn watch_run(&self, topic: &str, now: u64) -> Result<Option<Found>, Error> {
        // Before the question, so that the pump notices any marker that the answer lacks.
        self.runs.open();
        let last = self.last_sign(topic).await?;
        last.inspect(|last| self.runs.watch(topic, *last, last.left(now).max(LAST_CHANCE)));
        Ok(last)
    }

    /// The run that was open at this sequence, as far as the markers that are retained tell.
    pub(super) async fn run_at(&self, topic: &str, sequence: u64, now: u64) -> Result<Option<u64>, Error> {
        let witness = match self.watch_run(topic, now).await? {
            Some(last) if last.sequence > sequence => {
                let subject = marker_subject(&self.subject_prefix, topic);
                Found::of(self.call(self.nats.match_after(&self.stream, sequence, &subject)).await?)
            }
            last => last.filter(Found::is_open),
        };
        Ok(witness.map(|found| found.marker.run).filter(|run| *run <= sequence))
    }

    /// Gives its sequence, or `None` if the topic's last marker isn't `after`. With a `key`, it may be tried again.
    pub(super) async fn mark(
        &self,
        topic: &str,
        after: u64,
        marker: Marker,
        key: Option<&str>,
    ) -> Result<Option<u64>, Error> {
        let mut headers = HeaderMap::new();
        headers.insert("Nats-Expected-Last-Subject-Sequence", after.to_string());
        key.inspect(|key| headers.insert("Nats-Msg-Id", *key));
        let subject = marker_subject(&self.subject_prefix, topic);
        match self.nats.store(subject, Some(headers), marker.write().into()).await {
            Ok(ack) => {
                marker.end.inspect(|outcome| self.metrics.runs.inc(outcome.reason()));
                Ok(Some(ack.sequence))
            }
            Err(Error::Refused { code, .. }) if WRONG_LAST_SEQUENCE.contains(&code) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// How a run ended that had a marker at this sequence, and that a later run has followed.
    pub(super) async fn end_of(&self, topic: &str, run: u64, mut sequence: u64) -> Result<Outcome, Error> {
        let subject = marker_subject(&self.subject_prefix, topic);
        loop {
            let next = Found::of(self.call(self.nats.match_after(&self.stream, sequence, &subject)).await?);
            match next.filter(|next| next.marker.run == run) {
                Some(next) if next.is_open() => sequence = next.sequence,
                next => return Ok(next.and_then(|next| next.marker.end).unwrap_or(Outcome::Aborted)),
            }
        }
    }

    /// Ends the topic's open run, if it has one, and if that is the `meant` one.
    pub async fn end_run(&self, topic: &str, mut meant: Option<u64>, outcome: Outcome) -> Result<(), Error> {
        let deadline = Instant::now() + LAST_CHANCE;
        while let Some(last) = self.last_sign(topic).await?.filter(Found::is_open) {
            let marker = Marker { run: *meant.get_or_insert(last.marker.run), end: Some(outcome) };
            if marker.run != last.marker.run || self.mark(topic, last.sequence, marker, None).await?.is_some() {
                break;
            }
            if Instant::now() > deadline {
                return Err(Error::TimedOut);
            }
            sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    /// The sequence that a new run's marker must follow, or `None` while another run has the topic.
    pub(super) async fn make_way(&self, topic: &str, now: u64) -> Result<Option<u64>, Error> {
        let mut last = self.last_sign(topic).await?;
        if let Some(lapsed) = last.filter(|last| last.is_open() && last.left(now).is_zero()) {
            sleep(LAST_CHANCE).await;
            self.abort(topic, lapsed).await?;
            last = self.last_sign(topic).await?;
        }
        Ok(last.map_or(Some(0), |last| (!last.is_open()).then_some(last.sequence)))
    }

    /// Unless it has had a marker since.
    async fn abort(&self, topic: &str, lapsed: Found) -> Result<(), Error> {
        // Retention may have taken the marker, and its readers still wait.
        let after = self.last_marker(topic).await?.map_or(0, |_| lapsed.sequence);
        let marker = Marker { end: Some(Outcome::Aborted), ..lapsed.marker };
        if self.mark(topic, after, marker, None).await?.is_some() {
            warn!(
                channel = self.metrics.channel,
                run = marker.run,
                "a run is aborted: its gateway has stopped renewing it"
            );
        }
        Ok(())
    }
}

/// Never ends. Leases stand still while the feed is down.
pub async fn reap(feed: &Feed) {
    const PAUSE: Duration = Duration::from_secs(1);
    feed.runs.first_use.notified().await;
    feed.metrics.runs.expect([Outcome::Complete, Outcome::Aborted, Outcome::Cancelled].map(Outcome::reason));
    loop {
        sleep(PAUSE).await;
        let (now, is_up) = (Instant::now(), feed.is_up());
        let mut lapsed = Vec::new();
        for (topic, (found, end)) in feed.runs.open().lock().iter_mut() {
            if !is_up {
                *end = (*end + PAUSE).max(now + LAST_CHANCE).min(now + LEASE);
            }
            lapsed.extend((*end <= now).then(|| (topic.clone(), *found)));
        }
        let end = |(topic, found): (Box<str>, Found)| async move {
            if feed.abort(&topic, found).await.is_ok() {
                let mut open = feed.runs.open().lock();
                if open.get(&topic).is_some_and(|(known, _)| known.sequence == found.sequence) {
                    open.remove(&topic);
                }
            }
        };
        stream::iter(lapsed).for_each_concurrent(32, end).await;
    }
}
