//! A topic's markers: finding them, and adding one.
//!
//! A marker is stored only if the topic's last one is still the one that its writer saw. So a topic has one open run,
//! and a run has one end, whichever gateways write them.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::{
    log::{
        ChannelLog, Error, Lookup,
        format::{self, Details, StoredMarker, WRONG_LAST_SEQUENCE},
    },
    protocol::run::{Marker, Outcome, RunId},
};

/// A run that is being written gets a marker this often, or more often if its lease is short.
pub const RENEWAL: Duration = Duration::from_secs(8);
/// A run without a name that has had none for this long is aborted.
pub const LEASE: Duration = Duration::from_secs(22);
/// What is left of a lease at least, for an uploader that has only just got NATS back.
pub const LAST_CHANCE: Duration = Duration::from_secs(3);
/// A cluster takes no marker while one of the run's events is being replicated, so a writer tries often.
pub const BETWEEN_TRIES: Duration = Duration::from_millis(3);

impl StoredMarker {
    pub fn is_open(&self) -> bool {
        self.marker.end.is_none()
    }

    /// It ends a run that began before the stream was reset, and so under a sequence that now means another message.
    pub fn is_from_before_a_reset(&self) -> bool {
        !self.is_open() && self.marker.run >= self.sequence
    }

    /// Such an end means nothing to the readers of `other`'s run, who still need their own. A run from before a reset may
    /// have the higher number, so the order in which the two were stored counts too.
    pub fn ends_a_run_before(&self, other: &Self) -> bool {
        let (own, others) = (self.marker.run, other.marker.run);
        !self.is_open() && (own < others || own > others && self.time < other.time)
    }

    pub fn is_of(&self, id: &RunId) -> bool {
        self.details.id.as_ref() == Some(id)
    }

    pub fn is_named(&self) -> bool {
        self.marker.lease_ms > 0
    }

    pub fn lease(&self) -> Duration {
        if self.is_named() { Duration::from_millis(self.marker.lease_ms.into()) } else { LEASE }
    }

    /// `now` is the server's time.
    pub fn age(&self, now: u64) -> Duration {
        Duration::from_micros(now.saturating_sub(self.time))
    }

    /// What is left of its lease.
    pub fn left(&self, now: u64) -> Duration {
        self.lease().saturating_sub(self.age(now))
    }

    pub fn has_lapsed(&self, now: u64) -> bool {
        self.is_open() && self.left(now).is_zero()
    }
}

/// The markers of one topic.
#[derive(Clone, Copy)]
pub struct Markers<'a> {
    pub log: &'a ChannelLog,
    pub topic: &'a str,
}

