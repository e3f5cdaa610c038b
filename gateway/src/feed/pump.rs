//! Moves a stream's new messages into the ring, and after any interruption judges where it stands.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::time::sleep;
use tracing::{info, warn};

use super::{
    live::{LiveEnd, SECOND_LOOK},
    memory::Memory,
    source::Source,
};
use crate::{
    history::Session,
    log::{DeliverPolicy, Error, Item, Stored, StreamState, format},
    process::{
        clock,
        trace::{self, Delivery},
    },
    protocol::{
        event::Event,
        position::{Gap, Position},
        run::Part,
    },
    shares,
};

const RETRY_STEP: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_millis(500);
/// Messages taken between two wake-ups of the workers, while more are waiting.
const BURST: usize = 256;
/// A longer payload may take a worker too long to encode.
const LARGE: usize = 32 << 10;

struct Pump<'a> {
    live: &'a LiveEnd,
    memory: &'a Memory,
    /// It has set the ring's head to the stream's end, where it starts.
    has_started: bool,
    /// How many sessions it has had.
    sessions: u32,
    /// The next message may be what cost us the connection.
    suspects_irregular: bool,
    failures: u32,
}

pub async fn run(live: &LiveEnd, memory: &Memory) {
    let mut pump = Pump { live, memory, has_started: false, sessions: 0, suspects_irregular: false, failures: 0 };
    loop {
        let moved = live.log.raw.settle().await;
        let error = tokio::select! {
            biased;
            Err(error) = pump.follow() => error,
            () = live.restart.notified() => Error::Interrupted("the consumer no longer follows the stream".to_owned()),
            () = moved => {
                // The namespace has another connection to NATS now, and the pump goes on there.
                live.wake_streams();
                continue;
            }
        };
        live.wake_streams();
        if pump.failures == 0 {
            live.log.metrics.feed_restarts.inc();
            warn!(channel = live.log.metrics.channel, %error, "the feed is interrupted");
        }
        pump.suspects_irregular |= matches!(error, Error::ConnectionLost);
        live.session.set(Err(error));
        sleep((RETRY_STEP * pump.failures).min(LONGEST_RETRY)).await;
        pump.failures = pump.failures.saturating_add(1);
    }
}

