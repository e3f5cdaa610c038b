//! One open stream, and what is counted and logged about it.

use std::{borrow::Cow, net::IpAddr, sync::Arc};

use opentelemetry::trace::TraceId;
use tidegate_core::{text::start_of, topic::Pattern};
use tracing::info;

use super::groups::Membership;
use crate::{
    admission::{access::Pass, limits::Seat},
    catalog::channel::Terms,
    feed::cursor::Cursor,
    link::{Chunk, Link, Opened},
    metrics::ChannelMetrics,
    presence::Attendance,
    process::{log_allowance, trace::Span},
    protocol::{
        control_event::{self, Ending, Reconnect},
        position::Gap,
        subscription::Subscription,
    },
};

/// A request that has been accepted.
pub struct Newcomer<'a> {
    pub opened: Opened,
    pub seat: Seat,
    pub cursor: Cursor,
    pub gap: Option<Gap>,
    pub subscription: Subscription,
    pub permit: Permit,
    pub span: Span,
    pub address: IpAddr,
    pub user_agent: &'a str,
    /// The id that it came with.
    pub id: Option<&'a str>,
}

/// On what grounds a subscriber is let in.
pub struct Permit {
    pub terms: Arc<Terms>,
    pub pass: Option<Box<Pass>>,
    pub key_generation: u32,
    /// It named no topic, so it follows its grants when they change.
    pub wants_all: bool,
    /// It asked for its rooms' members, whether or not the channel had presence then.
    pub wants_presence: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Served by its group's rounds.
    Live,
    /// Not in step, and waiting: for its link, or for the next tick after a failure.
    Paused,
    /// In line for a read of the feed.
    Behind,
    /// Only the read with this ticket counts.
    Reading(u32),
    /// Its last words are on their way.
    Leaving(Ending),
}

pub struct Subscriber {
    pub link: Link,
    pub cursor: Cursor,
    pub membership: Membership,
    pub phase: Phase,
    /// In the audience's list of those that need attention.
    pub listed: bool,
    /// See [`Subscription::comments`].
    pub comments: bool,
    /// Ticks for which it has been behind, and hasn't moved.
    pub hungry_ticks: u8,
    /// The audience's count of changes when it was last reviewed.
    pub reviewed: u32,
    pub permit: Permit,
    pub attendance: Option<Box<Attendance>>,
    /// When it must go, and why. This and the other times are on the steady clock.
    pub deadline: u64,
    pub deadline_reason: Reconnect,
    pub quiet_since: u64,
    pub opened: u64,
    /// Random.
    pub connection: u64,
    events: u64,
    heartbeats: u32,
    gaps: u8,
    trace_id: Option<Box<TraceId>>,
    /// Held until the stream is live.
    span: Option<Box<Span>>,
    _seat: Seat,
}

impl Subscriber {
    pub fn new(
        link: Link,
        membership: Membership,
        cursor: Cursor,
        permit: Permit,
        seat: Seat,
        mut span: Span,
        now: u64,
    ) -> Self {
        let connection = fastrand::u64(..);
        span.set("tidegate.connection", || format!("{connection:016x}"));
        Self {
            link,
            cursor,
            membership,
            phase: Phase::Paused,
            listed: false,
            comments: false,
            hungry_ticks: 0,
            reviewed: 0,
            permit,
            attendance: None,
            deadline: u64::MAX,
            deadline_reason: Reconnect::MaxAge,
            quiet_since: now,
            opened: now,
            connection,
            events: 0,
            heartbeats: 0,
            gaps: 0,
            trace_id: span.trace_id().map(Box::new),
            span: span.is_recording().then(|| Box::new(span)),
            _seat: seat,
        }
    }

    pub fn send(&mut self, chunk: &Chunk, events: usize, metrics: &ChannelMetrics, now: u64) -> Result<(), Ending> {
        self.link.send(chunk, now).map_err(|_| Ending::ClientClosed)?;
        (self.quiet_since, self.events) = (now, self.events + events as u64);
        metrics.deliveries.inc_by(events as u64);
        metrics.sent_bytes.inc_by(chunk.len() as u64);
        Ok(())
    }

