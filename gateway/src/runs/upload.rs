//! One request's writing of a run. No failure can leave a hole in its events, repeat one, or change their order.
//!
//! Events go to JetStream in chains. A chain's first event is stored only while the request has its [`Claim`], and each
//! further one only if it directly follows the one before in the stream. So what is stored of a chain is always its
//! start, and the request needs no answer before it sends the next event.

use std::{cell::Cell, sync::Arc};

use tokio::{
    sync::Mutex,
    task::spawn_local,
    time::{Instant, timeout_at},
};

use super::{
    claim::{Claim, Doubt, Halt, Pace, Patience, Start, persistently},
    leases::{Interest, Leases},
    markers::Markers,
    past,
};
use crate::{
    feed::Feed,
    log::{
        Error, EventLog,
        format::{self, Condition, Details, WRONG_LAST_KEY, WRONG_LAST_SEQUENCE},
    },
    protocol::{
        run::{Extent, Outcome, Serial},
        upload::Uploaded,
    },
};

/// How often a start looks again after losing a race.
const START_TRIES: usize = 4;

/// If it is dropped while its run is open, a run without a name is aborted.
pub struct Upload {
    feed: Arc<Feed>,
    writer: Arc<dyn EventLog>,
    topic: Box<str>,
    /// Locked for each write, since a renewal would stop the events that are on their way.
    claim: Mutex<Claim>,
    is_named: bool,
    has_ended: Cell<bool>,
    is_busy: Cell<bool>,
    /// The most events in the next chain. It shrinks where others' messages keep breaking chains.
    longest_chain: Cell<usize>,
    /// The last key that was used. The first is random.
    key: Cell<u64>,
    interest: Interest,
}

pub struct Busy<'a>(&'a Cell<bool>);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.set(false);
    }
}

/// Ends the topic's open run, if it has one.
pub async fn cancel(feed: &Feed, topic: &str) -> Result<(), Error> {
    Markers { log: &feed.log, topic }.end_run(None, Outcome::Cancelled).await
}

impl Upload {
    /// The most events that one call of [`store`](Self::store) should get.
    pub const MOST_EVENTS: usize = 512;
    const KEY_BYTES: usize = 16;

    /// Starts a run without a name. `None` if the topic has an open run. Events are stored through `writer`, and markers
    /// through the feed's log.
    pub async fn start(feed: Arc<Feed>, writer: Arc<dyn EventLog>, topic: &str) -> Result<Option<Self>, Halt> {
        let (markers, interest) = (Markers { log: &feed.log, topic }, Leases::of(&feed)?.interest(topic));
        for _ in 0..START_TRIES {
            let view = feed.view().await?;
            let last = markers.current(view.stream.now).await?;
            match Claim::start(markers, (&view, last.as_ref()), Details::default(), Pace::UNNAMED).await? {
                Start::Claimed(claim) => return Ok(Some(Self::new(feed, writer, topic, *claim, interest))),
                Start::TopicIsBusy => break,
                Start::LookAgain => {}
            }
        }
        Ok(None)
    }

    /// `interest` must be from before the claim, so that no later marker is missed.
    pub(super) fn new(
        feed: Arc<Feed>,
        writer: Arc<dyn EventLog>,
        topic: &str,
        claim: Claim,
        interest: Interest,
    ) -> Self {
        Self {
            feed,
            writer,
            topic: topic.into(),
            is_named: claim.last.is_named(),
            claim: Mutex::new(claim),
            has_ended: Cell::new(false),
            is_busy: Cell::new(false),
            longest_chain: Cell::new(Self::MOST_EVENTS),
            key: Cell::new(fastrand::u64(..)),
            interest,
        }
    }

    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// The size of the key that each of so many events gets, if they get any.
    pub fn key_bytes(&self, events: usize) -> Option<usize> {
        (events > 1 && !self.feed.log.last_state().replicated).then_some(Self::KEY_BYTES)
    }

    /// What the request knows to be stored.
    pub async fn stored(&self) -> Extent {
        self.claim.lock().await.last.details.stored
    }

