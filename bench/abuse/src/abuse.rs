//! The ways to misbehave, and what shows that each has taken place.

use anyhow::Result;

use crate::{Tally, caller::Caller, readers, strangers, writers};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Abuse {
    Deflate,
    UnreadPolls,
    SlowReaders,
    StalledBodies,
    WideSnapshots,
    /// The caller puts the gateway behind a leaf node.
    LeafSnapshot,
    Cookies,
    Keys,
    /// The caller pauses the gateway meanwhile.
    BusyChannels,
    Streams,
    /// The caller replaces the publish token meanwhile.
    Uploads,
    DeepReplays,
    Revocations,
    Connects,
    Rechecks,
    Malformed,
    Grants,
    NoKeyId,
}

use Abuse::*;

impl Abuse {
    pub const ALL: [Self; 18] = [
        Deflate,
        UnreadPolls,
        SlowReaders,
        StalledBodies,
        WideSnapshots,
        LeafSnapshot,
        Cookies,
        Keys,
        BusyChannels,
        Streams,
        Uploads,
        DeepReplays,
        Revocations,
        Connects,
        Rechecks,
        Malformed,
        Grants,
        NoKeyId,
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Deflate => "deflate",
            UnreadPolls => "unread-polls",
            SlowReaders => "slow-readers",
            StalledBodies => "stalled-bodies",
            WideSnapshots => "wide-snapshots",
            LeafSnapshot => "leaf-snapshot",
            Cookies => "cookies",
            Keys => "keys",
            BusyChannels => "busy-channels",
            Streams => "streams",
            Uploads => "old-token",
            DeepReplays => "deep-replays",
            Revocations => "revocations",
            Connects => "connects",
            Rechecks => "rechecks",
            Malformed => "malformed",
            Grants => "grants",
            NoKeyId => "no-key-id",
        }
    }

    /// Whether the tally shows that the gateway has met the abuse. Some abuses may be served or refused, but a
    /// mistake in their own requests, such as a 404, shows nothing.
    pub fn has_landed(self, tally: &Tally) -> bool {
        let signs: &[&str] = match self {
            Deflate => &["201", "400", "413", Tally::BEING_WORKED_ON],
            UnreadPolls | Grants => &["200", Tally::TOO_MANY_GRANTS],
            SlowReaders | Keys => &["201"],
            StalledBodies | Streams => &["overloaded"],
            WideSnapshots | LeafSnapshot => &[Tally::SERVED, Tally::CUT_SHORT, "unavailable", "overloaded"],
            DeepReplays => &[Tally::SERVED],
            Cookies | NoKeyId => &["401"],
            BusyChannels | Malformed | Uploads => &[Tally::DELIVERED],
            Revocations | Rechecks => &["204"],
            Connects => &["401", "rate-limited"],
        };
        signs.iter().any(|sign| tally.count(sign) > 0)
    }

    /// Whether an abuse that takes a while to come to its point has done so. It may never.
    pub fn has_peaked(self, tally: &Tally) -> bool {
        match self {
            WideSnapshots | LeafSnapshot => tally.count(Tally::SERVED) > 0,
            Revocations => tally.count("overloaded") + tally.count("unavailable") > 0,
            StalledBodies => tally.count(Tally::NO_ROOM) > 0,
            Uploads => tally.count(Tally::TOKEN_REPLACED) > 0,
            _ => self.has_landed(tally),
        }
    }

    /// Goes on until it is dropped.
    pub(crate) async fn commit(self, caller: &Caller) -> Result<()> {
        match self {
            Deflate => writers::deflate(caller).await?,
            UnreadPolls => readers::unread_polls(caller).await?,
            SlowReaders => readers::slow_readers(caller).await,
            StalledBodies => writers::stalled_bodies(caller).await,
            WideSnapshots => readers::snapshots(caller, 6).await,
            LeafSnapshot => readers::snapshots(caller, 1).await,
            Cookies => strangers::cookies(caller).await,
            Keys => writers::keys(caller).await,
            BusyChannels => writers::busy_channels(caller).await,
            Streams => readers::streams(caller).await,
            Uploads => writers::uploads(caller).await,
            DeepReplays => readers::deep_replays(caller).await,
            Revocations => writers::revocations(caller).await,
            Connects => strangers::connects(caller).await,
            Rechecks => writers::rechecks(caller).await?,
            Malformed => writers::malformed(caller).await,
            Grants => readers::grants(caller).await?,
            NoKeyId => strangers::no_key_id(caller).await,
        }
        std::future::pending().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_that_miss_their_channel_or_get_no_answer_are_no_abuse() {
        let tally = Tally::default();
        [Tally::SENT, Tally::FAILED, "404", "405"].into_iter().for_each(|kind| tally.add(kind, 100));
        assert_eq!(Abuse::ALL.into_iter().find(|abuse| abuse.has_landed(&tally) || abuse.has_peaked(&tally)), None);
    }
}
