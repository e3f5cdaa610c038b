//! A run with a name, as a request finds it, claims it, keeps it alive or cancels it.

use std::sync::Arc;

use tokio::time::{Instant, sleep};

use super::{
    claim::{Claim, Halt, Pace, Start},
    leases::Leases,
    markers::{BETWEEN_TRIES, LAST_CHANCE, Markers},
    past,
    repeat::Repeat,
    upload::Upload,
};
use crate::{
    feed::Feed,
    history::View,
    log::{
        Error, EventLog,
        format::{self, Details, StoredMarker},
    },
    protocol::{
        refusal::Refusal,
        run::{Extent, Marker, Outcome, RunId},
    },
};

pub struct Named<'a> {
    pub feed: &'a Arc<Feed>,
    pub topic: &'a str,
    pub id: &'a RunId,
    /// The channel's own. A run that has asked for a shorter lease is still its writer's for this long, unless a reader
    /// or another run has had it aborted.
    pub longest: Pace,
}

/// A run as it stands.
#[derive(Clone, Default)]
pub struct Found {
    pub stored: Extent,
    pub end: Option<Outcome>,
    /// Its number and its last marker's sequence. Zero if it hasn't started.
    span: (u64, u64),
}

pub enum Opening {
    Claimed(Box<Upload>, Found),
    /// It has ended, or the request can't be its next.
    Unclaimed(Found),
    TopicIsBusy,
}

/// The run's last marker, the topic's, and the view from before both.
struct Look {
    own: Option<StoredMarker>,
    last: Option<StoredMarker>,
    view: View,
}

impl Found {
    fn of(last: &StoredMarker, stored: Extent) -> Self {
        Self { stored, end: last.marker.end, span: (last.marker.run, last.sequence) }
    }

    pub fn has_started(&self) -> bool {
        self.span.0 != 0
    }
}

