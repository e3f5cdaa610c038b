//! One open stream: writing to it, its heartbeat and its end, and what is counted and logged about those.

use std::{net::IpAddr, task::Waker};

use opentelemetry::trace::TraceId;
use tidegate_core::{channel::HeartbeatMode, text::start_of, topic::Pattern};
use tracing::info;

use crate::{
    admission::limits::Seat,
    link::{Chunk, Link, Way},
    metrics::ChannelMetrics,
    process::{log_allowance, trace::Span},
    protocol::{control_event::ControlEvent, encoding::Encoding, ending::Ending, position::Gap},
};

/// How long a reader that is blocked gets to take its last words.
const FAREWELL_MS: u64 = 2000;
/// The same when memory is short.
const HURRIED_FAREWELL_MS: u64 = 250;

/// A request that has been accepted.
pub struct NewConnection<'a> {
    pub way: Way,
    pub seat: Seat,
    pub span: Span,
    pub address: IpAddr,
    pub user_agent: &'a str,
}

/// Times are on the steady clock.
pub struct Connection {
    pub link: Link,
    /// How its control events are written.
    pub encoding: Encoding,
    /// It is in a queue of those that need attention.
    pub listed: bool,
    /// Set once it has been given its last words.
    pub ending: Option<Ending>,
    pub opened: u64,
    /// Random. Logs and spans name it by this.
    pub id: u64,
    last_write: u64,
    /// The link was blocked when one fell due, and has had only transient events since.
    has_missed_heartbeat: bool,
    events: u64,
    heartbeats: u32,
    gaps: u8,
    trace: Option<Box<Trace>>,
    _seat: Seat,
}

struct Trace {
    /// `None` unless the span is exported.
    id: Option<TraceId>,
    /// Held until the stream is live.
    span: Option<Span>,
}

/// What the log says of a subscription as it begins.
pub struct Arrival<'a> {
    /// `resume`, or the name of its start.
    pub start: &'static str,
    /// Its id, or else `start`.
    pub position: &'a str,
    pub subject: Option<&'a str>,
    pub topics: &'a [Pattern],
    pub address: IpAddr,
    pub user_agent: &'a str,
}

impl Connection {
    pub fn new(
        NewConnection { way, seat, mut span, .. }: NewConnection<'_>,
        encoding: Encoding,
        waker: Waker,
        now: u64,
    ) -> Self {
        let id = fastrand::u64(..);
        span.set("tidegate.connection", || format!("{id:016x}"));
        Self {
            link: Link::new(way, waker, now),
            encoding,
            listed: false,
            ending: None,
            opened: now,
            id,
            last_write: now,
            has_missed_heartbeat: false,
            events: 0,
            heartbeats: 0,
            gaps: 0,
            trace: span.is_recording().then(|| Box::new(Trace { id: span.trace_id(), span: Some(span) })),
            _seat: seat,
        }
    }

    /// `events` is how many the chunk has.
    pub fn send(&mut self, chunk: &Chunk, events: usize, metrics: &ChannelMetrics, now: u64) -> Result<(), Ending> {
        self.link.send(chunk, now).map_err(|_| Ending::ClientClosed)?;
        (self.last_write, self.has_missed_heartbeat) = (now, false);
        self.count(chunk, events, metrics);
        Ok(())
    }

    /// The same for transient events, unless the reader is behind. Tells whether they were sent. They don't put the
    /// heartbeat off, since only its id keeps the reader's position within retention.
    pub fn offer(&mut self, chunk: &Chunk, events: usize, metrics: &ChannelMetrics, now: u64) -> Result<bool, Ending> {
        let is_sent = self.link.offer(chunk, now).map_err(|_| Ending::ClientClosed)?;
        if is_sent {
            self.count(chunk, events, metrics);
        }
        Ok(is_sent)
    }

    fn count(&mut self, chunk: &Chunk, events: usize, metrics: &ChannelMetrics) {
        self.events += events as u64;
        metrics.deliveries.inc_by(events as u64);
        metrics.sent_bytes.inc_by(chunk.len() as u64);
    }

