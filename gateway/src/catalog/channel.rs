//! A channel as this gateway serves it.

use std::{num::NonZeroU32, sync::Arc};

use arc_swap::ArcSwap;
use tidegate_core::{channel::ChannelConfig, names::ChannelId, nats::Room};
use tokio::sync::Notify;

use crate::{
    admission::{
        access::{Gate, KeySets},
        limits::{ClientRate, ConnectRate, Seats},
        quota::NamespaceQuota,
    },
    broker::Footprint,
    feed::Slot,
    metrics::ChannelMetrics,
    protocol::control_event::Ending,
    shares::Account,
};

pub struct Channel {
    pub id: ChannelId,
    pub terms: ArcSwap<Terms>,
    /// Told of each change of `terms`.
    pub edited: Notify,
    pub feed: Slot,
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

/// One version of a channel's configuration, made ready for use.
#[derive(Clone)]
pub struct Terms {
    pub config: ChannelConfig,
    /// The same one for as long as an edit leaves access alone.
    pub gate: Arc<Gate>,
    pub client_rate: Option<Arc<ClientRate>>,
    /// The way to store events, if the stream has headroom.
    pub room: Option<Arc<Room>>,
    /// Set once the channel is no longer served, to how its streams end.
    pub retired: Option<Ending>,
}

impl Terms {
    pub fn new(config: ChannelConfig, before: Option<&Self>, namespace: &str, key_sets: &KeySets) -> Self {
        let gate = match before {
            Some(before) if before.config.access == config.access && before.config.cors == config.cors => {
                before.gate.clone()
            }
            _ => Arc::new(Gate::new(&config.access, &config.cors, namespace, key_sets)),
        };
        let rate = config.limits.connects_per_minute;
        let client_rate = match before {
            Some(before) if before.config.limits.connects_per_minute == rate => before.client_rate.clone(),
            _ => rate.and_then(NonZeroU32::new).map(|rate| Arc::new(ClientRate::new(rate))),
        };
        let room = config.has_headroom.then(|| {
            before.and_then(|before| before.room.clone()).unwrap_or_else(|| Arc::new(Room::new(&config.stream)))
        });
        Self { config, room, gate, client_rate, retired: None }
    }
}

impl Channel {
    pub fn has_presence(&self) -> bool {
        self.terms.load().config.presence.is_some()
    }

    pub fn set_terms(&self, terms: Terms) {
        self.terms.store(Arc::new(terms));
        self.edited.notify_waiters();
        if let Some(feed) = self.feed.running() {
            feed.wake_everybody();
        }
    }

    pub fn retire(&self, ending: Ending) {
        self.set_terms(Terms { retired: Some(ending), ..Terms::clone(&self.terms.load()) });
    }
}
