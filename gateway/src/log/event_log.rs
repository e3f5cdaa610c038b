//! The requests that a gateway makes of one stream.

use futures_util::future::BoxFuture;
use tidegate_core::nats::{Ack, Consumer, DeliverPolicy, DirectRead, Error, Outgoing, Permit, Stored, StreamState};

use crate::protocol::refusal::{Reconnect, Refusal};

pub type Answer<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// Names one message. A filter is a subject, which may have wildcards.
#[derive(Clone, Copy, Debug)]
pub enum Lookup<'a> {
    At(u64),
    /// The first past this sequence that matches the filter.
    After(u64, &'a str),
    /// The first that was stored later than this time, in microseconds.
    Since(u64),
    /// The last that matches the filter.
    Last(&'a str),
}

/// One method is one request, with no retry. Any of them may fail, also after it was carried out.
///
/// Between two requests the stream may be deleted and made again, or restored from a backup. Its sequences are then
/// used a second time, and nothing here says so.
pub trait EventLog: Send + Sync {
    /// How many times the connection has been made, or `None` while there is none. What was learnt under another count
    /// may be stale.
    fn connection(&self) -> Option<u64>;

    /// Waits briefly if a better connection is being made. Gives a future that ends when requests move to another one.
    fn settle(&self) -> BoxFuture<'_, BoxFuture<'static, ()>>;

    /// Waits for a turn to make requests that no reader asked for.
    fn reserve_upkeep(&self) -> BoxFuture<'_, Permit>;

    /// The longest answer that may be asked for, if a leaf node lies on the way. A longer one would cut its link.
    fn answer_limit(&self) -> Option<u64>;

    /// By the word of a leader that had its majority at most a few seconds ago.
    fn state(&self) -> Answer<'_, StreamState>;

    /// The sequences between the first and the last that hold no message, in order, and the state that they are of.
    fn holes(&self) -> Answer<'_, (Vec<u64>, StreamState)>;

    /// The subjects that hold a message and match the filter.
    fn subjects<'a>(&'a self, filter: &'a str) -> Answer<'a, Vec<String>>;

    /// Asks the leader for one message, so `None` means that the stream has no such message.
    fn message<'a>(&'a self, lookup: Lookup<'a>) -> Answer<'a, Option<Stored>>;

    /// The messages past `after` that match, up to `most` messages or bytes. Any replica may answer.
    fn read_direct<'a>(&'a self, after: u64, filter: &'a str, most: (usize, usize)) -> Answer<'a, DirectRead>;

    fn consume<'a>(&'a self, policy: DeliverPolicy<'a>) -> Answer<'a, Box<dyn Consumer>>;

    fn append(&self, message: Outgoing) -> Answer<'_, Ack>;

    /// Sends the messages without waiting for each one's answer. Any of them may fail or be overtaken, so only their own
    /// conditions keep them in order.
    fn append_all(&self, messages: Vec<Outgoing>) -> BoxFuture<'_, Vec<Result<Ack, Error>>>;
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Reconnect::Unavailable.because(format_args!("the channel's events can't be read for now: {error}"))
    }
}
