//! A channel as this gateway serves it.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tidegate_core::names::ChannelId;
use tokio::sync::Notify;

use crate::{
    admission::{
        Admission, Entrance, Settings,
        limits::{ConnectRate, Seats},
        quota::NamespaceQuota,
    },
    broker::Footprint,
    feed::{Feed, LazyFeed, Memory},
    log::{ChannelLog, EventLog},
    metrics::ChannelMetrics,
    protocol::ending::Ending,
    shares::{Account, Standing},
    transient::Mailboxes,
};

pub struct Channel {
    pub id: ChannelId,
    pub settings: ArcSwap<Settings>,
    /// Told of each change of `settings`.
    pub edited: Notify,
    pub feed: LazyFeed,
    pub mailboxes: Mailboxes,
    pub seats: Arc<Seats>,
    pub metrics: Arc<ChannelMetrics>,
    pub account: Arc<Account>,
    pub tenant: Arc<Tenant>,
    pub footprint: Arc<Footprint>,
}

/// The limits that a namespace's channels have in common.
pub struct Tenant {
    pub quota: Arc<NamespaceQuota>,
    pub connect_rate: ConnectRate,
}

impl Channel {
    pub fn has_presence(&self) -> bool {
        self.settings.load().config.presence.is_some()
    }

    pub fn has_transient_topics(&self) -> bool {
        self.settings.load().config.transient.is_some()
    }

    /// For a stranger's request, under these settings.
    pub fn entrance<'a>(&'a self, admission: &'a Admission, settings: &'a Arc<Settings>) -> Entrance<'a> {
        let Self { id, account, metrics, .. } = self;
        Entrance { admission, channel: id, account, metrics, settings, standing: Standing::Stranger, span: None }
    }

    /// Starts the feed if it isn't running. `open` gives the log of the stream with this name.
    pub fn feed(&self, memory: &Arc<Memory>, open: impl FnOnce(&str) -> Arc<dyn EventLog>) -> Arc<Feed> {
        self.feed.get_or_start(|| {
            let config = &self.settings.load().config;
            Feed::new(
                ChannelLog::new(open(&config.stream), &config.subject_prefix, &self.account, &self.metrics),
                memory,
            )
        })
    }

    pub fn set_settings(&self, settings: Settings) {
        self.settings.store(Arc::new(settings));
        self.edited.notify_waiters();
        if let Some(feed) = self.feed.running() {
            feed.wake_everybody();
        }
    }

    pub fn retire(&self, ending: Ending) {
        self.set_settings(Settings { retired: Some(ending), ..Settings::clone(&self.settings.load()) });
    }
}
