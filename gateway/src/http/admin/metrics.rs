//! A gateway's metrics as OpenMetrics text.

use std::{collections::HashSet, fmt, fs, net::IpAddr, sync::Arc, time::Instant};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, text},
    metrics::{
        MetricType,
        counter::{ConstCounter, Counter},
        gauge::ConstGauge,
    },
    registry::Registry,
};
use tidegate_core::telemetry;

use super::shares;
use crate::{
    catalog::channel::Channel,
    metrics::{ChannelMetrics, Tally},
    process::memory,
    state::GatewayState,
};

/// A name, its help, and where a channel keeps it.
type Row<T> = (&'static str, &'static str, fn(&ChannelMetrics) -> &T);

const COUNTERS: [Row<Counter>; 10] = [
    ("heartbeats", "Heartbeats sent", |m| &m.heartbeats),
    ("heartbeat_misses", "Heartbeats that fell due while a subscriber took no bytes", |m| &m.heartbeat_misses),
    ("published_events", "Events published through this gateway", |m| &m.published_events),
    ("received_events", "New events read from JetStream, which happens while the channel has subscribers", |m| {
        &m.received_events
    }),
    ("deliveries", "Events sent, counted once for each subscriber", |m| &m.deliveries),
    ("sent_bytes", "Bytes of streams and polls sent to subscribers", |m| &m.sent_bytes),
    ("replays", "Subscribers who were sent past events", |m| &m.replays),
    ("history_reads", "Reads of past events from JetStream, which subscribers share", |m| &m.history_reads),
    ("history_messages", "Messages in reads of past events and in small snapshots: what replays cost NATS", |m| {
        &m.history_messages
    }),
    ("feed_restarts", "Times that the gateway had to find its place in the JetStream stream again", |m| {
        &m.feed_restarts
    }),
];

const HISTOGRAMS: [Row<dyn EncodeMetric>; 3] = [
    ("stream_duration_seconds", "How long the streams that ended had lasted", |m| &m.stream_duration),
    ("publish_duration_seconds", "How long JetStream took to acknowledge a publish request", |m| &m.publish_duration.0),
    ("delivery_latency_seconds", "From storing an event to its last live delivery, with any clock skew", |m| {
        &m.delivery_latency.0
    }),
];

/// With the label that each counts by.
const TALLIES: [(Row<Tally>, &str); 7] = [
    (("connects", "Streams opened", |m| &m.connects), "start"),
    (("disconnects", "Streams ended", |m| &m.disconnects), "reason"),
    (("gaps", "Gaps that subscribers were told of", |m| &m.gaps), "reason"),
    (("starved_subscribers", "Subscribers sent away because they got no events", |m| &m.starved), "cause"),
    (("runs", "Runs whose end this gateway stored. Only for a channel with runs", |m| &m.runs), "outcome"),
    (
        (
            "transient_events",
            "Transient events that were published here, received from other gateways, skipped for one subscriber who \
             was behind, or dropped for all of a worker's. Only for a channel with transient topics",
            |m| &m.transient_events,
        ),
        "outcome",
    ),
    (("refusals", "Requests refused. The channel is empty if there is no such channel", |m| &m.refusals), "reason"),
];

/// Stands for the process among the channels.
const NO_CHANNEL: &str = "";

/// Reads files in /proc, so call it off the workers.
pub fn render(state: Arc<GatewayState>, scraper: Option<IpAddr>) -> Result<String, fmt::Error> {
    let (mut registry, mut page) = (Registry::with_prefix("tidegate"), String::new());
    registry.register_collector(Box::new(AllMetrics { state, scraper }));
    text::encode(&mut page, &registry).map(|()| page)
}

struct AllMetrics {
    state: Arc<GatewayState>,
    scraper: Option<IpAddr>,
}

impl fmt::Debug for AllMetrics {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("AllMetrics")
    }
}

