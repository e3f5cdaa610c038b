//! Finds messages with a consumer, where asking the stream's leader for them would cut a leaf node's link.
//!
//! A leaf node closes its link at any message over its `max_payload`. The leader's answers are in base64, which adds a
//! third, and a direct read adds headers. Only a consumer delivers a message as it was published.
//!
//! The consumer may sit on a replica that lags. So the caller gives a sequence that the leader is known to have, and
//! nothing counts as absent until the consumer has passed that.

use super::{Consumer, Error, Nats, Stored};

/// What an answer may hold beyond the message: its subject, with every byte escaped, and the server's own fields.
const WRAPPING: u64 = 32 * 1024;

impl Nats {
    /// The most that an answer takes which holds a message of this size.
    pub fn answer_size(message: u64) -> u64 {
        (message + message / 3).saturating_add(WRAPPING)
    }

    /// The longest answer that may be asked for. `None` if no leaf node lies on the way, and any length will do.
    pub fn answer_limit(&self) -> Option<u64> {
        self.has_domain().then(|| self.client().max_payload() as u64)
    }

    /// Whether a message of this size may be asked of the leader, or read directly.
    pub fn may_ask_for(&self, message: u64) -> bool {
        self.answer_limit().is_none_or(|limit| Self::answer_size(message) <= limit)
    }
}

impl dyn Consumer {
    /// Its first message. `None` if it has none up to the sequence `through`.
    pub async fn probe(mut self: Box<Self>, through: u64) -> Result<Option<Stored>, Error> {
        self.limit_pulls(1);
        self.hurry_heartbeats();
        self.next_through(through).await
    }
}
