//! The load generator: opens streams, publishes numbered events, and checks every delivery.
//!
//! It is one thread with no locks. A delivery costs a search for one byte, a comparison of the payload and a
//! comparison of the event's number, all in the buffer that the socket was read into.

mod http1;
mod http2;
mod latency;
mod ledger;
mod long_poll;
mod pace;
mod publishers;
mod roll;
mod seating;
mod stamp;
mod subscribers;
mod target;
#[cfg(test)]
mod tests;
mod uploads;
mod wire;

use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use self::latency::Latencies;
use self::ledger::Ledger;
pub use self::pace::Pace;
use self::pace::{Next, Progress};
use self::publishers::Publishers;
pub use self::roll::{Roll, Telling};
pub use self::seating::Seating;
pub use self::stamp::SMALLEST_PAYLOAD;
use self::stamp::Stamp;
use self::subscribers::Subscribers;
pub use self::target::{Endpoint, Publishing, Shared, Subscribing};
use self::uploads::Uploads;
use self::wire::{Dialer, Flow};
use crate::usage;

/// The longest that reading streams keeps publishers waiting, but for the read under way.
const PUBLISHER_TURN_NS: u64 = 50_000;
/// A server that makes no progress for this long has lost what it still owes.
const PATIENCE: Duration = Duration::from_secs(15);
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const PUBLISHERS: Token = Token(usize::MAX);
/// Streams that may be opening at once: few when they only set the stage, a crowd when their coming is timed.
const OPENING: usize = 64;
const RUSHING: usize = 1000;

/// What one step of a run did, from its first request to its last delivery.
pub struct Outcome {
    pub elapsed: Duration,
    pub events: u64,
    pub deliveries: u64,
    pub median: Duration,
    pub p99: Duration,
    /// The part of one core that the generator used.
    pub generator_share: f64,
    /// If the step was stopped at its time limit, the part of the roll that had been learnt.
    pub cut_short_at: Option<f64>,
}

/// Where a step began.
struct Start {
    at: Instant,
    cpu: Duration,
    events: u64,
    deliveries: u64,
}

/// Notices when a count has stood still for too long.
struct Watchdog {
    count: u64,
    since: Instant,
}

impl Watchdog {
    fn new() -> Self {
        Self { count: 0, since: Instant::now() }
    }

    fn stalled(&mut self, count: u64) -> bool {
        if count != self.count {
            *self = Self { count, since: Instant::now() };
        }
        self.since.elapsed() > PATIENCE
    }
}

pub struct Generator {
    epoch: Instant,
    poll: Poll,
    events: Events,
    dialer: Dialer,
    stamp: Stamp,
    ledger: Ledger,
    subscribers: Subscribers,
    uploads: Option<Uploads>,
}

impl Generator {
    pub fn new(topics: usize, payload_size: usize, ca: Option<&Path>) -> Result<Self> {
        Ok(Self {
            epoch: Instant::now(),
            poll: Poll::new()?,
            events: Events::with_capacity(256),
            dialer: Dialer::new(ca)?,
            stamp: Stamp::new(payload_size),
            ledger: Ledger::new(topics),
            subscribers: Subscribers::new(),
            uploads: None,
        })
    }

    /// From now on, checks what streams are told of their rooms. Opening them then waits until they know it all.
    pub fn call(&mut self, roll: Roll) {
        self.subscribers.roll = Some(roll);
    }

    /// Opens streams until there are `total`, and waits until those that resume have caught up. They take the `ways`
    /// in turn.
    pub fn subscribe(&mut self, ways: &[Subscribing], total: usize) -> Result<Outcome> {
        self.open(ways, total, if ways.iter().any(|how| how.resumes) { RUSHING } else { OPENING }, Duration::MAX)
    }

    /// Opens a stream in each of the `ways`, many at a time, and stops at `limit`.
    pub fn rush(&mut self, ways: &[Subscribing], limit: Duration) -> Result<Outcome> {
        self.open(ways, ways.len(), RUSHING, limit)
    }