    pub fn say<'a>(
        &mut self,
        events: impl IntoIterator<Item = ControlEvent<'a>>,
        metrics: &ChannelMetrics,
        now: u64,
    ) -> Result<(), Ending> {
        Chunk::of(&self.encoding.render(events)).map_or(Ok(()), |chunk| self.send(&chunk, 0, metrics, now))
    }

    pub fn is_heartbeat_due(&self, interval_ms: u64, now: u64) -> bool {
        now >= self.last_write.saturating_add(interval_ms) || self.has_missed_heartbeat && !self.link.is_blocked()
    }

    pub fn heartbeat(
        &mut self,
        id: Option<String>,
        mode: HeartbeatMode,
        metrics: &ChannelMetrics,
        now: u64,
    ) -> Result<(), Ending> {
        if self.link.is_blocked() {
            (self.last_write, self.has_missed_heartbeat) = (now, true);
            metrics.heartbeat_misses.inc();
            info!(
                connection = self.name(),
                channel = metrics.channel,
                trace_id = self.trace_id().map(display),
                "sse_heartbeat_miss"
            );
            return Ok(());
        }
        self.heartbeats = self.heartbeats.saturating_add(1);
        metrics.heartbeats.inc();
        self.say([ControlEvent::Ping { id, mode }], metrics, now)
    }

    /// Writes its last words, if it gets any. It is [closed](Self::close) once it [is over](Self::is_over).
    pub fn end(&mut self, ending: Ending, words: Option<ControlEvent<'_>>, now: u64) {
        let is_written = words.is_some_and(|words| match Chunk::of(&self.encoding.render([words])) {
            words if self.is_cut_by(ending) => words.is_some_and(|words| self.link.send(&words, now).is_ok()),
            words => self.link.finish(words.as_ref(), now).is_ok(),
        });
        // With nothing on its way, there is nothing to wait for.
        (self.ending, self.last_write) = (Some(ending), if is_written { now } else { 0 });
    }

    /// Whether it has ended, and has taken its last words or had its time for that.
    pub fn is_over(&self, now: u64) -> bool {
        match self.ending {
            None => false,
            _ if self.last_write == 0 => true,
            // The reset that follows would take the words from the kernel's buffer.
            Some(Ending::Evicted) => now >= self.last_write + HURRIED_FAREWELL_MS,
            Some(_) => !self.link.is_blocked() || now >= self.last_write + FAREWELL_MS,
        }
    }

    pub fn close(mut self, ending: Ending) {
        self.span().into_iter().for_each(|span| span.fail(ending.reason()));
        let is_finished = !matches!(ending, Ending::ClientClosed | Ending::Stalled) && !self.is_cut_by(ending);
        if ending == Ending::Evicted { self.link.reset() } else { self.link.close(is_finished) }
    }

    fn is_cut_by(&self, ending: Ending) -> bool {
        self.encoding.tells_by_cutting(ending) || ending == Ending::Evicted
    }

    pub fn record_connect(&self, arrival: Arrival<'_>, metrics: &ChannelMetrics) {
        metrics.active_connections.inc();
        metrics.connects.inc(arrival.start);
        info!(
            connection = self.name(),
            channel = metrics.channel,
            address = %arrival.address,
            subject = arrival.subject.map(start_of),
            user_agent = start_of(arrival.user_agent),
            topics = start_of(&arrival.topics.iter().map(Pattern::as_str).collect::<Vec<_>>().join(" ")),
            position = arrival.position,
            trace_id = self.trace_id().map(display),
            "sse_connect"
        );
    }

    pub fn record_gap(&mut self, gap: Gap, metrics: &ChannelMetrics) {
        metrics.gaps.inc(gap.reason());
        self.gaps = self.gaps.saturating_add(1);
        if let Some(line) = log_allowance::GAPS.take(&metrics.channel, gap.reason(), self.id) {
            info!(
                connection = self.name(),
                channel = metrics.channel,
                reason = gap.reason(),
                trace_id = self.trace_id().map(display),
                skipped = line.skipped,
                "sse_gap"
            );
        }
        self.span().into_iter().for_each(|span| span.set("tidegate.gap", || gap.reason()));
    }

    /// The replay is over, but for `events` that are about to be sent.
    pub fn record_ready(&mut self, events: usize) {
        if let Some(mut span) = self.trace.as_mut().and_then(|trace| trace.span.take()) {
            span.set("tidegate.replayed", || self.events as i64 + events as i64);
        }
    }

    pub fn record_disconnect(&self, ending: Ending, metrics: &ChannelMetrics, now: u64) {
        let duration_ms = now - self.opened;
        metrics.active_connections.dec();
        metrics.disconnects.inc(ending.reason());
        metrics.stream_duration.observe(duration_ms as f64 / 1000.0);
        info!(
            connection = self.name(),
            channel = metrics.channel,
            reason = ending.reason(),
            duration_ms,
            events = self.events,
            heartbeats = self.heartbeats,
            gaps = self.gaps,
            trace_id = self.trace_id().map(display),
            "sse_disconnect"
        );
    }

    fn span(&mut self) -> Option<&mut Span> {
        self.trace.as_mut()?.span.as_mut()
    }

    fn trace_id(&self) -> Option<TraceId> {
        self.trace.as_ref()?.id
    }

    fn name(&self) -> String {
        format!("{:016x}", self.id)
    }
}
