//! The one enforcer of "never silence": a subscriber that may be owed events, and gets none, is told to reconnect.
//!
//! It asks for no reason. Either the feed can't show that it is current, or the subscriber is behind it, could take
//! bytes, and doesn't move. Whatever the fault, the subscriber then resumes on a gateway that may not have it.

use tracing::warn;

use super::{
    audience::{Audience, Tick},
    subscription::{Phase, Subscription},
};
use crate::feed::{DOUBT, STARVATION, Starvation};

/// How often the worker's timer looks at each connection. Heartbeats, deadlines and retries are all this exact.
pub const TICK_MS: u64 = 250;
const MOST_TICKS: u8 = (STARVATION.as_millis() as u64 / TICK_MS) as u8;
const DOUBT_TICKS: u8 = (DOUBT.as_millis() as u64 / TICK_MS) as u8;

impl Subscription {
    /// Call at every tick. Tells whether the subscription has starved with this one.
    pub fn count_hunger(&mut self, tick: &Tick, link_is_blocked: bool) -> bool {
        let before = self.hungry_ticks;
        self.hungry_ticks = match self.phase {
            Phase::Ended => 0,
            _ if tick.feed_is_starved || self.is_starved() => MOST_TICKS,
            // Otherwise it could wait once for the feed, and then as long again to catch up with that.
            Phase::Live if tick.feed_is_up => 0,
            _ if link_is_blocked || self.cursor.awaits_list() => 0,
            // The last tick is left to the feed's own verdict, which knows the cause.
            Phase::Live => (before + 1).clamp(if tick.feed_is_in_doubt { DOUBT_TICKS } else { 0 }, MOST_TICKS - 1),
            _ => before + 1,
        };
        before < MOST_TICKS && self.is_starved()
    }

    pub fn is_starved(&self) -> bool {
        self.hungry_ticks >= MOST_TICKS
    }
}

/// Says why, once for all who starved in a tick.
pub fn report(audience: &Audience, subscribers: u64, now: u64) {
    let Starvation { cause, detail } = audience.feed.starvation().unwrap_or_else(|| match &audience.reads.last_error {
        Some((when, error)) if now.saturating_sub(*when) < STARVATION.as_millis() as u64 => error.into(),
        _ => Starvation::without_error("their replays got no turn"),
    });
    let metrics = &audience.channel.metrics;
    (0..subscribers).for_each(|_| metrics.starved.inc(cause));
    warn!(channel = metrics.channel, subscribers, cause, detail, "sending subscribers away: they get no events");
}