impl<'a> Named<'a> {
    fn markers(&self) -> Markers<'_> {
        Markers { log: &self.feed.log, topic: self.topic }
    }

    /// What NATS's index counts its record as.
    pub fn record_name(&self) -> String {
        format::record_name(self.topic, self.id)
    }

    async fn look(&self) -> Result<Look, Error> {
        let (markers, view) = (self.markers(), self.feed.view().await?);
        let mut last = markers.last_sign().await?;
        if let Some(own) = last.as_mut().filter(|last| last.is_of(self.id)) {
            own.marker.lease_ms = self.longest.lease_ms;
        }
        let last = markers.settle(last, view.stream.now).await?;
        Ok(Look { own: markers.of_named(self.id, last.as_ref()).await?, last, view })
    }

    async fn describe(&self, last: &StoredMarker) -> Result<Found, Error> {
        Ok(Found::of(last, past::extent(self.feed, self.topic, last).await?))
    }

    /// Also keeps an open run alive, and leaves it to whichever request has it.
    pub async fn ask(&self, pace: Pace) -> Result<Found, Error> {
        let Look { own: Some(mut own), view, .. } = self.look().await? else { return Ok(Found::default()) };
        let found = self.describe(&own).await?;
        if own.is_open() && own.age(view.stream.now) >= pace.renewal {
            (own.details.stored, own.marker.lease_ms) = (found.stored, pace.lease_ms);
            // If another marker has come first, that has renewed the run or ended it.
            self.markers().mark(own.sequence, own.marker, &own.details).await?;
        }
        Ok(found)
    }

    /// The claim that the run's last request left on this gateway, if a request that goes on from `at` fits it. It may
    /// have been taken over since, so only a write or an end shows that the run is as the claim has it.
    pub fn resume(
        &self,
        writer: Arc<dyn EventLog>,
        (offset, is_text): (u64, bool),
        pace: Pace,
    ) -> Option<(Upload, Found)> {
        let interest = Leases::of(self.feed).ok()?.interest(self.topic);
        let claim = interest.leases.parking.take(self.topic)?;
        let found = Found::of(&claim.last, claim.last.details.stored);
        let fits = claim.last.is_of(self.id)
            && (found.stored.offset(), found.stored.bytes.is_some(), claim.pace) == (offset, is_text, pace)
            && !claim.is_void(self.feed);
        fits.then(|| (Upload::new(self.feed.clone(), writer, self.topic, claim, interest), found))
    }

    /// Starts the run or takes it over, for a request at this offset, with `split=none` or without. `admit` is told
    /// when the run had its last marker, unless it is new. That is before anything is written.
    pub async fn open(
        &self,
        writer: Arc<dyn EventLog>,
        (offset, is_text): (u64, bool),
        pace: Pace,
        admit: impl AsyncFn(Option<Instant>) -> Result<(), Refusal>,
    ) -> Result<Result<Opening, Refusal>, Halt> {
        let (interest, mut deadline) = (Leases::of(self.feed)?.interest(self.topic), None);
        let claim = loop {
            let Look { own, last, view } = self.look().await?;
            let marked = |own: &StoredMarker| view.asked.checked_sub(own.age(view.stream.now)).unwrap_or(view.asked);
            match &own {
                Some(own) if !own.is_open() || own.details.stored.bytes.is_some() != is_text => {
                    return Ok(Ok(Opening::Unclaimed(self.describe(own).await?)));
                }
                None if offset > 0 => return Ok(Ok(Opening::Unclaimed(Found::default()))),
                _ if let Err(refusal) = admit(own.as_ref().map(marked)).await => return Ok(Err(refusal)),
                _ => {}
            }
            let claim = match own {
                Some(own) => Claim::take_over((self.feed, self.topic), view.epoch, own, pace).await?,
                None => {
                    let stored = Extent { events: 0, bytes: is_text.then_some(0) };
                    let details = Details { id: Some(self.id.clone()), stored, ..Details::default() };
                    match Claim::start(self.markers(), (&view, last.as_ref()), details, pace).await? {
                        Start::Claimed(claim) => Some(*claim),
                        Start::TopicIsBusy => return Ok(Ok(Opening::TopicIsBusy)),
                        Start::LookAgain => None,
                    }
                }
            };
            match claim {
                // A cancel that came with the start may not have seen it. One of the two always sees the other.
                Some(claim) if claim.last.details.stored.events == 0 && self.was_cancelled_in_advance().await? => {
                    self.markers().end_run(Some(claim.last.marker.run), Outcome::Cancelled).await?;
                }
                Some(claim) => break claim,
                None => sleep(BETWEEN_TRIES).await,
            }
            if Instant::now() > *deadline.get_or_insert(Instant::now() + LAST_CHANCE) {
                return Err(Error::Interrupted("the run's markers keep changing".to_owned()).into());
            }
        };
        let found = Found::of(&claim.last, claim.last.details.stored);
        Ok(Ok(Opening::Claimed(Box::new(Upload::new(self.feed.clone(), writer, self.topic, claim, interest)), found)))
    }

    async fn was_cancelled_in_advance(&self) -> Result<bool, Error> {
        Ok(self.markers().record(self.id).await?.is_some_and(|record| record.marker.run == 0))
    }

    /// Compares a request that begins at `offset` with what the run has from there on.
    pub async fn repeat(&self, found: &Found, offset: u64) -> Result<Repeat<'a>, Error> {
        Repeat::new((self.feed, self.topic), found.span, offset..found.stored.offset()).await
    }

    /// `admit` is asked before a run that hasn't started gets a record.
    pub async fn cancel(&self, admit: impl AsyncFnOnce() -> Result<(), Refusal>) -> Result<Result<(), Refusal>, Error> {
        let (markers, mut own) = (self.markers(), self.look().await?.own);
        if own.is_none() {
            if let Err(refusal) = admit().await {
                return Ok(Err(refusal));
            }
            let details = Details { id: Some(self.id.clone()), ..Details::default() };
            let marker = Marker::new(0, Some(Outcome::Cancelled));
            markers.keep_record(&StoredMarker { marker, details, ..StoredMarker::default() }).await?;
            own = markers.last().await?.filter(|last| last.is_of(self.id));
        }
        if let Some(open) = own.filter(StoredMarker::is_open) {
            markers.end_run(Some(open.marker.run), Outcome::Cancelled).await?;
        }
        Ok(Ok(()))
    }
}
