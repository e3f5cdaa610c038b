//! What a stream says besides its events. An [`Encoding`](super::encoding::Encoding) renders these.

use std::time::Duration;

use tidegate_core::channel::{ChannelConfig, HeartbeatMode};

use super::{ending::Ending, filter::Filter, position::Gap, refusal::Reconnect};

pub enum ControlEvent<'a> {
    /// How long a browser is to wait before it reconnects.
    Retry(Duration),
    /// The replay is over. It says what the request was taken to ask for, so that a mistake in it can be seen.
    Ready {
        id: String,
        filter: &'a Filter,
        config: &'a ChannelConfig,
    },
    /// A reader that is still replaying has no id to be moved to.
    Ping {
        id: Option<String>,
        mode: HeartbeatMode,
    },
    Gap(Gap),
    /// A room's members, or a change of them, as JSON.
    Presence(String),
    Reconnect {
        why: Reconnect,
        delay: Duration,
    },
    /// The client is not to come back.
    Close {
        why: Ending,
        id: Option<String>,
    },
}

impl ControlEvent<'_> {
    /// A stream's last words. `None` if nobody is there to read them.
    pub fn last(ending: Ending, delay: Duration, id: impl FnOnce() -> String) -> Option<Self> {
        match ending {
            Ending::Finished(_) => Some(Self::Close { why: ending, id: Some(id()) }),
            Ending::ChannelDeleted | Ending::Revoked => Some(Self::Close { why: ending, id: None }),
            Ending::Reconnect(why) => Some(Self::Reconnect { why, delay }),
            Ending::Evicted => Some(Self::Reconnect { why: Reconnect::Overloaded, delay }),
            Ending::ClientClosed | Ending::Stalled => None,
        }
    }
}

/// The channel's delay, and up to half as much again: browsers never spread their retries themselves.
pub fn retry_delay(config: Option<&ChannelConfig>) -> Duration {
    let millis = config.map_or(2000, |config| config.maintenance_retry_ms.unwrap_or(config.retry_ms));
    Duration::from_millis(millis.saturating_add(fastrand::u64(0..=millis / 2)))
}
