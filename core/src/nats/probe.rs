//! Finds messages with a consumer, where asking the stream's leader for them would cut a leaf node's link.
//!
//! A leaf node closes its link at any message over its `max_payload`. The leader's answers are in base64, which adds a
//! third, and a direct read adds headers. Only a consumer delivers a message as it was published.
//!
//! The consumer may sit on a replica that lags. So the caller gives a sequence that the leader is known to have, and
//! nothing counts as absent until the consumer has passed that.

use std::time::Duration;

use tokio::time::Instant;

use super::{Error, Item, Nats, Reader, Start, Stored};

/// What an answer may hold beyond the message: its subject, with every byte escaped, and the server's own fields.
const WRAPPING: u64 = 32 * 1024;
/// How long a replica that lags is waited for.
const PATIENCE: Duration = Duration::from_secs(2);

impl Nats {
    /// The most that an answer takes which holds a message of this size.
    pub fn answer_size(message: u64) -> u64 {
        (message + message / 3).saturating_add(WRAPPING)
    }

    /// Whether a message of this size may be asked of the leader, or read directly.
    pub fn may_ask_for(&self, message: u64) -> bool {
        !self.has_domain() || Self::answer_size(message) <= self.client().max_payload() as u64
    }

    /// The first message from `start` on. `None` if there is none up to the sequence `through`.
    pub async fn probe(&self, stream: &str, start: Start<'_>, through: u64) -> Result<Option<Stored>, Error> {
        Reader::open(self, stream, start).await?.singly().promptly().next_through(through).await
    }

    /// The last message that matches, without its payload. It may be later than `through`.
    pub async fn probe_last(&self, stream: &str, filter: &str, through: u64) -> Result<Option<Stored>, Error> {
        let mut reader = Reader::open(self, stream, Start::Last(filter)).await?.promptly();
        let mut last: Option<Stored> = None;
        while last.as_ref().is_none_or(|last| last.sequence < through)
            && let Some(message) = reader.next_through(through).await?
        {
            last = Some(message);
        }
        Ok(last)
    }
}

impl Reader {
    /// The next message, or `None` once the consumer has passed `through` and has no more.
    pub async fn next_through(&mut self, through: u64) -> Result<Option<Stored>, Error> {
        let mut idle_since = None;
        loop {
            match self.next().await? {
                Item::Message(message) => return Ok(Some(message)),
                Item::Idle(passed) if passed >= through => return Ok(None),
                Item::Idle(_) if idle_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE => {}
                Item::Idle(_) => return Err(Error::Interrupted("the consumer's replica lags".to_owned())),
            }
        }
    }
}
