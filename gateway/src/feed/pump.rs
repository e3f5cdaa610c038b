//! Moves a stream's new messages into the ring, and after any interruption judges where it stands.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::{
    live::{LiveEnd, SECOND_LOOK},
    memory::Memory,
};
use crate::{
    history::Session,
    log::{Consumer, DeliverPolicy, Error, Item, Stored, StreamState, format, shortest_life},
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
    started: bool,
    /// The next message may be what cost us the connection.
    suspects_irregular: bool,
    failures: u32,
    /// When the pump last knew that it had every message.
    caught_up: Instant,
}

pub async fn run(live: &LiveEnd, memory: &Memory) {
    let mut pump =
        Pump { live, memory, started: false, suspects_irregular: false, failures: 0, caught_up: Instant::now() };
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
        let (mut reader, mut stream) = self.open().await?;
        let mut unannounced = 0;
        loop {
            let item = match reader.try_next() {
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
                        None => reader.next().await?,
                    }
                }
            };
            if std::mem::take(&mut self.failures) > 0 {
                info!(channel = self.live.log.metrics.channel, "the feed is back");
            }
            match item {
                Item::Message(message) => self.take(&message, reader.pending(), &mut stream).await?,
                Item::Idle(passed) if passed > self.head().sequence && self.is_loss(0, &mut stream).await? => {
                    self.live.ring.write().skip_to(Position::end_of(&stream));
                }
                Item::Idle(_) => {
                    self.live.health.heard.store(clock::steady_ms(), Ordering::Relaxed);
                    self.caught_up = Instant::now();
                    continue;
                }
            }
            if reader.pending() == 0 {
                self.caught_up = Instant::now();
            }
            unannounced += 1;
        }
    }

    /// Makes a consumer that goes on from the head, having first moved the head if it must.
    async fn open(&mut self) -> Result<(Box<dyn Consumer>, StreamState), Error> {
        let LiveEnd { log, ring, .. } = self.live;
        let _turn = log.raw.reserve_upkeep().await;
        if !self.started {
            let end = Position::end_of(&log.raw.state().await?);
            ring.write().skip_to(end);
            self.started = true;
        }
        loop {
            // The consumer comes before the verdict. The other way round, the stream could be recreated
            // in between, and the consumer would skip its first messages in silence.
            let connection = log.raw.connection().ok_or(Error::Disconnected)?;
            let mut reader = log.raw.consume(DeliverPolicy::After(self.head().sequence)).await?;
            let (mut stream, mut verdict) = self.judge().await?;
            if verdict == Err(Gap::Reset) && stream.replicated {
                sleep(SECOND_LOOK).await;
                (stream, verdict) = self.judge().await?;
            }
            if let Err(gap) = verdict {
                warn!(channel = self.live.log.metrics.channel, reason = gap.reason(), "the feed has met a gap");
                match gap {
                    Gap::Expired => ring.write().skip_to(Position::end_of(&stream)),
                    Gap::Reset | Gap::Unknown => ring.write().reset(Position::end_of(&stream)),
                }
            } else if !self.step_over_irregular(&mut stream).await? {
                log.remember(Arc::new(stream.clone()));
                self.live.session.set(Ok(Session { connection, created: stream.created }));
                if reader.pending() == 0 {
                    self.caught_up = Instant::now();
                }
                reader.report_delivering(self.live.health.is_delivering.clone());
                return Ok((reader, stream));
            }
            self.live.wake_streams();
        }
    }

    /// Judges the head, and also the furthest position that a subscriber may have been given.
    async fn judge(&self) -> Result<(StreamState, Result<(), Gap>), Error> {
        let (head, furthest) = (self.head(), self.live.ring.read().furthest());
        let stream = self.live.log.raw.state().await?;
        let verdict = async |position: Position| {
            Ok::<_, Error>(position.judge(&stream, self.live.log.stored_time(position, &stream).await?))
        };
        let verdict = match furthest != head && verdict(furthest).await? == Err(Gap::Reset) {
            true => Err(Gap::Reset),
            false => verdict(head).await?,
        };
        Ok((stream, verdict))
    }

    /// Takes by request the messages that no consumer can deliver, and tells whether there were any.
    async fn step_over_irregular(&mut self, stream: &mut StreamState) -> Result<bool, Error> {
        let start = self.head();
        while self.suspects_irregular {
            match self.live.log.match_after(stream, (self.head().sequence, stream.last_sequence), ">").await? {
                Some(message) if message.breaks_consumers => {
                    let (channel, sequence) = (&self.live.log.metrics.channel, message.sequence);
                    warn!(channel, sequence, "a NATS message has a malformed subject or header: mend its publisher");
                    self.take(&message, u64::MAX, stream).await?;
                    self.memory.enforce();
                }
                _ => self.suspects_irregular = false,
            }
        }
        Ok(self.head() != start)
    }

    /// `pending` messages follow this one.
    async fn take(&self, message: &Stored, pending: u64, stream: &mut StreamState) -> Result<(), Error> {
        let (live, head) = (self.live, self.head());
        if message.sequence <= head.sequence {
            return Ok(());
        }
        if message.sequence > head.sequence + 1 && self.is_loss(pending.saturating_add(1), stream).await? {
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

    /// Whether sequences that the consumer has skipped were lost, where `held` messages were past them. No limit of
    /// time can have taken what was published since the pump last had everything, nor one of size from so few.
    async fn is_loss(&self, held: u64, stream: &mut StreamState) -> Result<bool, Error> {
        let behind = self.caught_up.elapsed().as_micros() as u64;
        if stream.holes_are_normal()
            && shortest_life(stream).is_none_or(|life| behind < life)
            && stream.evicts_from.is_none_or(|least| held < least)
        {
            return Ok(false);
        }
        *stream = self.live.log.raw.state().await?;
        let had_everything = Position { time: stream.now.saturating_sub(behind), ..self.head() };
        Ok(had_everything.loses_by_any_hole(stream) || had_everything.is_overtaken(stream))
    }

    fn head(&self) -> Position {
        self.live.head().1
    }
}
