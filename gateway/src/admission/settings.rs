//! One version of a channel's configuration, made ready for use.

use std::sync::Arc;

use tidegate_core::{channel::ChannelConfig, nats::HeadroomWriter};

use super::{
    access::{Gate, KeySets},
    limits::ClientRate,
};
use crate::protocol::ending::Ending;

#[derive(Clone)]
pub struct Settings {
    pub config: ChannelConfig,
    /// The same one for as long as an edit leaves access alone.
    pub gate: Arc<Gate>,
    pub client_rate: Option<Arc<ClientRate>>,
    /// How fast each subscriber may publish, if they may.
    pub publisher_rate: Option<Arc<ClientRate>>,
    /// The way to store events, if the stream has headroom.
    pub headroom_writer: Option<Arc<HeadroomWriter>>,
    /// Set once the channel is no longer served, to how its streams end.
    pub retired: Option<Ending>,
}

impl Settings {
    pub fn new(config: ChannelConfig, before: Option<&Self>, namespace: &str, key_sets: &KeySets) -> Self {
        let gate = match before {
            Some(before) if before.config.access == config.access && before.config.cors == config.cors => {
                before.gate.clone()
            }
            _ => Arc::new(Gate::new(&config.access, &config.cors, namespace, key_sets)),
        };
        let (rate, kept) = (config.limits.connects_per_minute, before.and_then(|before| before.client_rate.as_ref()));
        let client_rate = ClientRate::new("connectsPerMinute", rate, kept);
        let rate = config.subscriber_publishing.as_ref().map(|publishing| publishing.per_minute);
        let kept = before.and_then(|before| before.publisher_rate.as_ref());
        let publisher_rate = ClientRate::new("publish.subscribers.perMinute", rate, kept);
        let headroom_writer = config.has_headroom.then(|| {
            before
                .and_then(|before| before.headroom_writer.clone())
                .unwrap_or_else(|| Arc::new(HeadroomWriter::new(&config.stream)))
        });
        Self { config, headroom_writer, gate, client_rate, publisher_rate, retired: None }
    }
}
