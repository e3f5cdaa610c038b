//! What a JetStream consumer is to those who read it. [`Reader`](super::Reader) is the real one.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::time::Instant;

use super::{Error, Stored};

/// How long a replica that lags is waited for.
const PATIENCE: Duration = Duration::from_secs(2);

/// Where a consumer starts, and which messages it delivers.
#[derive(Clone, Copy, Debug)]
pub enum DeliverPolicy<'a> {
    /// Every message past this sequence.
    After(u64),
    /// Only the messages that match the filter.
    Matching(u64, &'a str),
    /// The last message of each subject that matches, without its payload.
    LastOfEach(&'a str),
    /// As `Matching`, without payloads.
    Headers(u64, &'a str),
    /// From the last message that matches, without payloads.
    Last(&'a str),
    /// From the first message that was stored later than this time, in microseconds, without payloads.
    Since(u64),
}

pub enum Item {
    Message(Stored),
    /// Nothing is waiting, and the consumer has got as far as this sequence.
    Idle(u64),
}

/// Delivers a stream's messages in order. It passes over those that the stream no longer holds, and fails if one
/// was lost on the way. It may sit on a replica that lags, so only the leader can say that nothing is left.
pub trait Consumer: Send {
    /// Safe to cancel.
    fn next(&mut self) -> BoxFuture<'_, Result<Item, Error>>;

    /// The next item, if it has arrived.
    fn try_next(&mut self) -> Option<Result<Item, Error>> {
        self.next().now_or_never()
    }

    /// How many messages were waiting when the last one was sent.
    fn pending(&self) -> u64;

    /// Whether [`next`](Self::next) will begin by asking the server for more.
    fn is_between_pulls(&self) -> bool;

    /// Asks for at most this many messages at a time from now on.
    fn limit_pulls(&mut self, messages: usize);

    /// Has the server say within milliseconds that it is [idle](Item::Idle). This is for a reader that then ends.
    fn hurry_heartbeats(&mut self);

    /// Keeps `flag` set while the server's last word was a message, or that it has one. What is missing then is
    /// only waiting for its turn.
    fn report_delivering(&mut self, flag: Arc<AtomicBool>);
}

impl dyn Consumer {
    /// The next message, or `None` once the consumer has passed the sequence `through` and has no more.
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
