//! What a gateway counts for each channel. The counts go when their channel does.

mod scrapers;

use std::{
    collections::BTreeMap,
    sync::{LazyLock, OnceLock},
    time::SystemTime,
};

use opentelemetry::trace::TraceId;
use parking_lot::Mutex;
use prometheus_client::metrics::{
    counter::Counter, exemplar::HistogramWithExemplars, gauge::Gauge, histogram::Histogram,
};

pub use self::scrapers::Scrapers;
use crate::protocol::position::Gap;

const LATENCIES: [f64; 13] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];
/// Each of the usual timeouts of proxies falls just inside a bucket.
const LIFETIMES: [f64; 12] = [1.0, 5.0, 16.0, 32.0, 65.0, 125.0, 310.0, 620.0, 1850.0, 3700.0, 14_400.0, 86_400.0];

pub const STARVATION_CAUSES: [&str; 4] = ["nats-away", "no-leader", "no-consumer", "no-progress"];

pub const TRANSIENT_OUTCOMES: [&str; 4] = ["published", "received", "skipped", "dropped"];

const CALLBACK_OUTCOMES: [&str; 5] = ["granted", "refused", "failed", "timeout", "overloaded"];
const STARTS: [&str; 4] = ["latest", "earliest", "snapshot", "resume"];
const ENDINGS: [&str; 10] = [
    "draining",
    "overloaded",
    "unavailable",
    "maintenance",
    "token-expired",
    "access-changed",
    "max-age",
    "revoked",
    "client-closed",
    "stalled",
];
pub const REFUSALS: [&str; 11] = [
    "bad-request",
    "unauthorized",
    "forbidden",
    "not-found",
    "timeout",
    "too-large",
    "draining",
    "overloaded",
    "rate-limited",
    "unavailable",
    "maintenance",
];
static GAPS: LazyLock<Vec<&str>> = LazyLock::new(|| Gap::ALL.map(Gap::reason).into());

/// Counts by a label whose values are fixed in the code, and so are few.
pub struct Tally {
    /// Reported even at zero: Prometheus sees no increase in a series that starts at one.
    labels: &'static [&'static str],
    counts: Mutex<BTreeMap<&'static str, u64>>,
}

impl Tally {
    pub fn new(labels: &'static [&'static str]) -> Self {
        Self { labels, counts: Mutex::default() }
    }

    pub fn inc(&self, label: &'static str) {
        self.add(label, 1);
    }

    pub fn add(&self, label: &'static str, count: usize) {
        if count > 0 {
            *self.counts.lock().entry(label).or_default() += count as u64;
        }
    }

    /// Reports these too from now on, even at zero.
    pub fn expect(&self, labels: impl IntoIterator<Item = &'static str>) {
        let mut counts = self.counts.lock();
        for label in labels {
            counts.entry(label).or_default();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.counts.lock().is_empty()
    }

    pub fn counts(&self) -> BTreeMap<&'static str, u64> {
        let mut counts: BTreeMap<_, _> = self.labels.iter().map(|label| (*label, 0)).collect();
        counts.extend(self.counts.lock().iter());
        counts
    }
}

/// Each bucket also names the last trace that fell in it.
pub struct Latency(pub HistogramWithExemplars<[(&'static str, String); 1]>);

impl Latency {
    fn new() -> Self {
        Self(HistogramWithExemplars::new(LATENCIES.into_iter()))
    }

    pub fn observe(&self, seconds: f64, trace: Option<TraceId>) {
        self.0.observe(seconds, trace.map(|id| [("trace_id", id.to_string())]), trace.map(|_| SystemTime::now()));
    }
}

pub struct CallbackMetrics {
    pub outcomes: Tally,
    pub duration: Latency,
}

pub struct ChannelMetrics {
    /// `namespace/name`.
    pub channel: String,
    pub active_connections: Gauge,
    pub lagging_readers: Gauge,
    pub connects: Tally,
    pub disconnects: Tally,
    pub refusals: Tally,
    pub gaps: Tally,
    pub starved: Tally,
    /// The ends that this gateway stored.
    pub runs: Tally,
    pub transient_events: Tally,
    pub heartbeats: Counter,
    pub heartbeat_misses: Counter,
    pub published_events: Counter,
    pub received_events: Counter,
    pub deliveries: Counter,
    pub sent_bytes: Counter,
    pub replays: Counter,
    pub history_reads: Counter,
    pub history_messages: Counter,
    pub feed_restarts: Counter,
    pub stream_duration: Histogram,
    pub publish_duration: Latency,
    pub delivery_latency: Latency,
    /// Only once the channel has called its app.
    pub callbacks: OnceLock<Box<CallbackMetrics>>,
}

impl ChannelMetrics {
    pub fn new(channel: &str) -> Self {
        Self {
            channel: channel.to_owned(),
            active_connections: Gauge::default(),
            lagging_readers: Gauge::default(),
            connects: Tally::new(&STARTS),
            disconnects: Tally::new(&ENDINGS),
            refusals: Tally::new(&REFUSALS),
            gaps: Tally::new(&GAPS),
            starved: Tally::new(&STARVATION_CAUSES),
            runs: Tally::new(&[]),
            transient_events: Tally::new(&[]),
            heartbeats: Counter::default(),
            heartbeat_misses: Counter::default(),
            published_events: Counter::default(),
            received_events: Counter::default(),
            deliveries: Counter::default(),
            sent_bytes: Counter::default(),
            replays: Counter::default(),
            history_reads: Counter::default(),
            history_messages: Counter::default(),
            feed_restarts: Counter::default(),
            stream_duration: Histogram::new(LIFETIMES),
            publish_duration: Latency::new(),
            delivery_latency: Latency::new(),
            callbacks: OnceLock::new(),
        }
    }

    pub fn callbacks(&self) -> &CallbackMetrics {
        let new = || CallbackMetrics { outcomes: Tally::new(&CALLBACK_OUTCOMES), duration: Latency::new() };
        self.callbacks.get_or_init(|| Box::new(new()))
    }

    /// Open streams.
    pub fn subscribers(&self) -> u64 {
        self.active_connections.get().try_into().unwrap_or(0)
    }
}
