//! Why subscribers get no events although they may be owed some, and how long that is borne.

use std::time::Duration;

use crate::{log::Error, metrics::STARVATION_CAUSES};

/// Longer than a restart or a failover of NATS takes.
pub const STARVATION: Duration = Duration::from_secs(14);
/// A sound feed shows that it is current sooner than this.
pub const DOUBT: Duration = Duration::from_secs(5);
const JETSTREAM_UNAVAILABLE: u32 = 10008;
const STREAM_OFFLINE: u32 = 10118;

#[derive(Clone, PartialEq)]
pub struct Starvation {
    /// A metric's label.
    pub cause: &'static str,
    pub detail: String,
}

impl Starvation {
    pub fn without_error(detail: &str) -> Self {
        Self::from(&Error::Interrupted(detail.to_owned()))
    }
}

impl From<&Error> for Starvation {
    fn from(error: &Error) -> Self {
        let [nats_away, no_leader, no_consumer, no_progress] = STARVATION_CAUSES;
        let cause = match error {
            Error::Disconnected | Error::ConnectionLost => nats_away,
            Error::TimedOut
            | Error::NoAnswer
            | Error::Refused { code: JETSTREAM_UNAVAILABLE | Error::STREAM_NOT_FOUND | STREAM_OFFLINE, .. } => {
                no_leader
            }
            Error::Refused { .. } => no_consumer,
            _ => no_progress,
        };
        Self { cause, detail: error.to_string() }
    }
}
