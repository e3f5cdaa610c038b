//! The operator's metrics.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tidegate_core::{names::ChannelId, nats::Nats};

use super::status::State;

type Label<T> = [(&'static str, T); 1];

pub struct Metrics {
    registry: Registry,
    nats: Nats,
    /// The channel gauges are counted from this at each scrape.
    states: Mutex<HashMap<ChannelId, State>>,
    reconciles: Family<Label<&'static str>, Counter>,
    duration: Histogram,
    channels: Family<Label<&'static str>, Gauge>,
    stalled: Family<Label<String>, Gauge>,
    leader: Gauge,
    connected: Gauge,
}

impl Metrics {
    pub fn new(nats: &Nats) -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("tidegate"),
            nats: nats.clone(),
            states: Mutex::default(),
            reconciles: Family::default(),
            duration: Histogram::new(exponential_buckets(0.001, 3.0, 9)),
            channels: Family::default(),
            stalled: Family::default(),
            leader: Gauge::default(),
            connected: Gauge::default(),
        };
        let registry = &mut metrics.registry;
        registry.register("reconciles", "Reconciles, by result", metrics.reconciles.clone());
        registry.register("reconcile_duration_seconds", "How long a reconcile took", metrics.duration.clone());
        registry.register("operator_channels", "Channels by state, as the leader sees them", metrics.channels.clone());
        registry.register("channel_stalled", "1 for each channel that is stalled", metrics.stalled.clone());
        registry.register("operator_leader", "1 while this operator leads", metrics.leader.clone());
        registry.register("nats_connected", "1 while connected to NATS", metrics.connected.clone());
        for result in ["ok", "error"] {
            metrics.reconciles.get_or_create(&[("result", result)]).inc_by(0);
        }
        metrics
    }

    pub fn begin_term(&self) {
        self.leader.set(1);
    }

    pub fn end_term(&self) {
        self.leader.set(0);
        self.states.lock().clear();
    }

    pub fn reconciled(&self, succeeded: bool, took: Duration) {
        self.reconciles.get_or_create(&[("result", if succeeded { "ok" } else { "error" })]).inc();
        self.duration.observe(took.as_secs_f64());
    }

    pub fn set_state(&self, channel: &ChannelId, state: State) {
        self.states.lock().insert(channel.clone(), state);
    }

    pub fn retain(&self, exists: impl Fn(&ChannelId) -> bool) {
        self.states.lock().retain(|channel, _| exists(channel));
    }

    pub fn encode(&self) -> String {
        let states = self.states.lock();
        for (name, state) in [("ready", State::Ready), ("reconciling", State::Reconciling), ("stalled", State::Stalled)]
        {
            let count = states.values().filter(|found| **found == state).count();
            self.channels.get_or_create(&[("state", name)]).set(count as i64);
        }
        self.stalled.clear();
        for (channel, _) in states.iter().filter(|(_, state)| **state == State::Stalled) {
            self.stalled.get_or_create(&[("channel", channel.to_string())]).set(1);
        }
        self.connected.set(self.nats.is_connected().into());
        let mut text = String::new();
        let _ = encode(&mut text, &self.registry);
        text
    }
}
