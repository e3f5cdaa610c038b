//! The one enforcer of "never silence": a subscriber that may be owed events, and gets none, is told to reconnect.
//!
//! It asks for no reason. Either the feed can't show that it is current, or the subscriber is behind it, could take
//! bytes, and doesn't move. Whatever the fault, the subscriber then resumes on a gateway that may not have it.

use tracing::warn;

use super::{
    audience::{Audience, TICK_MS},
    subscriber::{Phase, Subscriber},
};
use crate::{
    feed::{STARVATION, Starvation},
    protocol::control_event::{Ending, Reconnect},
};

const MOST_TICKS: u8 = (STARVATION.as_millis() as u64 / TICK_MS) as u8;

impl Subscriber {
    /// Call at every tick. Tells whether the subscriber has starved with this one.
    pub fn count_hunger(&mut self, feed_is_starved: bool) -> bool {
        let before = self.hungry_ticks;
        self.hungry_ticks = match self.phase {
            Phase::Leaving(_) => 0,
            _ if feed_is_starved || self.is_starved() => MOST_TICKS,
            Phase::Live => 0,
            _ if self.link.is_blocked() || self.cursor.awaits_list() => 0,
            _ => before + 1,
        };
        before < MOST_TICKS && self.is_starved()
    }

    pub fn is_starved(&self) -> bool {
        self.hungry_ticks >= MOST_TICKS
    }
}

impl Audience {
    /// Says why, once for all who starved in a tick.
    pub fn report_starved(&self, subscribers: u64) {
        let Starvation { cause, detail } = self.feed.starvation().unwrap_or_else(|| match &self.line.last_error {
            Some((when, error)) if self.now - when < STARVATION.as_millis() as u64 => error.into(),
            _ => Starvation::without_error("their replays got no turn"),
        });
        let metrics = &self.channel.metrics;
        (0..subscribers).for_each(|_| metrics.starved.inc(cause));
        warn!(channel = metrics.channel, subscribers, cause, detail, "sending subscribers away: they get no events");
    }

    pub fn send_away_starved(&mut self, key: u32) {
        self.with(key, |_| Err(Ending::Reconnect(Reconnect::Unavailable)));
    }
}