    /// Control events, in the form that it asked for.
    pub fn words<'a>(&self, frames: &'a str) -> Cow<'a, str> {
        if self.comments { control_event::as_comments(frames).into() } else { frames.into() }
    }

    /// A reader of comments learns by a broken connection alone that its run isn't whole.
    pub fn is_cut_by(&self, ending: Ending) -> bool {
        self.comments && !ending.is_whole() || ending == Ending::Evicted
    }

    /// Whether closing it now could take its last words from it.
    pub fn may_have_unread(&self, ending: Ending) -> bool {
        self.link.is_blocked() || ending == Ending::Evicted
    }

    pub fn say(&mut self, text: &str, metrics: &ChannelMetrics, now: u64) -> Result<(), Ending> {
        Chunk::of(&self.words(text)).map_or(Ok(()), |chunk| self.send(&chunk, 0, metrics, now))
    }

    pub fn gap(&mut self, gap: Gap, metrics: &ChannelMetrics) -> String {
        metrics.gaps.inc(gap.reason());
        self.gaps = self.gaps.saturating_add(1);
        if let Some(line) = log_allowance::GAPS.take(&metrics.channel, gap.reason(), self.connection) {
            info!(
                connection = self.name(),
                channel = metrics.channel,
                reason = gap.reason(),
                trace_id = self.trace_id.as_ref().map(display),
                skipped = line.skipped,
                "sse_gap"
            );
        }
        self.span.iter_mut().for_each(|span| span.set("tidegate.gap", || gap.reason()));
        control_event::gap(gap)
    }

    /// `ready`, if the replay has just come to its end. `events` more go with it.
    pub fn arrive(&mut self, subscription: &Subscription, events: usize) -> String {
        let Some(id) = self.cursor.arrive().then(|| self.cursor.live_id()).flatten() else { return String::new() };
        if let Some(mut span) = self.span.take() {
            span.set("tidegate.replayed", || self.events as i64 + events as i64);
        }
        control_event::ready(&id, subscription, &self.permit.terms.config)
    }

    pub fn is_heartbeat_due(&self, now: u64) -> bool {
        now >= self.quiet_since.saturating_add(self.permit.terms.config.heartbeat_ms)
    }

    pub fn heartbeat(&mut self, metrics: &ChannelMetrics, now: u64) -> Result<(), Ending> {
        if self.link.is_blocked() {
            self.quiet_since = now;
            metrics.heartbeat_misses.inc();
            info!(
                connection = self.name(),
                channel = metrics.channel,
                trace_id = self.trace_id.as_ref().map(display),
                "sse_heartbeat_miss"
            );
            return Ok(());
        }
        self.heartbeats = self.heartbeats.saturating_add(1);
        metrics.heartbeats.inc();
        self.say(&control_event::ping(self.cursor.live_id(), self.permit.terms.config.heartbeat_mode), metrics, now)
    }

    /// `position` is an id, or else the name of the start.
    pub fn record_connect(
        &self,
        metrics: &ChannelMetrics,
        start: &'static str,
        position: &str,
        address: IpAddr,
        user_agent: &str,
        topics: &[Pattern],
    ) {
        metrics.active_connections.inc();
        metrics.connects.inc(start);
        info!(
            connection = self.name(),
            channel = metrics.channel,
            %address,
            subject = self.permit.pass.as_ref().and_then(|pass| pass.subject.as_deref()).map(start_of),
            user_agent = start_of(user_agent),
            topics = start_of(&topics.iter().map(Pattern::as_str).collect::<Vec<_>>().join(" ")),
            position,
            trace_id = self.trace_id.as_ref().map(display),
            "sse_connect"
        );
    }

    pub fn close(mut self, ending: Ending, metrics: &ChannelMetrics, now: u64) {
        let duration_ms = now - self.opened;
        metrics.active_connections.dec();
        metrics.disconnects.inc(ending.reason());
        metrics.stream_duration.observe(duration_ms as f64 / 1000.0);
        self.span.iter_mut().for_each(|span| span.fail(ending.reason()));
        info!(
            connection = self.name(),
            channel = metrics.channel,
            reason = ending.reason(),
            duration_ms,
            events = self.events,
            heartbeats = self.heartbeats,
            gaps = self.gaps,
            trace_id = self.trace_id.as_ref().map(display),
            "sse_disconnect"
        );
        let is_finished = !matches!(ending, Ending::ClientClosed | Ending::Stalled) && !self.is_cut_by(ending);
        if ending == Ending::Evicted { self.link.reset() } else { self.link.close(is_finished) }
    }

    fn name(&self) -> String {
        format!("{:016x}", self.connection)
    }
}