impl Collector for AllMetrics {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let now = Instant::now();
        let mut channels = self.state.catalog.channels();
        channels.sort_by(|a, b| a.id.cmp(&b.id));
        self.process_gauges(&mut out, channels.len())?;
        let open = channels.iter().map(|channel| (&*channel.metrics.channel, &channel.metrics.active_connections));
        family(
            &mut out,
            "active_connections",
            "Open streams. Each subscription of a shared connection counts as one",
            MetricType::Gauge,
            open,
        )?;
        self.presence_gauges(&mut out, &channels)?;
        // A thousand channels that nobody uses here would otherwise make ninety thousand series.
        channels.retain(|channel| is_in_use(channel));
        channel_gauges(&mut out, &channels)?;
        let names = channels.iter().map(|channel| &*channel.metrics.channel).chain([NO_CHANNEL]).map(str::to_owned);
        let mut namespaces = self.state.shares.namespaces();
        namespaces.retain(|namespace| namespace.is_active());
        let names = names.chain(namespaces.iter().map(|namespace| shares::scrape_name(namespace)));
        let at_zero = self.scraper.map(|address| self.state.scrapers.scrape(address, names.collect(), now));
        let at_zero = at_zero.unwrap_or_default();
        shares::encode(&mut out, &self.state, &namespaces, &at_zero)?;
        self.counts(&mut out, &channels, &at_zero)
    }
}

impl AllMetrics {
    fn process_gauges(&self, out: &mut DescriptorEncoder<'_>, channels: usize) -> fmt::Result {
        let state = &self.state;
        let usage = state.admission.capacity.headroom.usage();
        let gauges = [
            (
                "max_connections",
                "The most streams and polls that this gateway admits",
                Some(state.admission.capacity.limit),
            ),
            ("open_fds", "Open file descriptors", open_descriptors()),
            ("max_fds", "The limit of file descriptors", Some(state.admission.descriptors.limit)),
            ("resident_memory_bytes", "Resident memory, without socket buffers", memory::resident()),
            (
                "memory_used_bytes",
                "Memory that counts toward the limit, if there is one",
                usage.map(|usage| usage.used),
            ),
            (
                "memory_limit_bytes",
                "The container's limit or --memory-limit, if there is one",
                usage.map(|usage| usage.limit),
            ),
            ("draining", "1 once the gateway is shutting down", Some(state.admission.drain.has_begun().into())),
            ("ring_bytes", "The memory that holds recent events", Some(state.memory.ring_weight())),
            ("ring_limit_bytes", "The value of `--ring-memory`", Some(state.memory.ring_limit)),
            ("nats_connected", "1 while connected to NATS", Some(state.nats.is_connected().into())),
            (
                "nats_connections",
                "Connections to NATS: the first, and namespaces' own",
                Some(state.broker.connections()),
            ),
            ("channels", "Channels served", Some(channels)),
            (
                "unreadable_channels",
                "Channels whose configuration it can't read, such as a newer version's",
                Some(state.catalog.report().unreadable.len()),
            ),
        ];
        for (name, help, value) in gauges {
            if let Some(value) = value {
                ConstGauge::new(value as i64).encode(out.encode_descriptor(name, help, None, MetricType::Gauge)?)?;
            }
        }
        Ok(())
    }

    fn counts(
        &self,
        out: &mut DescriptorEncoder<'_>,
        channels: &[Arc<Channel>],
        at_zero: &HashSet<String>,
    ) -> fmt::Result {
        let (state, is_first) = (&self.state, at_zero.contains(NO_CHANNEL));
        let counters = [
            (
                "nats_reconnects",
                "Times that the connection to NATS was made again",
                state.nats.connects().saturating_sub(1),
            ),
            ("dropped_logs", "Log lines dropped because standard error was slow", telemetry::dropped_logs()),
        ];
        for (name, help, value) in counters {
            let counter = ConstCounter::new(if is_first { 0 } else { value });
            counter.encode(out.encode_descriptor(name, help, None, MetricType::Counter)?)?;
        }
        let unused = ChannelMetrics::new(NO_CHANNEL);
        let each = || {
            let all = channels.iter().map(|channel| &*channel.metrics);
            all.map(|metrics| (&*metrics.channel, if at_zero.contains(&metrics.channel) { &unused } else { metrics }))
        };
        for (name, help, get) in COUNTERS {
            family(out, name, help, MetricType::Counter, each().map(|(channel, metrics)| (channel, get(metrics))))?;
        }
        for (name, help, get) in HISTOGRAMS {
            family(out, name, help, MetricType::Histogram, each().map(|(channel, metrics)| (channel, get(metrics))))?;
        }
        let calling = || {
            channels.iter().filter_map(|channel| Some((&*channel.metrics.channel, channel.metrics.callbacks.get()?)))
        };
        let durations = calling().map(|(channel, calls)| {
            (channel, &if at_zero.contains(channel) { unused.callbacks() } else { calls }.duration.0)
        });
        family(out, "callback_duration_seconds", "How long calls to the app took", MetricType::Histogram, durations)?;
        let outcomes = calling().map(|(channel, calls)| (channel, &calls.outcomes));
        tallies(
            out,
            ("callbacks", "Calls to the app. Only for a channel with a callback"),
            "outcome",
            outcomes,
            at_zero,
        )?;
        for ((name, help, get), label) in TALLIES {
            let all = channels.iter().map(|channel| (&*channel.metrics.channel, get(&channel.metrics)));
            let stray = (name == "refusals").then_some((NO_CHANNEL, &state.stray_refusals));
            tallies(out, (name, help), label, all.chain(stray), at_zero)?;
        }
        Ok(())
    }