    fn open(&mut self, ways: &[Subscribing], total: usize, window: usize, limit: Duration) -> Result<Outcome> {
        let (start, mut watchdog) = (self.start()?, Watchdog::new());
        loop {
            let (learnt, owed) = self.subscribers.roll.as_ref().map_or((0, 0), |roll| (roll.learnt(), roll.owed()));
            if self.subscribers.open() >= total && self.ledger.backlog() == 0 && learnt == owed {
                return self.outcome(&start, Duration::ZERO);
            }
            if start.at.elapsed() > limit {
                let cut_short_at = Some(learnt as f64 / owed.max(1) as f64);
                return Ok(Outcome { cut_short_at, ..self.outcome(&start, Duration::ZERO)? });
            }
            let (requested, open) = (self.subscribers.requested(), self.subscribers.open());
            let more = requested < total && requested - open < window;
            if more {
                let (how, registry) = (&ways[requested % ways.len()], self.poll.registry());
                self.subscribers.connect(how, total - requested, &self.dialer, registry, &mut self.ledger)?;
            }
            self.turn(if more { Duration::ZERO } else { LONGEST_SLEEP }, |_, _, _| Ok(()))?;
            if watchdog.stalled(open as u64 + self.ledger.delivered() + learnt) {
                return Err(self.stall(match open < total {
                    true => format!("only {open} of {total} streams opened"),
                    false => format!("the streams' counts of members add up to {learnt}, and not {owed}"),
                }));
            }
        }
    }

    /// Streams that resume this topic will have had all that was published so far.
    pub fn bookmark(&mut self, topic: usize) {
        self.ledger.bookmark(topic);
    }

    /// Closes every stream.
    pub fn hang_up(&mut self) {
        self.subscribers = Subscribers::new();
        self.ledger.hang_up();
    }

    /// Opens an upload for each topic. From then on, events go by these and not by requests of their own.
    pub fn upload_to(&mut self, endpoint: &Endpoint) -> Result<()> {
        self.uploads = Some(Uploads::open(endpoint, self.ledger.topics(), &self.dialer).context("cannot upload")?);
        Ok(())
    }

    /// Publishes at `pace`, and waits until every event has reached every stream of its topic.
    pub fn publish(&mut self, how: &Publishing, publishers: usize, pace: Pace) -> Result<Outcome> {
        let publishers = Publishers::connect(how, publishers, &self.dialer).context("cannot publish")?;
        self.poll.registry().register(&mut SourceFd(&publishers.queue()), PUBLISHERS, Interest::READABLE)?;
        let (start, mut watchdog) = (self.start()?, Watchdog::new());
        let next = Next::At(Duration::ZERO);
        let mut schedule = Schedule {
            publishers,
            uploads: self.uploads.take(),
            pace,
            start: &start,
            epoch: self.epoch,
            requests: 0,
            next,
        };
        let mut spun = Duration::ZERO;
        loop {
            let (began, requests) = (Instant::now(), schedule.requests);
            schedule.serve(&self.stamp, &mut self.ledger, &self.dialer)?;
            let unanswered = schedule.publishers.unanswered();
            if unanswered == 0 && self.ledger.backlog() == 0 {
                if schedule.next == Next::Done {
                    self.uploads = schedule.uploads;
                    return self.outcome(&start, spun);
                }
                watchdog = Watchdog::new();
            } else if watchdog.stalled(schedule.requests - unanswered as u64 + self.ledger.delivered()) {
                return Err(self.stall(format!("{unanswered} publishes have no answer")));
            }
            let sleep = schedule.sleep();
            self.turn(sleep, |stamp, ledger, dialer| schedule.serve(stamp, ledger, dialer))?;
            if sleep.is_zero() && self.events.is_empty() && schedule.requests == requests {
                spun += began.elapsed();
            }
        }
    }

    /// Goes on reading for a while, so that a delivery too many is seen.
    pub fn linger(&mut self, duration: Duration) -> Result<()> {
        let until = Instant::now() + duration;
        while let Some(left) = until.checked_duration_since(Instant::now()) {
            self.turn(left, |_, _, _| Ok(()))?;
        }
        Ok(())
    }