    /// Also counts what it had sent when it was stopped, and what others have added, if NATS answers in time.
    pub async fn stored_in_all(&self, deadline: Instant) -> Extent {
        let Claim { last, doubt, .. } = self.claim.lock().await.clone();
        if doubt.is_none() && !self.is_named {
            return last.details.stored;
        }
        let counted = timeout_at(deadline, Box::pin(past::extent(&self.feed, &self.topic, &last))).await;
        counted.ok().and_then(Result::ok).unwrap_or(last.details.stored)
    }

    pub async fn store(&self, events: &[Uploaded]) -> Result<(), Halt> {
        let claim = &mut *self.claim.lock().await;
        let (first, mut patience) = (claim.last.details.stored.events, Patience::NEW);
        loop {
            let before = claim.last.details.stored.events;
            let step = match events.get((before - first) as usize..) {
                _ if claim.doubt.is_some() || claim.is_void(&self.feed) => {
                    Box::pin(claim.mark(&self.feed, &self.topic, None)).await
                }
                Some(rest @ [_, ..]) => self.send(claim, rest).await,
                _ => return Ok(()),
            };
            let added = claim.last.details.stored.events - before;
            self.feed.log.metrics.published_events.inc_by(added);
            if added > 0 {
                patience = Patience::NEW;
            }
            if let Err(halt) = step {
                patience.bear(halt).await.inspect_err(|halt| self.note(halt))?;
            }
        }
    }

    /// Sends one chain, from the start of `events`.
    async fn send(&self, claim: &mut Claim, events: &[Uploaded]) -> Result<(), Halt> {
        let window = &self.interest.leases.window;
        let length =
            if events.len() > 1 && window.takes_chains(&self.feed).await? { self.longest_chain.get() } else { 1 };
        let (events, log) = (&events[..events.len().min(length)], &self.feed.log);
        let place = window.enter(events.len()).await;
        let (subject, markers) =
            (format::event_subject(&log.subject_prefix, &self.topic), Markers { log, topic: &self.topic }.subject());
        let (mut reached, mut last_key) = (claim.last.details.stored, None::<String>);
        let mut messages = events.iter().enumerate().map(|(index, event)| {
            let bytes = reached.bytes.zip(event.reach);
            let serial = Serial { upload: claim.last.details.upload, number: reached.events as u32, bytes };
            reached = with(reached, event);
            let key = (index + 1 < events.len()).then(|| self.new_key());
            let follows = std::mem::replace(&mut last_key, key);
            let condition =
                follows.as_deref().map_or(Condition::LastMarker(&markers, claim.last.sequence), Condition::LastKey);
            format::run_event(subject.clone(), (claim.last.marker.run, serial), event, condition, last_key.as_deref())
        });
        claim.doubt = Some(Doubt::Unanswered);
        let outcomes = match events.len() {
            1 if let Some(only) = messages.next() => vec![place.write(self.writer.append(only)).await],
            _ => place.write(self.writer.append_all(messages.collect())).await,
        };
        let acks = outcomes.iter().map_while(|outcome| outcome.as_ref().ok());
        let stored = acks.clone().count();
        claim.known_through = acks.last().map_or(claim.known_through, |ack| ack.sequence);
        claim.last.details.stored = events[..stored].iter().fold(claim.last.details.stored, with);
        match outcomes.into_iter().nth(stored).and_then(Result::err) {
            None => self.longest_chain.set(Self::MOST_EVENTS.min(self.longest_chain.get() + stored)),
            Some(Error::Refused { code: WRONG_LAST_KEY, .. }) => self.longest_chain.set(stored.max(2)),
            Some(error @ Error::Refused { code, .. }) if WRONG_LAST_SEQUENCE.contains(&code) => {
                claim.doubt = Some(Doubt::Refused);
                return Err(error.into());
            }
            Some(error) => return Err(error.into()),
        }
        claim.doubt = None;
        Ok(())
    }

    fn new_key(&self) -> String {
        self.key.update(|key| key.wrapping_add(1));
        format!("{:x}", self.key.get())
    }

