//! What this gateway knows of every channel's revocations. No I/O.

use std::{collections::HashMap, sync::Arc};

use parking_lot::RwLock;
use tidegate_core::names::ChannelId;
use tokio_util::sync::CancellationToken;

use super::revoked::Revoked;
use crate::{admission::access::Principal, process::clock, shares::Shares};

pub struct Revocations {
    prefix_bytes: usize,
    shares: Arc<Shares>,
    /// The channels that have records, whether or not they still exist, and those that have readers.
    channels: RwLock<HashMap<ChannelId, Arc<Revoked>>>,
    /// Cancelled once the bucket has been read whole.
    pub loaded: CancellationToken,
}

impl Revocations {
    /// `prefix_bytes` is the length of the install's prefix, which each record takes in the bucket.
    pub fn new(prefix_bytes: usize, shares: &Arc<Shares>) -> Self {
        Self { prefix_bytes, shares: shares.clone(), channels: RwLock::default(), loaded: CancellationToken::new() }
    }

    pub fn of(&self, channel: &ChannelId) -> Arc<Revoked> {
        if let Some(revoked) = self.channels.read().get(channel) {
            return revoked.clone();
        }
        let new = || Arc::new(Revoked::new(channel, self.prefix_bytes, self.shares.unlisted(channel.namespace())));
        self.channels.write().entry(channel.clone()).or_insert_with(new).clone()
    }

    /// Whether a principal that is shown now is refused.
    pub fn refuses(&self, channel: &ChannelId, principal: &Principal) -> bool {
        self.channels.read().get(channel).is_some_and(|revoked| revoked.hits(principal, || u64::MAX))
    }

    pub fn tidy(&self) {
        let now = clock::unix_ms();
        self.channels.read().values().for_each(|revoked| revoked.tidy(now));
        self.channels.write().retain(|_, revoked| Arc::strong_count(revoked) > 1 || !revoked.is_empty());
    }

    pub(super) fn forget_revisions(&self) {
        self.channels.read().values().for_each(|revoked| revoked.forget_revisions());
    }
}