    /// Reads the streams that are ready, and lets the publishers in between reads.
    fn turn(
        &mut self,
        sleep: Duration,
        mut serve_publishers: impl FnMut(&Stamp, &mut Ledger, &Dialer) -> Result<()>,
    ) -> Result<()> {
        match self.poll.poll(&mut self.events, Some(sleep)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        let clock = || self.epoch.elapsed().as_nanos() as u64;
        let mut now_ns = clock();
        let mut served_ns = now_ns;
        for event in self.events.iter().filter(|event| event.token() != PUBLISHERS) {
            let mut flow = Flow::More;
            while flow == Flow::More {
                let read = self.subscribers.read(event, &self.stamp, &mut self.ledger, || {
                    now_ns = clock();
                    now_ns
                });
                flow = read.with_context(|| format!("subscriber connection {}", event.token().0 + 1))?;
                if now_ns - served_ns > PUBLISHER_TURN_NS {
                    serve_publishers(&self.stamp, &mut self.ledger, &self.dialer)?;
                    now_ns = clock();
                    served_ns = now_ns;
                }
            }
        }
        Ok(())
    }

    fn stall(&self, otherwise: String) -> anyhow::Error {
        let cause = self.ledger.close().err().map_or(otherwise, |fault| fault.to_string());
        anyhow!("{cause}, after {} s with no progress", PATIENCE.as_secs())
    }

    fn start(&mut self) -> Result<Start> {
        self.ledger.latencies = Latencies::default();
        self.ledger.asked_ns = self.epoch.elapsed().as_nanos() as u64;
        let (events, deliveries) = (self.ledger.published(), self.ledger.delivered());
        Ok(Start { cpu: usage::own_cpu()?, events, deliveries, at: Instant::now() })
    }

    /// `spun` is the time spent only waiting for a request to fall due, which is no work.
    fn outcome(&self, start: &Start, spun: Duration) -> Result<Outcome> {
        let elapsed = start.at.elapsed();
        let work = (usage::own_cpu()? - start.cpu).saturating_sub(spun);
        Ok(Outcome {
            elapsed,
            events: self.ledger.published() - start.events,
            deliveries: self.ledger.delivered() - start.deliveries,
            median: self.ledger.latencies.quantile(0.5),
            p99: self.ledger.latencies.quantile(0.99),
            generator_share: work.div_duration_f64(elapsed).min(1.0),
            cut_short_at: None,
        })
    }
}

/// Publishers, kept to a pace.
struct Schedule<'a> {
    publishers: Publishers<'a>,
    uploads: Option<Uploads>,
    pace: Pace,
    start: &'a Start,
    epoch: Instant,
    requests: u64,
    next: Next,
}

impl Schedule<'_> {
    /// Collects answers, then sends all that is due.
    fn serve(&mut self, stamp: &Stamp, ledger: &mut Ledger, dialer: &Dialer) -> Result<()> {
        self.publishers.collect_answers(Duration::ZERO).context("cannot publish")?;
        self.uploads.as_mut().map_or(Ok(()), Uploads::tend)?;
        while self.next != Next::Done {
            let elapsed = self.start.at.elapsed();
            self.next = self.pace.next(&Progress {
                elapsed,
                requests: self.requests,
                unanswered: self.publishers.unanswered(),
                delivered: ledger.delivered() - self.start.deliveries,
                backlog: ledger.backlog(),
            });
            let Next::At(due) = self.next else { break };
            let due_ns = (self.start.at + due - self.epoch).as_nanos() as u64;
            let is_sent = match &mut self.uploads {
                _ if due > elapsed => Ok(false),
                Some(uploads) => uploads.send(due_ns, stamp, ledger),
                None => self.publishers.send(due_ns, stamp, ledger, dialer),
            };
            if !is_sent.context("cannot publish")? {
                break;
            }
            self.requests += 1;
        }
        Ok(())
    }

    /// How long nothing will be due. The kernel's wait counts in milliseconds, so the last one is spun away.
    fn sleep(&self) -> Duration {
        match self.next {
            Next::At(due) if self.publishers.has_idle() => {
                Duration::from_millis(due.saturating_sub(self.start.at.elapsed()).min(LONGEST_SLEEP).as_millis() as u64)
            }
            _ => LONGEST_SLEEP,
        }
    }
}