    /// A named run is renewed only while something happens to it, so that one whose sender has died lapses. Call this
    /// when the sender has sent anything.
    pub async fn hear_sender(&self) -> Result<(), Halt> {
        if self.is_named && self.claim.lock().await.is_due() {
            Box::pin(self.mark(None)).await?;
        }
        Ok(())
    }

    /// Hold this while the sender has to wait for the gateway.
    pub fn keep_renewing(&self) -> Busy<'_> {
        self.is_busy.set(true);
        Busy(&self.is_busy)
    }

    /// Renews the run until it has an end that this request didn't choose, or another writer.
    pub async fn hold(&self) -> Halt {
        let (mut markers, mut looked) = (self.interest.markers.subscribe(), None);
        // One may have come since the claim was made.
        markers.mark_changed();
        loop {
            let (renewed, renewal) = {
                let claim = self.claim.lock().await;
                (claim.renewed, claim.pace.renewal)
            };
            let next = looked.filter(|_| renewed + renewal <= Instant::now()).unwrap_or(renewed) + renewal;
            let outcome = match timeout_at(next, markers.changed()).await {
                Ok(_) => {
                    let sequence = *markers.borrow_and_update();
                    Box::pin(self.heed(sequence)).await
                }
                Err(_) if self.is_named && !self.is_busy.get() || !self.claim.lock().await.is_due() => {
                    looked = Some(Instant::now());
                    Ok(())
                }
                Err(_) => Box::pin(self.mark(None)).await,
            };
            if let Err(halt) = outcome {
                return halt;
            }
        }
    }

    /// The topic has a marker at this sequence.
    async fn heed(&self, sequence: u64) -> Result<(), Halt> {
        let claim = &mut *self.claim.lock().await;
        if sequence <= claim.last.sequence {
            return Ok(());
        }
        persistently(async || claim.check(&self.feed, &self.topic).await).await.inspect_err(|halt| self.note(halt))
    }

    /// Gives the run's end, which is another if that was stored first. It fails if the run is another request's by now.
    pub async fn end(&self, outcome: Outcome) -> Result<Outcome, Halt> {
        if outcome == Outcome::Complete {
            // So that the feed has noticed if the stream has lost some of the run.
            persistently(async || Ok(self.feed.view().await?)).await?;
        }
        match self.mark(Some(outcome)).await {
            Ok(()) => Ok(outcome),
            Err(Halt::Ended(stored)) => Ok(stored),
            Err(halt) => Err(halt),
        }
    }

    async fn mark(&self, end: Option<Outcome>) -> Result<(), Halt> {
        let claim = &mut *self.claim.lock().await;
        if let Some(outcome) = claim.last.marker.end {
            return Err(Halt::Ended(outcome));
        }
        persistently(async || claim.mark(&self.feed, &self.topic, end).await).await.inspect_err(|halt| self.note(halt))
    }

    fn note(&self, halt: &Halt) {
        self.has_ended.update(|has_ended| has_ended || matches!(halt, Halt::Ended(_)));
    }

    /// Leaves the run open, for a next request that may come to this gateway.
    pub async fn park(&self) -> Result<(), Halt> {
        if self.claim.lock().await.is_far_past_its_marker() {
            self.mark(None).await?;
        }
        let claim = self.claim.lock().await.clone();
        self.interest.leases.parking.leave(&self.topic, claim, &self.feed.log.account);
        Ok(())
    }
}

/// What a run has once this event is added.
fn with(before: Extent, event: &Uploaded) -> Extent {
    Extent { events: before.events + 1, bytes: event.reach }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !self.is_named && !self.has_ended.get() {
            let (feed, topic, run) = (self.feed.clone(), self.topic.clone(), self.claim.get_mut().last.marker.run);
            // If this fails too, the lease runs out.
            spawn_local(async move {
                let markers = Markers { log: &feed.log, topic: &topic };
                persistently(async || Ok(markers.end_run(Some(run), Outcome::Aborted).await?)).await
            });
        }
    }
}