    fn presence_gauges(&self, out: &mut DescriptorEncoder<'_>, channels: &[Arc<Channel>]) -> fmt::Result {
        let presence = &self.state.presence;
        let names = channels.iter().filter(|channel| channel.has_presence()).map(|channel| &*channel.metrics.channel);
        let members: Vec<_> = names.map(|name| (name, ConstGauge::new(presence.own_members(name) as i64))).collect();
        if members.is_empty() {
            return Ok(());
        }
        let members = members.iter().map(|(name, count)| (*name, count));
        let help = "This gateway's own members, once for each room. Only for a channel with presence";
        family(out, "presence_members", help, MetricType::Gauge, members)?;
        let help = "1 while it can write and read the members in NATS. Absent until a channel has presence";
        ConstGauge::new(i64::from(presence.is_up())).encode(out.encode_descriptor(
            "presence_up",
            help,
            None,
            MetricType::Gauge,
        )?)
    }
}

fn tallies<'a>(
    out: &mut DescriptorEncoder<'_>,
    (name, help): (&str, &str),
    label: &str,
    series: impl Iterator<Item = (&'a str, &'a Tally)>,
    at_zero: &HashSet<String>,
) -> fmt::Result {
    let mut out = out.encode_descriptor(name, help, None, MetricType::Counter)?;
    for (channel, tally) in series {
        for (value, count) in tally.counts() {
            let counter = ConstCounter::new(if at_zero.contains(channel) { 0 } else { count });
            counter.encode(out.encode_family(&[("channel", channel), (label, value)])?)?;
        }
    }
    Ok(())
}

fn channel_gauges(out: &mut DescriptorEncoder<'_>, channels: &[Arc<Channel>]) -> fmt::Result {
    let each = || channels.iter().map(|channel| (&*channel.metrics.channel, channel));
    let lagging = each().map(|(name, channel)| (name, &channel.metrics.lagging_readers));
    family(
        out,
        "lagging_readers",
        "Subscribers who fell behind, and catch up from JetStream",
        MetricType::Gauge,
        lagging,
    )?;
    let is_up = |channel: &Channel| Some(ConstGauge::new(i64::from(channel.feed.running()?.is_up())));
    let feeds: Vec<_> = each().filter_map(|(name, channel)| Some((name, is_up(channel)?))).collect();
    let feeds = feeds.iter().map(|(name, up)| (*name, up));
    let help =
        "1 while the gateway reads new events. 0 while it can't, or for 5 s has had no sign that it is up to date";
    family(out, "feed_up", help, MetricType::Gauge, feeds)
}

fn family<'a, M: EncodeMetric + ?Sized + 'a>(
    out: &mut DescriptorEncoder<'_>,
    name: &str,
    help: &str,
    kind: MetricType,
    mut series: impl Iterator<Item = (&'a str, &'a M)>,
) -> fmt::Result {
    let mut out = out.encode_descriptor(name, help, None, kind)?;
    series.try_for_each(|(channel, metric)| metric.encode(out.encode_family(&[("channel", channel)])?))
}

fn is_in_use(channel: &Channel) -> bool {
    let metrics = &channel.metrics;
    channel.feed.running().is_some()
        || metrics.published_events.get() + metrics.sent_bytes.get() > 0
        || !metrics.refusals.is_empty()
        || metrics.transient_events.counts().values().any(|count| *count > 0)
        || metrics.callbacks.get().is_some()
}

/// Linux 6.2 and later give the count as the folder's size, which spares a walk over every socket.
fn open_descriptors() -> Option<usize> {
    const FOLDER: &str = "/proc/self/fd";
    match fs::metadata(FOLDER).ok()?.len() {
        0 => Some(fs::read_dir(FOLDER).ok()?.count()),
        count => Some(count as usize),
    }
}
