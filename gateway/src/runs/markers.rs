//! A topic's markers: finding them, and adding one.
//!
//! A marker is stored only if the topic's last one is still the one that its writer saw. So a topic has one open run,
//! and a run has one end, whichever gateways write them.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::{
    log::{ChannelLog, Error, Lookup, Stored, format},
    protocol::run::{Marker, Outcome},
};

/// An open run gets a marker this often.
pub const RENEWAL: Duration = Duration::from_secs(8);
/// One that has had none for this long is aborted.
pub const LEASE: Duration = Duration::from_secs(22);
/// What is left of a lease at least, for an uploader that has only just got NATS back.
pub const LAST_CHANCE: Duration = Duration::from_secs(3);
const WRONG_LAST_SEQUENCE: [u32; 2] = [10071, 10164];

#[derive(Clone, Copy)]
pub struct StoredMarker {
    pub marker: Marker,
    pub sequence: u64,
    pub time: u64,
}

impl StoredMarker {
    fn of(message: Option<Stored>) -> Option<Self> {
        let message = message?;
        Some(Self { marker: format::read_marker(&message)?, sequence: message.sequence, time: message.time })
    }

    pub fn is_open(&self) -> bool {
        self.marker.end.is_none()
    }

    /// It ends a run that began before the stream was reset, and so under a sequence that now means another message.
    pub fn is_from_before_a_reset(&self) -> bool {
        !self.is_open() && self.marker.run >= self.sequence
    }

    /// Such an end means nothing to the readers of `other`'s run, who still need their own. A run from before a reset may
    /// have the higher number, so the order in which the two were stored counts too.
    pub fn ends_a_run_before(&self, other: Self) -> bool {
        let (own, others) = (self.marker.run, other.marker.run);
        !self.is_open() && (own < others || own > others && self.time < other.time)
    }

    /// What is left of its lease, by the server's clock.
    pub fn left(&self, now: u64) -> Duration {
        LEASE.saturating_sub(Duration::from_micros(now.saturating_sub(self.time)))
    }
}

/// The markers of one topic.
#[derive(Clone, Copy)]
pub struct Markers<'a> {
    pub log: &'a ChannelLog,
    pub topic: &'a str,
}

impl Markers<'_> {
    fn subject(&self) -> String {
        format::marker_subject(&self.log.subject_prefix, self.topic)
    }

    async fn find(&self, lookup: Lookup<'_>) -> Result<Option<StoredMarker>, Error> {
        Ok(StoredMarker::of(self.log.call(self.log.raw.message(lookup)).await?))
    }

    pub async fn last(&self) -> Result<Option<StoredMarker>, Error> {
        self.find(Lookup::Last(&self.subject())).await
    }

    /// The first past this sequence.
    pub async fn after(&self, sequence: u64) -> Result<Option<StoredMarker>, Error> {
        self.find(Lookup::After(sequence, &self.subject())).await
    }

    /// As [`last`](Self::last), but where retention has left a run events and no marker, its last event
    /// stands for one, with no sequence. Such a run counts as open, since an end comes later and would still be
    /// there. One whose event was stored just after its cancel is open until its lease runs out.
    pub async fn last_sign(&self) -> Result<Option<StoredMarker>, Error> {
        if let Some(last) = self.last().await? {
            return Ok(Some(last));
        }
        let event = self.log.last_message(&format::event_subject(&self.log.subject_prefix, self.topic)).await?;
        let sign = event.and_then(|event| {
            let run = format::run_of(&event).filter(|run| *run < event.sequence)?;
            Some(StoredMarker { marker: Marker { run, end: None }, sequence: 0, time: event.time })
        });
        // The event may be of a run that has started, or even ended, since the first question.
        Ok(if sign.is_some() { self.last().await?.or(sign) } else { None })
    }

    /// Gives its sequence, or `None` if the topic's last marker isn't `after`. With a `key`, it may be tried again.
    /// `events` is the count of a complete run.
    pub async fn mark(
        &self,
        after: u64,
        (marker, events): (Marker, Option<u64>),
        key: Option<&str>,
    ) -> Result<Option<u64>, Error> {
        match self.log.raw.append(format::marker(self.subject(), (marker, events), after, key)).await {
            Ok(ack) => {
                marker.end.inspect(|outcome| self.log.metrics.runs.inc(outcome.reason()));
                Ok(Some(ack.sequence))
            }
            Err(Error::Refused { code, .. }) if WRONG_LAST_SEQUENCE.contains(&code) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// How a run ended that had a marker at this sequence, and that a later run has followed.
    pub async fn end_of(&self, run: u64, mut sequence: u64) -> Result<Outcome, Error> {
        loop {
            let next = self.after(sequence).await?;
            match next.filter(|next| next.marker.run == run) {
                Some(next) if next.is_open() => sequence = next.sequence,
                next => return Ok(next.and_then(|next| next.marker.end).unwrap_or(Outcome::Aborted)),
            }
        }
    }

    /// Ends the topic's open run, if it has one, and if that is the `meant` one.
    pub async fn end_run(&self, mut meant: Option<u64>, outcome: Outcome) -> Result<(), Error> {
        let deadline = Instant::now() + LAST_CHANCE;
        while let Some(last) = self.last_sign().await?.filter(StoredMarker::is_open) {
            let marker = Marker { run: *meant.get_or_insert(last.marker.run), end: Some(outcome) };
            if marker.run != last.marker.run || self.mark(last.sequence, (marker, None), None).await?.is_some() {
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
    pub async fn make_way(&self, now: u64) -> Result<Option<u64>, Error> {
        let mut last = self.last_sign().await?;
        if let Some(lapsed) = last.filter(|last| last.is_open() && last.left(now).is_zero()) {
            sleep(LAST_CHANCE).await;
            self.abort(lapsed).await?;
            last = self.last_sign().await?;
        }
        Ok(last.map_or(Some(0), |last| (!last.is_open()).then_some(last.sequence)))
    }

    /// Ends a run whose lease has run out. If the topic has a marker that the caller doesn't know, it gives that
    /// instead.
    pub async fn abort(&self, lapsed: StoredMarker) -> Result<Option<StoredMarker>, Error> {
        let after = match self.last().await? {
            // The run's own markers have been deleted.
            Some(last) if last.ends_a_run_before(lapsed) => last.sequence,
            Some(last) if (last.sequence, last.time) != (lapsed.sequence, lapsed.time) => return Ok(Some(last)),
            Some(last) => last.sequence,
            // Retention has taken the marker, and its readers still wait.
            None => 0,
        };
        let marker = Marker { end: Some(Outcome::Aborted), ..lapsed.marker };
        if self.mark(after, (marker, None), None).await?.is_some() {
            warn!(
                channel = self.log.metrics.channel,
                run = marker.run,
                "a run is aborted: its gateway has stopped renewing it"
            );
        }
        Ok(None)
    }
}