impl Pump<'_> {
    async fn follow(&mut self) -> Result<Infallible, Error> {
        let mut source = self.open().await?;
        let mut unannounced = 0;
        loop {
            let item = match source.try_next() {
                Some(item) if unannounced < BURST && !shares::is_time_to_yield() => item?,
                waiting => {
                    if std::mem::take(&mut unannounced) > 0 {
                        self.live.health.heard.store(clock::steady_ms(), Ordering::Relaxed);
                        self.live.wake_streams();
                        self.memory.enforce();
                    }
                    shares::pace().await;
                    match waiting {
                        Some(item) => item?,
                        None => source.consumer.next().await?,
                    }
                }
            };
            if std::mem::take(&mut self.failures) > 0 {
                info!(channel = self.live.log.metrics.channel, "the feed is back");
            }
            let was_idle = matches!(item, Item::Idle(_));
            match item {
                Item::Message(message) => self.take(&message, &mut source).await?,
                Item::Idle(passed) => self.rest_at(passed, &mut source).await?,
            }
            (source.was_idle, unannounced) = (was_idle, unannounced + usize::from(!was_idle));
        }
    }

    /// Makes a consumer that goes on from the head, having first moved the head if it must.
    async fn open(&mut self) -> Result<Source, Error> {
        let LiveEnd { log, ring, .. } = self.live;
        let _turn = log.raw.reserve_upkeep().await;
        if !self.has_started {
            let end = Position::end_of(&log.raw.state().await?);
            ring.write().skip_to(end);
            self.has_started = true;
        }
        loop {
            // The consumer comes before the verdict. The other way round, the stream could be recreated
            // in between, and the consumer would skip its first messages in silence.
            let connection = log.raw.connection().ok_or(Error::Disconnected)?;
            let consumer = log.raw.consume(DeliverPolicy::After(self.head().sequence)).await?;
            let mut source = Source::new(consumer);
            let (mut stream, mut verdict) = self.judge().await?;
            if verdict == Err(Gap::Reset) && stream.replicated {
                sleep(SECOND_LOOK).await;
                (stream, verdict) = self.judge().await?;
            }
            if let Err(gap) = verdict {
                warn!(channel = self.live.log.metrics.channel, reason = gap.reason(), "the feed has met a gap");
                match gap {
                    Gap::Expired => ring.write().skip_to(Position::end_of(&stream)),
                    Gap::Reset | Gap::Unknown => ring.write().reset(Position::end_of(&stream), stream.now),
                }
            } else if !self.step_over_irregular(&stream, &mut source).await? {
                log.remember(Arc::new(stream.clone()));
                self.sessions = self.sessions.wrapping_add(1);
                self.live.session.set(Ok(Session { connection, created: stream.created, number: self.sessions }));
                source.consumer.report_delivering(self.live.health.is_delivering.clone());
                return Ok(source);
            }
            self.live.wake_streams();
        }
    }

    /// Judges the head, and also the furthest position that a subscriber may have been given.
    async fn judge(&self) -> Result<(StreamState, Result<(), Gap>), Error> {
        let (head, furthest) = (self.head(), self.live.ring.read().furthest());
        let log = &self.live.log;
        let stream = log.raw.state().await?;
        if furthest != head && log.shows_reset(furthest, &stream).await? {
            return Ok((stream, Err(Gap::Reset)));
        }
        let stored_time = log.stored_time(head, &stream).await?;
        if stored_time.is_none() {
            // Nothing proves that the ring's events are of this stream, so they must vouch for no reader's id.
            self.live.ring.write().skip_to(head);
        }
        let verdict = head.judge(&stream, stored_time);
        Ok((stream, verdict))
    }

    /// Takes by request the messages that no consumer can deliver, and tells whether there were any.
    async fn step_over_irregular(&mut self, stream: &StreamState, source: &mut Source) -> Result<bool, Error> {
        let start = self.head();
        while self.suspects_irregular {
            match self.live.log.match_after(stream, (self.head().sequence, stream.last_sequence), ">").await? {
                Some(message) if message.breaks_consumers => {
                    let (channel, sequence) = (&self.live.log.metrics.channel, message.sequence);
                    warn!(channel, sequence, "a NATS message has a malformed subject or header: mend its publisher");
                    source.after_arrival = None;
                    self.take(&message, source).await?;
                    self.memory.enforce();
                }
                _ => self.suspects_irregular = false,
            }
        }
        Ok(self.head() != start)
    }

    /// The consumer has nothing to send, and has got as far as `passed`.
    async fn rest_at(&self, passed: u64, source: &mut Source) -> Result<(), Error> {
        let LiveEnd { ring, log, health, .. } = self.live;
        health.heard.store(clock::steady_ms(), Ordering::Relaxed);
        let (epoch, complete) = (self.live.head().0, ring.read().complete());
        if passed <= complete.sequence {
            return Ok(());
        }
        if self.is_loss(source, passed).await? {
            let end = Position::end_of(source.state(log).await?);
            ring.write().skip_to(end);
            self.live.wake_streams();
        } else {
            ring.write().prove_complete(epoch, Position { sequence: passed, ..complete });
        }
        Ok(())
    }

    async fn take(&self, message: &Stored, source: &mut Source) -> Result<(), Error> {
        let (live, head) = (self.live, self.head());
        if message.sequence <= head.sequence {
            return Ok(());
        }
        let skips = message.sequence > head.sequence + 1 && message.sequence > live.ring.read().complete().sequence + 1;
        if skips && Box::pin(self.is_loss(source, message.sequence)).await? {
            live.ring.write().skip_to(Position::bare(message.sequence - 1));
        }
        let is_large = message.payload.len() > LARGE;
        let mut event = if is_large { Box::pin(self.large_event(message)).await } else { live.log.event(message) };
        if let Some(marker @ Event { part: Part::Marker(_), .. }) = &event {
            live.observer.get().inspect(|observer| observer.notice(marker));
        } else if let Some(event) = &mut event {
            let workers = live.workers.load(Ordering::Relaxed);
            event.delivery = message.header(trace::HEADER).and_then(|parent| Delivery::start(parent, workers));
            live.log.metrics.received_events.inc();
        }
        live.ring.write().push(format::position(message), event);
        Ok(())
    }

    async fn large_event(&self, message: &Stored) -> Option<Event> {
        let (live, copy, prefix) = (self.live, message.clone(), self.live.log.subject_prefix.clone());
        live.log.note(message);
        live.log.account.offload(move || format::read_event(&copy, &prefix)).await
    }

    /// Whether the sequences that the consumer has just skipped may have held events that are lost. Only the leader's
    /// present word will do: the stream's limits may have changed since the pump began. It has got to `reached`.
    async fn is_loss(&self, source: &mut Source, reached: u64) -> Result<bool, Error> {
        let (complete, was_idle) = (self.live.ring.read().complete(), source.was_idle);
        let stream = source.state(&self.live.log).await?;
        if stream.last_sequence < reached || self.live.session.get().is_ok_and(|own| own.created != stream.created) {
            return Err(Error::Interrupted("the stream has changed".to_owned()));
        }
        // A stream's only copy sends to a waiting consumer at once. A replica that lags may send heartbeats all along.
        let is_prompt = was_idle && !stream.replicated && stream.retention_edited <= complete.time;
        let time = if is_prompt { stream.now } else { complete.time };
        Ok(Position { time, ..complete }.loses_by_skip(stream))
    }

    fn head(&self) -> Position {
        self.live.head().1
    }
}