impl Markers<'_> {
    pub fn subject(&self) -> String {
        format::marker_subject(&self.log.subject_prefix, self.topic)
    }

    async fn find(&self, lookup: Lookup<'_>) -> Result<Option<StoredMarker>, Error> {
        let Some(mut found) = self.read(lookup).await? else { return Ok(None) };
        // An earlier release ends a named run with a marker that lacks its id. The run's marker before has that.
        if !found.is_open() && !found.has_full_count && found.details.upload == 0 && found.previous > 0 {
            let before = Box::pin(self.read(Lookup::After(found.previous - 1, &self.subject()))).await?;
            if let Some(before) = before.filter(|before| before.marker.run == found.marker.run) {
                found.details = before.details;
            }
        }
        Ok(Some(found))
    }

    async fn read(&self, lookup: Lookup<'_>) -> Result<Option<StoredMarker>, Error> {
        Ok(self.log.call(self.log.raw.message(lookup)).await?.as_ref().and_then(format::read_marker))
    }

    pub async fn last(&self) -> Result<Option<StoredMarker>, Error> {
        self.find(Lookup::Last(&self.subject())).await
    }

    /// The first past this sequence.
    pub async fn after(&self, sequence: u64) -> Result<Option<StoredMarker>, Error> {
        self.find(Lookup::After(sequence, &self.subject())).await
    }

    pub async fn at(&self, sequence: u64) -> Result<Option<StoredMarker>, Error> {
        let Some(before) = sequence.checked_sub(1) else { return Ok(None) };
        Ok(self.after(before).await?.filter(|found| found.sequence == sequence))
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
            Some(StoredMarker { marker: Marker::new(run, None), time: event.time, ..StoredMarker::default() })
        });
        // The event may be of a run that has started, or even ended, since the first question.
        Ok(if sign.is_some() { self.last().await?.or(sign) } else { None })
    }

    /// The [last sign](Self::last_sign), once a named run whose lease has run out has been aborted. A gateway watches
    /// a named run only while it has a reader, so this is how the others end.
    pub async fn current(&self, now: u64) -> Result<Option<StoredMarker>, Error> {
        self.settle(self.last_sign().await?, now).await
    }

    /// The same, for a caller that has just read the last sign.
    pub async fn settle(&self, last: Option<StoredMarker>, now: u64) -> Result<Option<StoredMarker>, Error> {
        let Some(lapsed) = last.as_ref().filter(|last| last.is_named() && last.has_lapsed(now)) else {
            return Ok(last);
        };
        self.abort(lapsed).await?;
        self.last_sign().await
    }

    /// Gives its sequence, or `None` if the topic's last marker isn't `after`.
    pub async fn mark(&self, after: u64, marker: Marker, details: &Details) -> Result<Option<u64>, Error> {
        match self.log.raw.append(format::marker(self.subject(), marker, details, after)).await {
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
            let marker = Marker { end: Some(outcome), ..last.marker };
            if *meant.get_or_insert(marker.run) != marker.run
                || self.mark(last.sequence, marker, &last.details).await?.is_some()
            {
                break;
            }
            if Instant::now() > deadline {
                return Err(Error::TimedOut);
            }
            sleep(BETWEEN_TRIES).await;
        }
        Ok(())
    }

    /// Ends a run whose lease has run out. If the topic has a marker that the caller doesn't know, it gives that
    /// instead.
    pub async fn abort(&self, lapsed: &StoredMarker) -> Result<Option<StoredMarker>, Error> {
        let (after, details) = match self.last().await? {
            // The run's own markers have been deleted.
            Some(last) if last.ends_a_run_before(lapsed) => (last.sequence, lapsed.details.clone()),
            Some(last) if (last.sequence, last.time) != (lapsed.sequence, lapsed.time) => return Ok(Some(last)),
            Some(last) => (last.sequence, last.details),
            // Retention has taken the marker, and its readers still wait.
            None => (0, lapsed.details.clone()),
        };
        let marker = Marker { end: Some(Outcome::Aborted), ..lapsed.marker };
        if self.mark(after, marker, &details).await?.is_some() {
            let cause = if lapsed.is_named() { "it has had no request" } else { "its gateway has stopped renewing it" };
            warn!(channel = self.log.metrics.channel, run = marker.run, "a run is aborted: {cause}");
        }
        Ok(None)
    }

    fn record_subject(&self, id: &RunId) -> String {
        format::marker_subject(&self.log.subject_prefix, &format::record_name(self.topic, id))
    }

    /// The last marker of the run with this id, if a later run has followed it or it was cancelled in advance.
    pub async fn record(&self, id: &RunId) -> Result<Option<StoredMarker>, Error> {
        let found = self.log.call(self.log.raw.message(Lookup::Last(&self.record_subject(id)))).await?;
        Ok(found.as_ref().and_then(format::read_record))
    }

    /// Call before a run follows the one that `last` has ended. So every named run is its topic's last, or has a record.
    pub async fn keep_record(&self, last: &StoredMarker) -> Result<(), Error> {
        let Some(id) = &last.details.id else { return Ok(()) };
        match self.log.raw.append(format::record(self.record_subject(id), last)).await {
            Err(Error::Refused { code, .. }) if WRONG_LAST_SEQUENCE.contains(&code) => Ok(()),
            stored => stored.map(drop),
        }
    }

    /// The last marker of the run with this id. `last` is the topic's, which must have been read before this call.
    pub async fn of_named(&self, id: &RunId, last: Option<&StoredMarker>) -> Result<Option<StoredMarker>, Error> {
        match last.filter(|last| last.is_of(id)) {
            Some(last) => Ok(Some(last.clone())),
            None => self.record(id).await,
        }
    }
}
