//! Why a stream ends.

use super::{refusal::Reconnect, run::Outcome};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Reconnect(Reconnect),
    ChannelDeleted,
    Revoked,
    ClientClosed,
    Stalled,
    /// It held unread bytes when memory ran short. It is told to reconnect, and then cut off to free them.
    Evicted,
    /// The reader followed a run, and that has ended.
    Finished(Outcome),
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
            Self::Finished(outcome) => outcome.reason(),
        }
    }

    /// Whether the reader has had all that there will be.
    pub fn is_whole(self) -> bool {
        matches!(self, Self::Finished(Outcome::Complete | Outcome::Cancelled))
    }
}
