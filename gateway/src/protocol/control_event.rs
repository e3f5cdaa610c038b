//! What a stream says besides events: `retry:`, `ready`, `ping`, `gap`, and why it ends.

use std::time::Duration;

use serde::Serialize;
use tidegate_core::{
    channel::{ChannelConfig, HeartbeatMode},
    topic::Pattern,
};

use crate::protocol::{position::Gap, run::Outcome, subscription::Subscription};

/// Why a client is told to come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reconnect {
    Draining,
    Overloaded,
    RateLimited,
    Unavailable,
    Maintenance,
    TokenExpired,
    AccessChanged,
    MaxAge,
}

impl Reconnect {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Draining => "draining",
            Self::Overloaded => "overloaded",
            Self::RateLimited => "rate-limited",
            Self::Unavailable => "unavailable",
            Self::Maintenance => "maintenance",
            Self::TokenExpired => "token-expired",
            Self::AccessChanged => "access-changed",
            Self::MaxAge => "max-age",
        }
    }

    /// `retry:`, then the event.
    pub fn frames(self, delay: Duration) -> String {
        let (reason, millis) = (self.reason(), delay.as_millis());
        format!("{}event: reconnect\ndata: {{\"reason\":\"{reason}\",\"retryMs\":{millis}}}\n\n", retry(delay))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Reconnect(Reconnect),
    ChannelDeleted,
    Revoked,
    ClientClosed,
    Stalled,
    /// It held unread bytes when memory ran short. It is told to reconnect, and then cut off to free them.
    Evicted,
    Run(Outcome),
}

impl Ending {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Reconnect(why) => why.reason(),
            Self::ChannelDeleted => "channel-deleted",
            Self::Revoked => "revoked",
            Self::ClientClosed => "client-closed",
            Self::Stalled => "stalled",
            Self::Evicted => Reconnect::Overloaded.reason(),
            Self::Run(outcome) => outcome.reason(),
        }
    }

    /// Whether the reader has had all that there will be.
    pub fn is_whole(self) -> bool {
        matches!(self, Self::Run(Outcome::Complete | Outcome::Cancelled))
    }

    /// The stream's last words, if anybody is there to read them.
    pub fn frames(self, delay: Duration, id: impl FnOnce() -> String) -> Option<String> {
        match self {
            Self::Run(_) => Some(format!("event: close\ndata: {{\"reason\":\"{}\"}}\nid: {}\n\n", self.reason(), id())),
            Self::Reconnect(why) => Some(why.frames(delay)),
            Self::Evicted => Some(Reconnect::Overloaded.frames(delay)),
            Self::ChannelDeleted | Self::Revoked => {
                Some(format!("event: close\ndata: {{\"reason\":\"{}\"}}\n\n", self.reason()))
            }
            Self::ClientClosed | Self::Stalled => None,
        }
    }
}

/// The channel's delay, and up to half as much again: browsers never spread their retries themselves.
pub fn retry_delay(config: Option<&ChannelConfig>) -> Duration {
    let millis = config.map_or(2000, |config| config.maintenance_retry_ms.unwrap_or(config.retry_ms));
    Duration::from_millis(millis.saturating_add(fastrand::u64(0..=millis / 2)))
}

pub fn retry(delay: Duration) -> String {
    format!("retry: {}\n\n", delay.as_millis())
}

/// Says what the request was taken to ask for, so that a mistake in it can be seen.
pub fn ready(position: &str, subscription: &Subscription, config: &ChannelConfig) -> String {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Ready<'a> {
        heartbeat_ms: u64,
        topics: Vec<&'a str>,
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        events: &'a [Box<str>],
        #[serde(skip_serializing_if = "Vec::is_empty")]
        presence: Vec<&'a Pattern>,
    }
    let topics = subscription.topics.iter().map(Pattern::as_str).collect();
    let presence = subscription.rooms(config).filter(|_| subscription.presence).collect();
    let data = Ready { heartbeat_ms: config.heartbeat_ms, topics, events: &subscription.names, presence };
    let data = serde_json::to_string(&data).unwrap_or_default();
    format!("event: ready\ndata: {data}\nid: {position}\n\n")
}

/// A subscriber that is still replaying has no position to be moved to.
pub fn ping(position: Option<String>, mode: HeartbeatMode) -> String {
    let id = position.map(|position| format!("id: {position}\n")).unwrap_or_default();
    match mode {
        HeartbeatMode::Event => format!("event: ping\ndata: {{}}\n{id}\n"),
        HeartbeatMode::Comment => format!(": ping\n{id}\n"),
    }
}

pub fn gap(gap: Gap) -> String {
    format!("event: gap\ndata: {{\"reason\":\"{}\"}}\n\n", gap.reason())
}

/// These control events, for a parser that would take them for the app's.
pub fn as_comments(frames: &str) -> String {
    let comment = |line: &str| match line.split_once(": ") {
        Some(("event", name)) => format!(": {}", name.trim_end()),
        Some(("data", data)) => format!(" {data}"),
        _ => line.to_owned(),
    };
    frames.split_inclusive('\n').map(comment).collect()
}
